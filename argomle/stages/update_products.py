"""The second half of `update`: extend maps.nc, and then each product that has been made from it."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path

import netCDF4
import numpy as np

from argomle.config import load_config
from argomle.errors import InputError
from argomle.field import calendar, seasons
from argomle.model.channel import Channel
from argomle.products.conventions import CDO_PREFIX
from argomle.products.extend import extend
from argomle.products.gridfile import write_dataset
from argomle.products.lineage import read_config, read_origin
from argomle.products.maps_file import read_layout
from argomle.runner.session import Session
from argomle.stages.derive import Derive
from argomle.stages.ensemble import map_reader
from argomle.stages.integrate import Integrate
from argomle.stages.maps import Map
from argomle.stages.members import ENSEMBLE, Members
from argomle.stages.observations import IngestedObservations
from argomle.stages.update_plan import UPDATE_FOLDER, UpdatePlan

_OF_A_PRODUCT = ("regions", "ensemble", "trends", "derive")  # the sections that it is extended with are its own


class LaterMaps(Map):
    """The times that an update maps, in a file of their own."""

    @property
    def path(self) -> Path:
        return self.session.output / UPDATE_FOLDER / self.product


class _LaterDerive(Derive):
    @property
    def path(self) -> Path:
        return self.session.output / UPDATE_FOLDER / self.product


class _PublishedMaps(Map):
    """maps.nc from the day `first` on, for the stages that take a `Map` whose work is done."""

    def __init__(self, session: Session, observations: IngestedObservations, first: float = -np.inf) -> None:
        path = session.output / self.product
        layout = read_layout(path)
        self.chosen = layout.days >= first
        self.read = map_reader(path, layout)
        super().__init__(session, observations, layout.days[self.chosen])

    def values(self, channel: Channel, suffix: str = "") -> np.ndarray:
        return self.read(channel, suffix)[self.chosen]


def describe_movement(published: Path, later: Path) -> list[str]:
    """How far the times that both files have are apart, in the published standard errors."""
    if not published.exists():
        return []
    lines = []
    with netCDF4.Dataset(published) as old, netCDF4.Dataset(later) as new:
        shared, in_old, in_new = np.intersect1d(
            np.asarray(old["time"][:]), np.asarray(new["time"][:]), return_indices=True
        )
        for name in json.loads(new.argomle_variables) if len(in_old) else ():
            count = 0
            squares = scaled_squares = largest = 0.0
            for before, after in zip(in_old, in_new, strict=True):
                moved = np.ma.filled(np.abs(new[name][after] - old[name][before]), np.nan)
                error = np.ma.filled(old[f"{name}_error"][before], np.nan)
                known = np.isfinite(moved) & (error > 0)
                count += int(known.sum())
                squares += float(np.square(moved[known]).sum())
                scaled_squares += float(np.square(moved[known] / error[known]).sum())
                largest = max(largest, float(moved[known].max(initial=0)))
            if count:
                lines.append(
                    f"  {name} moved by {np.sqrt(squares / count):.2g} (root mean square), which is "
                    f"{np.sqrt(scaled_squares / count):.2g} of its error, and at most by {largest:.2g}"
                )
    return [f"Revised {describe_times(shared)}.", *lines] if len(shared) else []


def describe_times(days: np.ndarray) -> str:
    first, last = calendar.to_times(days[[0, -1]]).astype("datetime64[M]")
    return str(first) if first == last else f"{first} to {last}"


class Extensions:
    """Of the products that come from maps.nc, once that has been extended."""

    def __init__(self, session: Session, observations: IngestedObservations, plan: UpdatePlan) -> None:
        self.session = dataclasses.replace(session, overwrite=False)
        self.observations = observations
        self.plan = plan
        self.folder = session.output / UPDATE_FOLDER

    def extend_all(self) -> list[str]:
        """Returns what to tell the user."""
        ways: dict[str, Callable[[Path, IngestedObservations], None]] = {
            Derive.product: self._derived,
            Integrate.product: self._integrals,
            ENSEMBLE: self._members,
        }
        lines = []
        for name, way in ways.items():
            path = self.session.output / name
            if path.exists():
                try:
                    self.observations.estimator.fit(self.session, self.observations.groups, share=False)
                    way(path, self._with_settings_of(path))
                    lines.append(f"Extended {path}")
                except InputError as error:
                    lines.append(f"Warning: {path} is not extended, and stays as it was: {error}")
        if (self.session.output / "trends.nc").exists():
            lines.append("Note: trends.nc is of the earlier record. `argomle trends` fits it anew.")
        return lines

    def _with_settings_of(self, path: Path) -> IngestedObservations:
        origin = read_origin(path)
        final = read_layout(self.session.output / Map.product).days
        final = final[final < self.plan.first_redone]
        if origin is None or not np.array_equal(origin.days[origin.days < self.plan.first_redone], final):
            raise InputError("it does not have the earlier times of maps.nc. Make it anew, with its own command.")
        if origin.keys.keys() != self.observations.fit_keys.keys():
            raise InputError("it has other variables or levels than maps.nc. Make it anew, with its own command.")
        recorded = read_config(path)
        overrides = [f"{section}={json.dumps(recorded[section])}" for section in _OF_A_PRODUCT if section in recorded]
        keep = f"ensemble.keep={path.name == ENSEMBLE}"
        return self.observations.under(load_config(self.observations.config, [*overrides, keep]))

    def _extend(self, path: Path, later: Path, keys: dict[str, str] | None = None) -> None:
        attributes = {"argomle_keys": json.dumps(keys)} if keys else {}
        extend(path, later, self.plan.first_redone, self.plan.first_provisional, attributes)
        if later != path:
            later.unlink()

    def _maps(self, observations: IngestedObservations, whole: bool) -> Map:
        return _PublishedMaps(self.session, observations, -np.inf if whole else self.plan.first_redone)

    def _derived(self, path: Path, observations: IngestedObservations) -> None:
        later = path
        if len(self.plan.days_redone):
            stage = _LaterDerive(self.session, self._maps(observations, whole=False))
            stage.work()
            stage.write()
            later = stage.path
        self._extend(path, later, Derive(self.session, self._maps(observations, whole=True)).keys())

    def _members(self, path: Path, observations: IngestedObservations) -> None:
        if not len(self.plan.days_redone):
            return
        stage = Integrate(self.session, self._maps(observations, whole=False))
        stage.ensemble.work()
        write_dataset(self.folder / path.name, Members(stage.ensemble).whole())
        whole = Integrate(self.session, self._maps(observations, whole=True))
        self._extend(path, self.folder / path.name, whole.ensemble.keys())

    def _integrals(self, path: Path, observations: IngestedObservations) -> None:
        """A trend's error needs the members at every time, so the whole record is drawn again."""
        stage = Integrate(self.session, self._maps(observations, whole=True))
        stage.work()
        later = self.folder / path.name
        write_dataset(later, stage.result())
        with netCDF4.Dataset(path) as old, netCDF4.Dataset(later, "a") as new:
            _refer_to_published(old, new, self.plan.first_redone, observations.config.trends.harmonics)
        self._extend(path, later)


def _refer_to_published(old: netCDF4.Dataset, new: netCDF4.Dataset, first_redone: float, harmonics: int) -> None:
    """Take the new anomalies from the same level and cycle as the published ones, so that they join without a step."""
    days = np.asarray(new["time"][:])
    kept = int((days < first_redone).sum())
    design = np.column_stack([np.ones(len(days)), seasons.harmonics(calendar.phase(days))[:, : 2 * harmonics]])
    for name, variable in new.variables.items():
        is_anomaly = name.removeprefix(CDO_PREFIX).endswith(("_anomaly", "_anomaly_zj"))
        if not is_anomaly or name not in old.variables or "time" not in variable.dimensions:
            continue
        axis = variable.dimensions.index("time")
        values, published = (np.moveaxis(np.ma.filled(each[name][:], np.nan), axis, -1) for each in (new, old))
        for series in np.ndindex(values.shape[:-1]):
            step = published[series][:kept] - values[series][:kept]
            if (known := np.isfinite(step)).any():
                values[series] += design @ np.linalg.lstsq(design[:kept][known], step[known], rcond=None)[0]
        variable[:] = np.ma.masked_invalid(np.moveaxis(values, -1, axis))
