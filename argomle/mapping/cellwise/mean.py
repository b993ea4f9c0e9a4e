"""Taking a mean field off the observations, and stating it at any place."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from argomle.config import Config
from argomle.field.anomalies import Anomalies, lattice_spacing
from argomle.field.gridded import GriddedMean
from argomle.field.mean import WIDEST, LocalMean, MeanSettings
from argomle.field.seasons import STORED_ROWS, SeasonalMean
from argomle.field.seaways import Seaways
from argomle.field.sphere import KM_PER_DEGREE, wrap
from argomle.field.windows import Window
from argomle.mapping.cellwise.neighbourhood import widest_km, window_of
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.mapping.sample import Sample

_FEWEST = 3  # observations in a cell's window for it to get a mean: the least that window.min_obs allows


class MeanRemoved(NamedTuple):
    anomalies: Sample
    means: np.ndarray  # (STORED_ROWS, cells): a `SeasonalMean` for each cell
    screened: int  # gross outliers
    without_mean: int
    spared: int = 0  # as far out as gross outliers, but kept


class FirstMean(Protocol):
    def near_cell(
        self, centre: tuple[float, float], step: float, lat: np.ndarray, lon: np.ndarray, days: np.ndarray
    ) -> np.ndarray:
        """What was taken off the observations first, at points of one cell."""


def mean_spacing(config: Config) -> float:
    """Of the lattice about whose nodes the mean is fitted, in degrees."""
    return lattice_spacing(config.window.radius_km) * treatment_of(config).coarseness


def mean_halo_km(config: Config) -> float:
    """How far beyond a place lie the observations that its mean may use."""
    spacing = treatment_of(config).coarseness
    return max(WIDEST * config.window.radius_km + spacing * KM_PER_DEGREE, widest_km(config))


class MeanField:
    """The mean of one variable at one level: the user's own (`given`), or else fitted to `sample`.

    It is stated at the time `epoch`. `interrupt` may raise, to stop long work.
    """

    def __init__(
        self,
        config: Config,
        sample: Sample,
        given: GriddedMean | None,
        epoch: float,
        interrupt: Callable[[], None] = lambda: None,
        sea: Seaways | None = None,
    ) -> None:
        self.config = config
        self.given = given
        settings = config.mean
        self.treatment = treatment_of(config)
        self.sample = sample._replace(value=sample.value - given.at(*sample[:3])) if given else sample
        self._widest = Window(widest_km(config)) if config.window.grow_to else window_of(config)
        self.covered = np.isfinite(self.sample.value)
        self.local = None
        self.fits = settings.method == "local" or (
            given is not None and (settings.screen or self.treatment.in_likelihood)
        )
        known = self.sample.take(self.covered).retained()
        if self.fits and known.size:
            screen = settings.screen_sd if settings.screen else None
            radius = config.window.radius_km
            local = MeanSettings(radius, settings.harmonics, settings.trend, screen, given is not None, epoch)
            self.local = LocalMean(*known[:4], local, interrupt, sea, known.floats)
            self.lattice = Anomalies(self.local, mean_spacing(config))

    def at_cells(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """(STORED_ROWS, cells), each from a fit about the cell's own centre."""
        if self.given:
            return self.given.seasonal(lat, lon).to_array()
        means = np.full((STORED_ROWS, len(lat)), np.nan)
        if not self.local or not self.treatment.keeps_local_mean:
            return means
        for cell in np.flatnonzero(self.local.places.count(self._widest, lat, lon) >= _FEWEST):
            if surface := self.lattice.surface(float(lat[cell]), float(wrap(lon[cell]))):
                means[:, cell] = surface.seasonal.to_array()
        return means

    def remove(self, wanted: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> MeanRemoved:
        """The anomalies of `sample[wanted]`, and the mean at the cells (lat, lon). The rest of `sample` only helps."""
        kept = self.sample.take(wanted & self.covered)
        count = int(wanted.sum())
        means = self.at_cells(lat, lon)
        if not self.local:
            kept = kept.take(np.full(kept.size, not self.fits))
            return MeanRemoved(kept, means, 0, count - kept.size)
        residuals, gross, spared = self.lattice.screened(*kept[:4])
        kept = self.treatment.with_residuals(kept, residuals)
        kept = kept.take(np.isfinite(kept.value) & ~gross)
        return MeanRemoved(kept, means, int(gross.sum()), count - kept.size - int(gross.sum()), int(spared.sum()))

    def _as_removed(self, lat: np.ndarray, lon: np.ndarray, days: np.ndarray) -> np.ndarray:
        """What would be taken off an observation there."""
        return self.given.at(lat, lon, days) if self.given else -self.lattice.of(lat, lon, days, 0 * days)[0]

    def near_cell(
        self, centre: tuple[float, float], step: float, lat: np.ndarray, lon: np.ndarray, days: np.ndarray
    ) -> np.ndarray:
        """The mean at points of one cell, NaN in the months in which the cell has none.

        It is the mean that the anomalies are taken from, drawn towards the cell's own as a point nears the centre, so
        that a prediction at the centre equals the map.
        """
        if not self.given and not self.treatment.keeps_local_mean:
            return np.zeros(len(days))
        middle = np.array(centre)[:, None]
        at_centre = SeasonalMean.from_array(self.at_cells(*middle)).series(days)[:, 0]
        if np.isnan(at_centre).all():
            return at_centre
        nearness = np.maximum(1 - 2 * np.hypot(lat - centre[0], wrap(lon - centre[1])) / step, 0)
        there = self._as_removed(*np.repeat(middle, len(days), axis=1), days)  # type: ignore[call-arg]
        return self._as_removed(lat, lon, days) + nearness * (at_centre - there)
