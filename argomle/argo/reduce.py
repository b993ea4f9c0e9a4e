"""From profiles as read to values at the levels and over the layers, through quality control."""

import functools
from typing import Any

import gsw
import numpy as np

from argomle.argo.curves import Between, JointCurve, SaCtCurves
from argomle.argo.derived import FORMULA_UNITS, Derived, definition, ingredients, measured
from argomle.argo.exclusions import excluded
from argomle.argo.layers import LeftOut, Samples
from argomle.argo.levels import in_order, neighbours, to_levels, widest_gaps
from argomle.argo.profiles import BLANK, NO_FLAG, PRES, TABLE, Profiles, differs
from argomle.argo.qc import Reason, among, good_samples, is_biogeochemical, judge, usable_samples
from argomle.argo.readers.reading import Reading, Unreadable, Unsettled
from argomle.argo.times import calendar_months, years_later
from argomle.argo.units import convert, convertible


def reduce_profiles(profiles: Profiles, reading: Reading, levels: list[float] | None) -> tuple[np.ndarray, np.ndarray]:
    """The profiles' records, each with its verdict, and their values, in the shape that `Request.shape` describes."""
    request, head = reading.request, profiles.head
    if levels is not None and PRES not in profiles.values:
        raise Unreadable(
            "it has no pressure, so it cannot be brought to levels. Remove input.levels (and any input that has "
            "pressure), or name its pressure column with input.columns: {pres: NAME}"
        )
    _note_missing_flags(profiles, reading)
    if request.settings.shift_years:
        head["time"] = years_later(head["time"], request.settings.shift_years)
    if request.exclusions:
        _exclude(profiles, reading)
    head["reason"] = judge(profiles, request.policy, request.settings)
    _note_years_out_of_range(head, reading)
    values = np.full((*request.shape(levels), len(head)), np.nan)
    water, sampled = _Water(profiles, reading), list[np.ndarray]()
    # Summaries go first: they compute at every sample, and what follows then finds its few samples ready.
    for index, (name, variable) in sorted(
        enumerate(request.stored.items()), key=lambda item: item[1][0] not in request.summarised
    ):
        if not (water.gives(name) and water.gives(variable)):
            continue
        good = water.good(name) if name == variable else water.good(variable) & water.good(name, flags=False)
        derived = water.derived(variable)
        if derived and derived.summary:
            if name != variable:
                raise Unsettled(
                    f"`{variable}` is computed from whole profiles, so it has no `{name}`. Change model.sigma"
                )
            found, verdicts = water.summarise(derived, good)
            values[len(request.stored) + request.summarised.index(name), : len(verdicts)] = verdicts
        else:
            found = water.at_levels(name, good, levels)
        values[index, : len(found)] = found
        if name == variable:
            head["carried"] |= np.uint32(1 << index)
            head["valued"][~np.isnan(found).all(axis=0)] |= np.uint32(1 << index)
            sampled.append(good)
    if len(head) and head["kind"][0] == TABLE:
        _count_rows(water)
    if (empty := (head["reason"] == 0) & (head["valued"] == 0)).any():
        head["reason"][empty] = Reason.NO_GOOD_SAMPLES.value
        for good in sampled:
            any_good = np.diff(np.searchsorted(np.flatnonzero(good), water.bounds)) > 0
            head["reason"][empty & any_good] = Reason.NO_VALUE_AT_LEVELS.value
        _note_flagged_pressures(water)
    return head, values


class _Water:
    """The samples of some profiles: what was measured, and what can be computed from that."""

    def __init__(self, profiles: Profiles, reading: Reading) -> None:
        self.profiles, self.reading, self.settings = profiles, reading, reading.settings
        self.count, self.owner = len(profiles.head), profiles.owners()
        self.bounds = np.r_[0, np.cumsum(profiles.sizes)]
        self._usable: dict[bool, np.ndarray] = {}  # for biogeochemical variables, and for the rest
        self._good: dict[Any, np.ndarray] = {}
        self._computed: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # name -> values, and which are known

    def derived(self, name: str) -> Derived | None:
        """None for what the input holds, even under the name of something that could be computed."""
        return None if name in self.profiles.values else definition(name)

    def gives(self, name: str) -> bool:
        held, derived = self.profiles.values, self.derived(name)
        if not derived:
            return name in held
        lacking = [part for part in measured(name, held) if part not in held] + ["pressure"] * (PRES not in held)
        if lacking:
            self.reading.notes[f"no {' or '.join(lacking)}, so no {name} can be computed"] = ""
            return False
        if derived.axis == "layer" and not self.settings.layers:
            raise Unsettled(f"`{name}` is computed over layers. Set input.layers, in dbar, as [[15, 300], [300, 700]]")
        self.reading.computed.add(name)
        source = derived.needs[0]
        self.reading.units[name] = derived.units or self.reading.units.get(source, FORMULA_UNITS.get(source) or "")
        return True

    def good(self, name: str, flags: bool = True) -> np.ndarray:
        """The samples at which everything that goes into a quantity is there and, with `flags`, good."""
        profiles, policy = self.profiles, self.reading.request.policy
        key: tuple[Any, ...] = flags, *measured(name, profiles.values)
        if key == (True, "psal") and "sa" in ingredients(name) and "temp" in profiles.values:
            key += ("temp",)  # as in every other formula, so that `sa` and `ct` come from the same samples
        if key not in self._good:
            parts = (good_samples(profiles, n, policy) if flags else np.isfinite(profiles.values[n]) for n in key[1:])
            biogeochemical = all(map(is_biogeochemical, key[1:]))
            if biogeochemical not in self._usable:
                self._usable[biogeochemical] = usable_samples(profiles, policy, biogeochemical)
            self._good[key] = functools.reduce(np.logical_and, parts, self._usable[biogeochemical])
        return self._good[key]

    def at_levels(self, name: str, good: np.ndarray, levels: list[float] | None) -> np.ndarray:
        rows: Any = slice(None) if good.all() else good
        if levels is None:
            found = np.full((1, self.count), np.nan)
            found[0, self.owner[rows][::-1]] = self.profiles.values[name][rows][::-1]  # the first of several stays
            return found
        at, pres, method = np.array(levels), self.profiles.values[PRES], self.settings.interpolation
        if self.derived(name):
            rows = np.flatnonzero(good)  # the formulas cost more than reading does, and few samples are needed
            rows = neighbours(self.owner[rows], pres[rows], rows, self.count, at, 1 if method == "linear" else 2)
            samples = self._compute(name, rows)
        else:
            samples = self.profiles.values[name][rows]
        gaps = widest_gaps(at, self.settings.interpolation_gap)
        surface = self.settings.surface_dbar
        joint = self._joint_curve(name)
        return to_levels(self.owner[rows], pres[rows], samples, self.count, at, gaps, method, surface, joint)

    def summarise(self, derived: Derived, good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not derived.usual_reach:
            return self._summarise(derived, np.flatnonzero(good))
        shallow = self.profiles.values[PRES] <= derived.usual_reach
        found, verdicts = self._summarise(derived, np.flatnonzero(good & shallow))
        again = np.atleast_1d((verdicts <= LeftOut.DOES_NOT_SPAN_IT).any(axis=0))
        deep, deep_verdicts = self._summarise(derived, np.flatnonzero(good & again[self.owner]))
        return np.where(again, deep, found), np.where(again, deep_verdicts, verdicts)

    def _summarise(self, derived: Derived, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert derived.summary
        owner, pres, rows = in_order(self.owner[rows], self.profiles.values[PRES][rows], rows)
        if derived.axis == "layer" and self.settings.interpolation == "linear":  # one sample below them is enough
            needed = np.ones(len(rows), bool)
            needed[1:] = (pres[:-1] < np.max(self.settings.layers or 0)) | (owner[1:] != owner[:-1])
            owner, pres, rows = owner[needed], pres[needed], rows[needed]
        values = self._compute(derived.name, rows)
        if not (sound := np.isfinite(values)).all():
            owner, pres, values = owner[sound], pres[sound], values[sound]
        if not len(values):
            return np.full((1, self.count), np.nan), np.full((1, self.count), LeftOut.NO_GOOD_SAMPLES)
        bounds = np.searchsorted(owner, np.arange(self.count + 1))
        samples = Samples(owner, pres.astype(float), values, bounds, self._joint_curve(derived.name))
        return derived.summary(samples, self.settings, self.profiles.head["lat"].clip(-90, 90))

    def _joint_curve(self, name: str) -> JointCurve | None:
        """Under `sa_ct_interp`, for what follows from temperature and salinity where both are held."""
        held = self.profiles.values
        pair = measured("ct", held) + measured("sa", held)
        if self.settings.interpolation != "sa_ct_interp" or not set(measured(name, held)) <= set(pair) <= held.keys():
            return None
        units = {part: self.reading.units.get(part) for part in pair}
        if any(given and not convertible(given, FORMULA_UNITS[part] or "") for part, given in units.items()):
            return None

        def curve(between: Between) -> np.ndarray:
            sa, ct = self._sa_ct_curves.at(between)
            place = {axis: self.profiles.head[axis][between.profile] for axis in ("lat", "lon")}
            with np.errstate(all="ignore"):
                return self._from_sa_ct(name, {"sa": sa, "ct": ct, "pres": between.pres, **place}, as_it_is=True)

        return curve

    @functools.cached_property
    def _sa_ct_curves(self) -> SaCtCurves:
        rows = np.flatnonzero(self.good("ct") & self.good("sa"))
        owner, pres, rows = in_order(self.owner[rows], self.profiles.values[PRES][rows].astype(float), rows)
        return SaCtCurves(owner, pres, lambda some: (self._compute("sa", rows[some]), self._compute("ct", rows[some])))

    def _from_sa_ct(self, name: str, water: dict[str, np.ndarray], as_it_is: bool) -> np.ndarray:
        """As `_compute`, from `sa`, `ct`, `pres`, `lat` and `lon`."""
        if name in water:
            values = water[name]
        elif derived := self.derived(name):
            return derived.formula(*(self._from_sa_ct(need, water, not derived.units) for need in derived.needs))
        elif name == "temp":
            values = gsw.t_from_CT(water["sa"], water["ct"], water["pres"])
        else:
            values = gsw.SP_from_SA(water["sa"], water["pres"], water["lon"], water["lat"])
        units, usual = self.reading.units.get(name), FORMULA_UNITS.get(name)
        return convert(values, usual, units) if as_it_is and units and usual else values

    def _compute(self, name: str, rows: np.ndarray, as_it_is: bool = False) -> np.ndarray:
        """A quantity at these samples, in the units that the formulas take. Nothing is computed twice."""
        if name in ("lat", "lon"):
            return self.profiles.head[name][self.owner[rows]]
        if not (derived := self.derived(name)):
            values = self.profiles.values[PRES if name == "pres" else name][rows].astype(float)
            units, wanted = self.reading.units.get(name), FORMULA_UNITS.get(name)
            try:
                return convert(values, units, wanted) if units and wanted and not as_it_is else values
            except ValueError:
                raise Unsettled(
                    f"`{name}` is in {units!r}, which cannot be converted to {wanted!r} for TEOS-10. "
                    "Say what it is with input.units, "
                    f"or ignore it with input.columns: {{{name}: null}}"
                ) from None
        if name not in self._computed:
            self._computed[name] = np.empty(len(self.owner)), np.zeros(len(self.owner), bool)
        values, known = self._computed[name]
        if len(new := rows[~known[rows]]):
            with np.errstate(all="ignore"):
                values[new] = derived.formula(*(self._compute(need, new, not derived.units) for need in derived.needs))
            known[new] = True
        return values[rows]


def _exclude(profiles: Profiles, reading: Reading) -> None:
    request, head = reading.request, profiles.head
    barred = {name: excluded(head, name, request.exclusions) for name in request.wanted}
    for index, variable in enumerate(request.settings.variables):
        for name in measured(variable, profiles.values):
            head["barred"][barred[name]] |= np.uint32(1 << index)
    for name in barred.keys() & profiles.values.keys():
        profiles.values[name] = np.where(np.repeat(barred[name], profiles.sizes), np.nan, profiles.values[name])


def _count_rows(water: _Water) -> None:
    """Each row of a table is kept if it gives some variable a value, and otherwise counted by the first reason."""
    values, owner, head = water.profiles.values, water.owner, water.profiles.head
    pres = values.get(PRES, np.zeros(len(owner)))
    kept, good, finite, held = np.zeros((4, len(owner)), bool)
    for name in filter(water.gives, water.settings.variables):
        rows = np.flatnonzero(water.good(name))
        good[rows] = True
        kept[rows[differs([owner[rows], pres[rows]])[: len(rows)]]] = True
        parts = [values[part] for part in measured(name, values)]
        finite |= np.isfinite(parts).all(axis=0)
        held |= ~np.isnan(parts).any(axis=0)
    reasons = {
        "kept": kept,
        "dropped_profile": (head["reason"] > 0)[owner],
        "repeated_pressure": good,
        "flagged": finite & np.isfinite(pres),
        "impossible_value": held & ~np.isnan(pres),
        "no_pressure": held,
        "no_value": np.ones(len(owner), bool),
    }
    counts = np.bincount(np.argmax(list(reasons.values()), axis=0), minlength=len(reasons))
    water.reading.rows.update(dict(zip(reasons, counts.tolist(), strict=True)))
    head["rows"] = np.bincount(owner[kept], minlength=len(head))


def _note_years_out_of_range(head: np.ndarray, reading: Reading) -> None:
    outside = head["time"][head["reason"] == Reason.TIME_OUTSIDE_1800_TO_2200]
    if len(outside):
        year = int(calendar_months(outside.min(keepdims=True))[0][0])
        shift = 2001 - year + (reading.settings.shift_years or 0)
        note = "years out of range, as a model's may be, can be moved with input.shift_years"
        reading.notes.setdefault(note, f"`shift_years: {shift}` makes year {year} into 2001")


def _note_flagged_pressures(water: _Water) -> None:
    profiles = water.profiles
    policy = water.reading.request.policy
    lost = profiles.head["reason"] == Reason.NO_GOOD_SAMPLES
    if PRES not in profiles.flags or not lost.any():
        return
    flagged = np.flatnonzero(lost[water.owner])
    flagged = flagged[~among(profiles.flags[PRES][flagged], policy.sample_flags)]
    if not len(flagged):
        return
    for name in profiles.values.keys() & water.settings.variables:
        if len(rows := flagged[good_samples(profiles, name, policy)[flagged]]):
            note = "profiles with good values are dropped for their pressure flags, which input.qc.sample_flags judges"
            water.reading.notes.setdefault(note, f"flag {chr(profiles.flags[PRES][rows[0]])!r}")


def _note_missing_flags(profiles: Profiles, reading: Reading) -> None:
    head = profiles.head
    variables = dict.fromkeys(part for name in reading.settings.variables for part in measured(name, profiles.values))
    unflagged = [name for name in ("position", "time") if (head[f"{name}_flag"] == NO_FLAG).any()]
    unflagged += [name or "pressure" for name in (PRES, *variables) if name in profiles.values.keys() - profiles.flags]
    if unflagged:
        reading.notes[f"no quality flags for {', '.join(unflagged)}: taken as good"] = ""
    if len(set(reading.request.policy.data_modes)) < 3 and (head["mode"] == BLANK).any():
        reading.notes["no data mode, so the policy's rule on data modes could not be applied"] = ""
