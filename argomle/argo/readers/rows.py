"""From any table with a row for each sample to profiles."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from argomle.argo.profiles import BLANK, NO_FLAG, PRES, TABLE, Profiles, new_head
from argomle.argo.qc import among
from argomle.argo.readers import cells, doubts, long_tables
from argomle.argo.readers.archives import ARGO
from argomle.argo.readers.casts import join_casts
from argomle.argo.readers.flags import BAD, FlagColumn, overruled
from argomle.argo.readers.gdac import is_secondary
from argomle.argo.readers.model_output import SALINITY, mended
from argomle.argo.readers.names import usual_name
from argomle.argo.readers.placing import Family, Placing, main_column
from argomle.argo.readers.possible import Possible
from argomle.argo.readers.reading import Reading, Unsettled
from argomle.argo.readers.regroup import regroup
from argomle.argo.readers.table import Chunk, NoData, Table
from argomle.argo.temperatures import IN_SITU, Kind, kind_of
from argomle.argo.units import convertible

HIGHEST = 50.0  # dbar or metres above the surface, by which no sensor is out
_HEAD_ROLES = ("float_id", "cycle", "direction", "data_mode", "sampling_scheme")


def read_table(table: Table, reading: Reading, part: str = "") -> Iterator[Profiles]:
    """`part` names a table that is one of several in its file, and so may be about something else."""
    table = long_tables.widened(table, reading)
    layout = _Layout(table, reading)
    if part and not layout.quantities:
        shown = ", ".join(reading.offered[:20]) or "nothing else"
        raise NoData(f"it holds none of input.variables, but {shown}. Set that key, or input.columns")
    parts: Iterator[Profiles] = (layout.rows(chunk) for chunk in table.chunks(layout.needed))
    if layout.verticals:
        parts = join_casts(parts, layout.casts_are_named, keep_apart=bool(layout.archive.cast))
    if table.long:
        parts = long_tables.merged(parts, reading, bool(layout.verticals))
    elif layout.verticals:
        parts = regroup(parts, reading.request.scratch)
    for profiles in parts:
        yield mended(profiles, layout.not_in_situ, reading) if layout.may_be_a_model_s else profiles
    if not layout.filled:
        raise NoData("it has column names but no rows of data")
    reading.rows.update(read=layout.top + len(table.passed_over), not_data=len(table.passed_over))
    if layout.archive.foreign:
        reading.notes[f"read in the layout of {layout.archive.name} files"] = ""


class _Layout(Placing):
    """Which column of one table holds what."""

    def __init__(self, table: Table, reading: Reading) -> None:
        super().__init__(table, reading)
        names, archive = self.names, self.archive
        self.head = {role: column for role in _HEAD_ROLES if (column := names.role(role))}
        self.quantities = {
            name: found for name in reading.request.wanted_from(self.family) if (found := self.family(name))
        }
        self.spares = [(name, {"": column}) for name in self.quantities for column in self._spare_columns(name)]
        families = [*self.quantities.items(), *self.spares]
        self.possible = {(name, main_column(f)): Possible(name, main_column(f), self) for name, f in families}
        self.judges = {
            family[ending]: self._flag_columns(name, family, ending)
            for name, family in (self.quantities | self.verticals).items()
            for ending in family.keys() - {"_data_mode"}
        }
        self.judges |= {f[""]: self._flag_columns(f[""].lower(), f, "") for _, f in self.spares}
        self.judges["position_flag"] = self._head_flags("position_qc", self.lat, self.lon)
        self.judges["time_flag"] = self._head_flags("time_qc", *self.time.columns[:1])
        self.flags = {
            column: FlagColumn(column, table.attrs.get(column, {}), archive, reading, main=column == columns[0])
            for columns in self.judges.values()
            for column in columns
        }
        ids: Sequence[str | None] = names.among(archive.cast) or (names.role("cast"), names.role("station"))
        self.cast = ids if self.verticals or archive.filled_down else ()
        self.casts_are_named = bool(self.cast and self.cast[0]) and not archive.series
        self.pres_error = names.quantity("pres", "_adjusted_error")
        used = [*self.needed, *self.head.values(), *self.flags, *self.cast, self.pres_error]
        used += [column for _, family in families for column in family.values()]
        unflagged = {name: main_column(f) for name, f in self.quantities.items() if not self.judges[main_column(f)]}
        self.unused_flags = doubts.UnusedFlags(self, unflagged, used)
        self.not_in_situ = self._temperatures_not_in_situ()
        self.may_be_a_model_s = archive is not ARGO or bool(self.not_in_situ)
        self.salinity = self._salinity_column()
        needed = [*used, *self.unused_flags.columns, self.salinity]
        self.needed = [column for column in dict.fromkeys(needed) if column]
        if not all(name in self.quantities for name in reading.request.stored):
            reading.offered = [name.strip().lower() for name in table.columns if name not in used][:100]
        nowhere = new_head(1, TABLE)
        nowhere[["time", "lat", "lon"]] = np.nan
        self.last: np.ndarray | None = nowhere  # the row above the next chunk, if rows are filled down
        self.filled = 0  # rows that hold anything

    def _temperatures_not_in_situ(self) -> dict[str, Kind]:
        kinds: dict[str, Kind] = {}
        for name, family in self.quantities.items():
            column = main_column(family)
            attrs = self.table.attrs.get(column, {})
            labels = [attrs.get(key) for key in ("long_name", "standard_name", "sdn_parameter_urn")]
            # A mere symbol, such as theta, yields to the user's word that the column is `temp`.
            in_words = "potential" in column.lower() or "conservative" in column.lower()
            kind = kind_of([*labels, column] if in_words or not self.names.given(name) else labels)
            if usual_name(name) == "temp" and kind and kind != IN_SITU:
                kinds[name] = kind
        return kinds

    def _salinity_column(self) -> str | None:
        """One that is not asked for, but tells water from land and converts temperatures. It may refuse no file."""
        if not self.may_be_a_model_s or "psal" in self.quantities or self.table.long:
            return None
        with contextlib.suppress(Unsettled):
            return self.names.quantity("psal") or next(iter(self.names.among("so sa absolute_salinity")), None)
        return None

    def _spare_columns(self, name: str) -> list[str]:
        """What stands in where a variable's own column is empty, as a bottle's salinity does for the CTD's."""
        own, units = main_column(self.quantities[name]), self.table.units_of
        if not self.archive.spares or self.names.given(name) or self.settings.columns.get(f"{name}_qc", "") is None:
            return []
        others = self.names.among(self.archive.columns.get(name, ""))
        return [column for column in others if column != own and convertible(units(column), units(own))]

    def _flag_columns(self, name: str, family: Family, ending: str) -> list[str]:
        """The flags of a raw or adjusted column, then those that can overrule them."""
        if self.settings.columns.get(name + "_qc", "") is None:
            return []
        column, names = family[ending], self.names
        patterns = self.archive.flags.get(column.lower()) or self.archive.flags.get("*", "")
        own = names.among(patterns.replace("{}", column.replace(" ", "")))
        spelled = names.quantity(name, ending + "_qc")
        if names.given(name + ending + "_qc") or not own:
            own = [spelled] if spelled else self.table.attrs.get(column, {}).get("flags", [])
        usual = [found for end in ("_qc", "_adjusted_qc") if (found := names.quantity(name, end))]
        own = own or usual[:1]
        if self.archive is not ARGO and not names.given(name + ending + "_qc"):
            ancillary = self.table.attrs.get(column, {}).get("flags", [])
            own = own + [flags for flags in ancillary if flags not in own + usual]
        return own + names.among("QV:ODV:SAMPLE") if own else []

    def _head_flags(self, role: str, *columns: str) -> list[str]:
        if self.settings.columns.get(role, "") is None:
            return []
        if column := self.names.role(role):
            return [column]
        return [flags for column in columns for flags in self._flag_columns(column.lower(), {"": column}, "")[:1]]

    def _judged(self, chunk: Chunk, subject: str, values: np.ndarray) -> np.ndarray | None:
        read = [self.flags[column].read(chunk[column], np.isfinite(values)) for column in self.judges[subject]]
        return functools.reduce(overruled, read) if read else None

    def rows(self, chunk: Chunk) -> Profiles:
        """Each row as a profile of one sample; `regroup` joins them."""
        self.settle_decimal(chunk, list(self.quantities.values()))
        head = self._filled_down(self._head(chunk), chunk)
        rows = Profiles(head, np.ones(len(head), int))
        if self.pres_error:
            head["pres_error"] = np.nan_to_num(self.numbers(chunk, self.pres_error).clip(0, 1e9))
        for name, family in (*self.quantities.items(), *self.spares):
            _fill_gaps(rows, name, *self._quantity(chunk, name, family, head["mode"]))
        valued = np.zeros(len(head), bool)
        for values in rows.values.values():
            valued |= ~np.isnan(values)
        if self.verticals:
            self._add_pressure(rows, chunk)
        self.unused_flags.check(chunk, valued)
        if not self.top:
            doubts.check_repeats(self, rows)
        self.top += len(head)
        empty = np.isnan([head["time"], head["lat"], head["lon"], *rows.values.values()]).all(axis=0)
        self.filled += int((~empty).sum())
        if self.table.long and self.quantities:
            empty = ~valued
        self.reading.rows["other_variable" if self.table.long else "no_value"] += int(empty.sum())
        if self.salinity:
            salinity = cells.numbers(chunk[self.salinity], self.salinity, self.decimal or ".")[0]
            rows.values[SALINITY] = np.where((salinity > -9) & (salinity < 70), salinity, np.nan)
        return rows.take(np.flatnonzero(~empty)) if empty.any() else rows

    def _add_pressure(self, rows: Profiles, chunk: Chunk) -> None:
        for name, family in self.verticals.items():
            values, flags = self._quantity(chunk, PRES, family, rows.head["mode"])
            if (above := values < -HIGHEST).any() and above.sum() < (values > 0).sum():  # a fill, and not a height
                values = np.where(above, np.inf, values)
            # A row with no latitude is dropped for that, and not for the lack of a pressure.
            values = np.where(np.isinf(values), np.inf, self.in_decibars(name, values, np.nan_to_num(rows.head["lat"])))
            _fill_gaps(rows, PRES, np.where(np.abs(values) > 12000, np.inf, values), flags)

    def _filled_down(self, head: np.ndarray, chunk: Chunk) -> np.ndarray:
        """Where many samples have no time, position or cycle, they go on from the row above, as under merged cells."""
        always = self.archive.filled_down
        if self.last is None or not (self.verticals or always):
            return head
        if not (self.top or always or np.isnan(head["time"]).any()):
            self.last = None
            return head
        both = np.concatenate([self.last, head])
        timed = ~np.isnan(both["time"])
        follows = np.isnan(both["lat"]) & np.isnan(both["lon"]) & (both["cycle"] < 0)
        follows &= (both["cast"] < 0) | ~timed if always else ~timed
        if not self.top and len(head) and not always:
            pres = chunk[main_column(next(iter(self.verticals.values())))]
            sampled = follows[1:][~np.isnan(cells.numbers(pres, "pressure", self.decimal or ".")[0])]
            if 3 * sampled.sum() <= len(sampled):  # a line of totals, or a profile that lacks them
                self.last = None
                return head
        above = np.maximum.accumulate(np.where(follows, 0, np.arange(len(both))))
        for name in ("float_code", "cast"):
            follows &= (both[name] < 0) | (both[name] == both[name][above])
        own = both[["time", "time_flag"]].copy()
        both[follows] = both[above[follows]]
        for name in ("time", "time_flag"):  # in a series each row has its own time, or none
            both[name] = np.where(timed | self.archive.series, own[name], both[name])
        self.last = both[-1:].copy()
        return both[1:]

    def _head(self, chunk: Chunk) -> np.ndarray:
        head = new_head(len(chunk[self.lat]), TABLE)
        head["origin"] = self.archive.origin
        for name, values in self.place(chunk).items():
            head[name] = values
        for name, judged in (("position_flag", "lat"), ("time_flag", "time")):
            if (flags := self._judged(chunk, name, head[judged])) is None:
                continue
            if self.archive.moving:  # a bad fix costs itself, and not its cast
                bad = np.isin(flags, list(BAD.encode()))
                head[judged][bad], head["lon" if judged == "lat" else judged][bad], flags[:] = np.nan, np.nan, ord("1")
            head[name] = flags
        for name, role, allowed in (("direction", "direction", "AD"), ("mode", "data_mode", "RAD")):
            if role in self.head:
                letters = cells.letters(chunk[self.head[role]])
                head[name] = np.where(among(letters, allowed), letters, BLANK)
        if "data_mode" not in self.head and (column := self.verticals.get("pres", {}).get("_data_mode")):
            head["mode"] = cells.letters(chunk[column])
        meanings: dict[str, tuple[str, Callable[[str], int]]] = {
            "float_id": ("float_code", self._float_code),
            "cycle": ("cycle", _cycle),
            "sampling_scheme": ("secondary", is_secondary),
        }
        for role, (name, meaning) in meanings.items():
            if role in self.head:
                texts, index = cells.distinct(chunk[self.head[role]])
                head[name] = np.array([meaning(cell) for cell in texts], head.dtype[name])[index]
        head["numbered"] = (head["float_code"] >= 0) & (head["cycle"] >= 0)
        for column in filter(None, self.cast):
            texts, index = cells.distinct(chunk[column])
            names = np.array(texts, object)
            mixed = (head["cast"].view(np.uint64) * np.uint64(31) ^ pd.util.hash_array(names)[index]) >> np.uint64(1)
            head["cast"] = np.where((names != "")[index], mixed.astype(np.int64), head["cast"])
        return head

    def _float_code(self, cell: str) -> int:
        unknown = ("-1", "-999", "-9999", "-99999", *["0", "SHIP"] * self.archive.foreign)
        return -1 if cell in unknown else self.reading.code(cells.whole_number(cell))

    def _quantity(
        self, chunk: Chunk, name: str, family: Family, mode: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        @functools.cache
        def read(adjusted: bool) -> tuple[np.ndarray, np.ndarray | None]:
            column = family["_adjusted" if "" not in family or (adjusted and "_adjusted" in family) else ""]
            values = self.numbers(chunk, column)
            if name != PRES:
                values = self.possible[name, main_column(family)].checked(values, chunk[column])
            return values, self._judged(chunk, column, values)

        if "_data_mode" in family:
            mode = cells.letters(chunk[family["_data_mode"]])
        choice = mode
        if "" in family and "_adjusted" in family and (mode == BLANK).any():
            self.reading.notes["no data mode, so adjusted values are used in the rows that have them"] = ""
            values, flags = read(True)
            adjusted = np.isfinite(values)
            if flags is not None and self.judges[family["_adjusted"]] != self.judges[family[""]]:
                adjusted |= ~among(flags, " 09")
            choice = np.where((mode == BLANK) & adjusted, np.uint8(ord("A")), mode)
        values, flags = self.reading.by_mode(choice, read)
        return values if name == PRES else self.reading.in_allowed_modes(values, mode), flags


def _fill_gaps(rows: Profiles, name: str, values: np.ndarray, flags: np.ndarray | None) -> None:
    """Give these values, with their flags, to the rows that have none yet."""
    if name in rows.values:
        gaps, none = np.isnan(rows.values[name]), np.uint8(NO_FLAG)
        values = np.where(gaps, values, rows.values[name])
        if flags is not None or name in rows.flags:
            flags = np.where(gaps, none if flags is None else flags, rows.flags.get(name, none))
    rows.values[name] = values
    if flags is not None:
        rows.flags[name] = flags


def _cycle(cell: str) -> int:
    cell = cells.whole_number(cell)
    return int(cell) if cell.isascii() and cell.isdigit() and len(cell) < 10 and cell != "99999" else -1
