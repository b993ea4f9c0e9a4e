"""The fields of climatology.nc under `pooled`. They have the layout of the other estimators, and describe the nodes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from argomle.config import Config
from argomle.field.grid import Tile
from argomle.field.seaways import Seaways
from argomle.gp.status import Status
from argomle.model.cells import LAND, NONE, REGIONAL, SHALLOW
from argomle.model.terms import all_parameters
from argomle.pooled.blending import Fit
from argomle.pooled.fitted import Regions
from argomle.pooled.settings import DRIFT, ROUGHNESS
from argomle.pooled.summary import summarise
from argomle.products.fields import Fields, Source, fit_fields, interval_fields, map_fields, mean_fields
from argomle.products.gridfile import Field
from argomle.products.tile import Variables
from argomle.stages.levels import ChannelInputs

_RENAMED = {
    "_nll": "minus the log density of the window's observations, each given the other floats",
    "_aic": "twice that score, which is what Akaike's criterion estimates",
    "_n_eval": "evaluations of the regions' scores",
}
_DECISIVE = ("phi", "theta_lat", "theta_lon", "theta_t")  # a cell's status speaks for these
_WEAK = 1.0  # the standard error of a logarithm
_CELLS_AT_ONCE = 50_000

Cells = tuple[np.ndarray, np.ndarray]  # their rows and columns


def describe(source: Source, config: Config, covariate_units: Sequence[str]) -> list[Field]:
    fields = fit_fields(source, config) + mean_fields(source, config, covariate_units) + interval_fields(source)[:2]
    for field in fields:
        if field.suffix in _RENAMED:
            field.attributes["long_name"] = f"{source['long_name']}: {_RENAMED[field.suffix]}"
    for suffix, what in {"_drift": DRIFT.description, "_drift_se": "standard error of that speed"}.items():
        fields.append(Field(suffix, "f4", {"long_name": f"{source['long_name']}: {what}", "units": "km day-1"}))
    fields.append(
        Field("_roughness", "f4", {"long_name": f"{source['long_name']}: {ROUGHNESS.description}", "units": "1"})
    )
    return fields + [field for field in map_fields(source) if field.suffix == "_borrowed"]


class TileFit(NamedTuple):
    """The nodes about the cells of a tile, whose centres are `lat` and `lon`."""

    fits: Sequence[Fit]
    seas: Sequence[Seaways]
    lat: np.ndarray
    lon: np.ndarray
    epoch: float

    def arrays(self) -> list[Variables]:
        """For each channel, `summarise` by the first of the fits that can say, and `variant`: which that is, or −1."""
        count = self.fits[0].settings.n_channels
        variant = np.full((count, self.lat.size), -1, np.int8)
        merged: dict[str, np.ndarray] = {}
        for number, fit in enumerate(self.fits):
            summary = summarise(fit, self.seas, self.lat.ravel(), self.lon.ravel(), self.epoch)
            answers = (variant < 0) & np.isfinite(summary.get("deviation", np.nan))
            variant[answers] = number
            merged |= {name: np.where(answers, values, merged.get(name, np.nan)) for name, values in summary.items()}
        merged["variant"] = variant

        def of_channel(name: str, channel: int) -> tuple[tuple[str, ...], np.ndarray]:
            values = merged[name][..., channel, :]
            leading = ("month" if name.startswith("monthly") else "covariate",) * (values.ndim - 1)
            return (*leading, "lat", "lon"), values.reshape(*values.shape[:-1], *self.lat.shape)

        return [{name: of_channel(name, channel) for name in merged} for channel in range(count)]


class CellFields:
    """One channel's fields. It is the `number`th of its group."""

    def __init__(
        self, inputs: ChannelInputs, number: int, described: Sequence[Field], closed: np.ndarray, mapped: np.ndarray
    ) -> None:
        self.inputs = inputs
        self.config = inputs.config
        self.grid = inputs.grid
        self.number = number
        self.closed = closed
        self.mapped = mapped
        self.fields: Fields = {}
        for field in described:
            shape = (12,) * bool(field.leading) + self.grid.shape
            self.fields[field.suffix] = np.full(shape, np.nan if field.dtype.startswith("f") else 0.0)

    def filled(
        self, summaries: Iterable[tuple[Tile, dict[str, np.ndarray]]], fits: Sequence[Fit], unfinished: bool
    ) -> Fields:
        """From the tiles' `TileFit.arrays`. If the fit is `unfinished`, the other tiles are pending."""
        status = self.fields["_status"]
        status[:] = Status.PENDING if unfinished else Status.TOO_FEW_OBSERVATIONS
        summary = {"variant": np.full(self.grid.shape, -1.0)}
        for tile, arrays in summaries:
            status[tile.cells] = Status.TOO_FEW_OBSERVATIONS
            for name, values in arrays.items():
                if name not in summary:
                    summary[name] = np.full((*values.shape[:-2], *self.grid.shape), np.nan)
                summary[name][..., *tile.cells] = values
        summary["variant"][~self.mapped] = -1
        status[self.closed == LAND] = Status.LAND
        status[self.closed == SHALLOW] = Status.TOO_SHALLOW
        self.fields["_borrowed"] = np.where(summary["variant"] < 0, NONE, REGIONAL)
        for variant, fit in enumerate(fits):
            rows, columns = np.nonzero(summary["variant"] == variant)
            for first in range(0, len(rows), _CELLS_AT_ONCE):
                cells = rows[first : first + _CELLS_AT_ONCE], columns[first : first + _CELLS_AT_ONCE]
                at_cells = {name: values[..., *cells] for name, values in summary.items()}
                described = self._of_regions(fit, cells, at_cells) | self._of_nodes(cells, at_cells)
                for suffix in described.keys() & self.fields.keys():
                    self.fields[suffix][..., *cells] = described[suffix]
        return self.fields

    def _centres(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = cells
        return self.grid.lat[rows], self.grid.lon[columns]

    def _of_nodes(self, cells: Cells, summary: dict[str, np.ndarray]) -> Fields:
        fields = {f"_{name}": values for name, values in summary.items()}
        fields |= {"_n_obs": summary["n_obs"].round(), "_n_years": summary["n_years"].round()}
        fields |= {"_nll": summary["score"], "_aic": 2 * summary["score"]}
        for number, name in enumerate(self.config.mean.covariate_names if "coefficient" in summary else ()):
            fields[f"_{name}_coefficient"] = summary["coefficient"][number]
            fields[f"_{name}_coefficient_se"] = summary["coefficient_se"][number]
        if given := self.inputs.given_mean():  # the nodes' mean is what the user's climatology leaves
            mean = given.seasonal(*self._centres(cells))
            fields |= {"_mean": fields["_mean"] + mean.level, "_monthly_mean": fields["_monthly_mean"] + mean.monthly()}
        return fields

    def _of_regions(self, fit: Fit, cells: Cells, summary: dict[str, np.ndarray]) -> Fields:
        shares = fit.settings.bands[:, self.number]
        regions = Regions(fit.regions.point, *(values[:, shares > 0] for values in fit.regions[1:]))
        weights = regions.weights(*self._centres(cells))

        def blended(name: str) -> np.ndarray:
            """(…, cell)."""
            return np.tensordot(weights.of(getattr(regions, name)), shares[shares > 0], (1, 0)).T

        free = [parameter.name for parameter in fit.settings.free]
        z, log_se, prior_share, at_bound = map(blended, ("z", "log_se", "prior_share", "at_bound"))
        fields: Fields = {"_at_bound": np.zeros(len(cells[0]))}
        for bit, parameter in enumerate(all_parameters(self.config)):
            name = parameter.name
            if name not in free:
                fields[f"_{name}"] = np.array(self.config.model.fixed[name])
                continue
            place = free.index(name)
            power = {"variance": 2, "deviation": 1}.get(parameter.kind, 0)
            fields[f"_{name}"] = np.exp(z[place]) * summary["deviation"] ** power
            fields[f"_{name}_log_se"] = np.sqrt(np.square(log_se[place]) + (power / 2) ** 2 * summary["scale_doubt"])
            fields[f"_{name}_prior_share"] = prior_share[place]
            fields["_at_bound"] += (at_bound[place] > 0.5) << bit
        fields["_drift"] = z[free.index(DRIFT.name)]
        fields["_drift_se"] = log_se[free.index(DRIFT.name)]
        fields["_roughness"] = expit(z[free.index(ROUGHNESS.name)])
        variable = fit.settings.variables[self.number]
        fields["_interval_scale"] = blended("interval_scale")[variable]
        fields["_interval_freedom"] = 1 / blended("interval_tail")[variable]
        fields["_n_eval"] = blended("n_eval").round()
        is_weak = np.any([fields[f"_{name}_log_se"] > _WEAK for name in _DECISIVE if name in free], axis=0)
        status = np.where(is_weak, Status.WEAKLY_IDENTIFIED, Status.OK)
        fields["_status"] = np.where(blended("converged") < 0.5, Status.NOT_CONVERGED, status)
        return fields
