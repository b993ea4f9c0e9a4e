"""The model of `estimator: pooled`, and its tables in climatology.nc.

Maps are made from the tables, whose names begin with `pooled_`. The fields on the grid describe them.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from argomle.config import Config, load_config
from argomle.errors import InputError
from argomle.field.grid import Grid
from argomle.field.levels import Layer, deepest
from argomle.field.windows import Window
from argomle.model.channel import Channel
from argomle.model.fitted import MODEL_FACTS, FittedModel
from argomle.model.stored import StoredClimatology
from argomle.pooled.blending import Fit
from argomle.pooled.fitted import Arrays, Node, Regions, node_arrays, nodes_from, with_channels
from argomle.pooled.settings import Settings, band_weights
from argomle.products.fields import map_fields
from argomle.products.gridfile import grid_dataset, load_dataset
from argomle.products.provenance import provenance

if TYPE_CHECKING:
    import xarray

DEFAULT_PRESSURES = (20.0, 120.0, 400.0, 1400.0)
_MOST_SEAS = 8  # depths at which windows follow the water. A level takes the next one above it
# With covariates there is a second fit, without them, for the places and times at which they are missing.
VARIANTS = ("pooled", "pooled_plain")


def sea_channels(config: Config, channels: Sequence[Channel]) -> tuple[list[int], np.ndarray]:
    """The channels whose seas the windows follow, from shallow to deep; and which of those each channel takes."""
    by_depth = config.window.by_sea and config.grid.bathymetry
    depths = np.array([deepest(channel.level) if by_depth else 0.0 for channel in channels])
    distinct, first = np.unique(depths, return_index=True)
    chosen = np.unique(np.linspace(0, len(distinct) - 1, _MOST_SEAS).round().astype(int))
    return first[chosen].tolist(), np.searchsorted(distinct[chosen], depths, "right") - 1


def settings_for(
    config: Config, channels: Sequence[Channel], covariate_sets: np.ndarray | None = None
) -> tuple[Settings, ...]:
    """One for each of the `VARIANTS` that is needed."""
    pressures = [None if isinstance(channel.level, Layer) else channel.level for channel in channels]
    variables = list(dict.fromkeys(channel.variable for channel in channels))
    window = Window(config.window.radius_km, config.window.box_deg)
    mean = config.mean
    plain = Settings(
        config.model.build(),
        band_weights(pressures, config.model.pressures or DEFAULT_PRESSURES),
        np.array([variables.index(channel.variable) for channel in channels]),
        sea_channels(config, channels)[1],
        covariate_sets=np.zeros(len(channels), int),
        window=window,
        widest_km=(config.window.max_radius_km or 2 * window.radius_km) if config.window.grow_to else window.reach_km,
        grow_to=config.window.grow_to,
        min_obs=config.window.min_obs,
        has_mean=mean.method != "none",
        harmonics=mean.harmonics,
        trend=mean.trend,
        standing_field=mean.standing_field,
        screen_sd=mean.screen_sd if mean.screen and mean.method != "none" else None,
        single=config.model.precision != "double",
        months=tuple(config.input.months or ()) or None,
    )
    if not mean.covariates:
        return (plain,)
    sets = plain.covariate_sets if covariate_sets is None else covariate_sets
    return dataclasses.replace(plain, covariate_sets=sets, n_covariates=len(mean.covariates)), plain


def _prefixed(variant: int, table: str, arrays: Arrays) -> Arrays:
    prefix = VARIANTS[variant]
    return {
        f"{prefix}_{table}_{name}": (tuple(f"{prefix}_{dim}" for dim in dims), values)
        for name, (dims, values) in arrays.items()
    }


def _unprefixed(variant: int, table: str, arrays: Mapping[Any, Any]) -> dict[str, Any]:
    prefix = f"{VARIANTS[variant]}_{table}_"
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def region_table(variant: int, settings: Settings, regions: Regions) -> Arrays:
    """With the bands to which it refers."""
    of_channels: Arrays = {
        "shares": (("band", "channel"), settings.bands),
        "variables": (("channel",), settings.variables.astype(np.int32)),
    }
    return _prefixed(variant, "region", regions.arrays()) | _prefixed(variant, "band", of_channels)


def read_regions(
    variant: int, settings: Settings, arrays: Mapping[Any, Any], channels: np.ndarray | slice = slice(None)
) -> tuple[Settings, Regions]:
    """From a `region_table`. The settings get its bands, for some of its `channels`."""
    regions = Regions(**{name: np.asarray(values) for name, values in _unprefixed(variant, "region", arrays).items()})
    of_channels = _unprefixed(variant, "band", arrays)
    bands, variables = (np.asarray(of_channels[name])[..., channels] for name in ("shares", "variables"))
    return dataclasses.replace(settings, bands=bands, variables=variables), regions


def node_table(variant: int, nodes: Sequence[Node]) -> Arrays:
    return _prefixed(variant, "node", node_arrays(nodes))


def read_nodes(variant: int, arrays: Mapping[str, np.ndarray]) -> list[Node]:
    return nodes_from(_unprefixed(variant, "node", arrays))


class StoredTables:
    """The tables of a climatology, for some of its channels. Only what is asked for is read."""

    def __init__(self, stored: StoredClimatology, channels: Sequence[Channel]) -> None:
        self.stored = stored
        self.variables = stored.dataset.variables
        facts = [stored.facts(channel) for channel in stored.channels(channels)]
        wanted = [f"{VARIANTS[0]}_node_{name}" for name in ("point", "n_roots", "correlation")]
        wanted += [f"{VARIANTS[0]}_region_{name}" for name in Regions._fields]
        if not all("channel" in one for one in facts) or not all(name in self.variables for name in wanted):
            raise InputError(
                f"{stored.name} lacks some of the variables `pooled_…`, from which maps are made. "
                "Use the file as argomle wrote it."
            )
        self.channels = np.array([one["channel"] for one in facts])

    def regions(self, variant: int, settings: Settings) -> tuple[Settings, Regions]:
        return read_regions(variant, settings, self.variables, self.channels)

    def points(self) -> np.ndarray:
        """Those that have a node."""
        names = [name for prefix in VARIANTS if (name := f"{prefix}_node_point") in self.variables]
        return np.unique(np.concatenate([self.variables[name].to_numpy() for name in names])).astype(np.int64)

    def nodes(self, variant: int, points: np.ndarray | None = None) -> list[Node]:
        """Those of a patch lie together in the file, so they are read as one run."""
        table = _unprefixed(variant, "node", self.variables)
        held = table["point"].to_numpy() if table else np.empty(0)
        rows = np.arange(len(held)) if points is None else np.flatnonzero(np.isin(held, points))
        if not len(rows):
            return []
        run = slice(rows[0], rows[-1] + 1)
        matrices = np.cumsum([0, *table["n_roots"].to_numpy()])
        of_roots = slice(matrices[run.start], matrices[run.stop])
        nodes = nodes_from({name: one[of_roots if name == "roots" else run].to_numpy() for name, one in table.items()})
        return [with_channels(nodes[row - run.start], self.channels) for row in rows]


def channel_facts(channel: Channel, number: int, epoch: float) -> dict[str, Any]:
    """One channel's entry in the attribute. `number` is its place in the tables."""
    source = {name: value for name, value in channel.source.items() if isinstance(value, str)}
    return {"source": source, "epoch": epoch, "channel": number}


@dataclass(frozen=True)
class PooledModel(FittedModel):
    settings: Config
    grid: Grid
    fitted_channels: tuple[Channel, ...]
    epoch: float  # the day for which the mean is stated
    sources: np.ndarray  # (channel, lat, lon): REGIONAL where a cell is mapped, and otherwise NONE
    fits: tuple[Fit, ...]  # for each of the `VARIANTS`

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.fitted_channels

    def to_dataset(self) -> "xarray.Dataset":
        numbers = {(channel.prefix, channel.level): number for number, channel in enumerate(self.channels)}
        facts = {
            channel.name: channel_facts(channel, number, self.epoch) for number, channel in enumerate(self.channels)
        }
        levels = {prefix: [level for name, level in numbers if name == prefix] for prefix, _ in numbers}
        attributes = provenance("A fitted model", self.settings.as_dict())
        attributes |= {"argomle_variables": json.dumps(list(levels)), MODEL_FACTS: json.dumps(facts)}
        described = {
            channel.prefix: [
                field
                for field in map_fields({"long_name": channel.variable, **channel.source})
                if field.suffix == "_borrowed"
            ]
            for channel in self.channels
        }
        dataset = grid_dataset(
            self.grid, levels, {}, described, lambda *key: {"_borrowed": self.sources[numbers[key]]}, attributes
        )
        for variant, fit in enumerate(self.fits):
            dataset.update(region_table(variant, fit.settings, fit.regions) | node_table(variant, fit.nodes))
        return load_dataset(dataset)

    @classmethod
    def from_dataset(cls, dataset: "xarray.Dataset", channels: Sequence[Channel] | None = None) -> Self:
        stored = StoredClimatology(dataset)
        channels = stored.channels(channels)
        tables = StoredTables(stored, channels)
        config = load_config(stored.configuration)
        fits = [
            Fit(*tables.regions(variant, settings), tables.nodes(variant))
            for variant, settings in enumerate(settings_for(config, channels))
        ]
        sources = np.array([stored.field(channel, "_borrowed") for channel in channels])
        epoch = stored.facts(channels[0])["epoch"]
        return cls(config, stored.grid(config.grid.step), tuple(channels), epoch, sources, tuple(fits))
