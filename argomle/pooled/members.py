"""Conditional simulation: draw an ocean, sample it at the floats, map it like the real one, and keep what is missed.

All the nodes map the same drawn ocean, so their errors are coherent in space and time. All the channels of a band miss
the same part of it, so one set of *streams* is drawn for each band. A member mixes several streams into each channel,
by the root of the errors' correlation.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from argomle.field.sphere import KM_PER_DEGREE
from argomle.gp.kernels import exponential, tail_of
from argomle.mapping.random_field import RandomFields, gaussian_mixture
from argomle.pooled.blending import Fit, Say, error_correlation, normalised, says, widening
from argomle.pooled.kriging import Alike, BandSystem, NodeKriging, Targets
from argomle.pooled.lattice import node_lattice
from argomle.pooled.shared import WIDTHS, SharedError
from argomle.pooled.windows import Surroundings

_STREAMS = 128  # are drawn at once, or a multiple if there are more channels
_LONGEST = np.array([5000.0, 5000.0, 2000.0])  # km and days: the ranges that are drawn, at most
_WHITE = 50  # the names of these noises, after those of the terms
_OF_MEAN = 51
_SHARED = 60


class DrawnOcean:
    """One batch of streams, in units of a channel's own deviation. `shared` has an entry for each band, or none."""

    def __init__(
        self, fit: Fit, surroundings: Surroundings, seed: int, streams: range, shared: Sequence[SharedError]
    ) -> None:
        self.fit = fit
        self.shared = shared
        self.surroundings = surroundings
        self.table = surroundings.table
        self.streams = streams
        self.random = RandomFields(seed, streams)
        self.size = len(streams)
        shape = len(fit.settings.bands), len(self.table.days)
        self._measured = np.empty((*shape, self.size), np.float32)
        self._is_drawn = np.zeros(shape, bool)

    def field(
        self, band: int, lat: np.ndarray, lon: np.ndarray, days: np.ndarray, floats: np.ndarray | None = None
    ) -> np.ndarray:
        """(point, stream). With `floats`, what those measure of it."""
        model = self.fit.settings.model
        loading, offset = model._to_slots
        z = self.fit.regions.weights(lat, lon).in_band(self.fit.regions.z, band)
        slots = np.exp(z[:, : len(model.free)] @ loading.T + offset)
        where = np.column_stack([lat, lon, days])
        per_degree = np.column_stack([KM_PER_DEGREE + 0 * lat, KM_PER_DEGREE * np.cos(np.radians(lat)) + 1e-9, lat**0])
        degrees_a_day = z[:, len(model.free)] / per_degree[:, 1]
        roughness = expit(z[:, len(model.free) + 1])
        total = np.zeros((len(lat), self.size), np.float32)
        for name, term in enumerate(model._terms):
            if floats is not None or not term.per_float:
                ranges = slots[:, 4 * name + 1 : 4 * name + 4]
                ranges = np.where(np.isinf(ranges), np.inf, np.minimum(ranges, _LONGEST)) / per_degree
                mixture = gaussian_mixture(term.correlation)
                if name == 0:
                    mixture = mixture.blended(gaussian_mixture(tail_of(term.correlation)), roughness)
                if term.per_float:
                    drawn = self.random.of_mixture(name, mixture, where, ranges, labels=floats)
                else:
                    drawn = self.random.of_mixture(name, mixture, where, ranges, speeds=degrees_a_day)
                total += np.sqrt(slots[:, [4 * name]], dtype=np.float32) * drawn
        if floats is not None:
            total += np.sqrt(slots[:, [-2]], dtype=np.float32) * self.random.white(_WHITE, where, floats)
        return total

    def partly_shared(self, band: int, targets: Targets, missed: np.ndarray) -> np.ndarray:
        """Errors of variance 1, as `missed` are, of which a share is common to wide regions."""
        shares, days = self.shared[band]
        lat = targets.lat
        total = (1 - shares.sum()) ** 0.5 * missed
        for number in np.flatnonzero(shares).tolist():
            north = np.full(len(lat), WIDTHS[number] * self.fit.settings.window.reach_km / KM_PER_DEGREE)
            ranges = np.column_stack([north, north / (np.cos(np.radians(lat)) + 1e-9), np.full(len(lat), days)])
            drawn = self.random.correlated(_SHARED + number, exponential, np.column_stack(targets[:3]), ranges)
            total += shares[number] ** 0.5 * drawn
        return total

    def measured(self, band: int, rows: np.ndarray) -> np.ndarray:
        """(row, stream), at rows of the table."""
        if len(new := rows[~self._is_drawn[band, rows]]):
            lat, lon, days, floats = (column[new] for column in self.table[:4])
            floats = np.where(floats < 0, -1 - np.floor((lat * 7919 + lon * 104_729 + days) % 1 * 2**40), floats)
            self._measured[band, new] = self.field(band, lat, lon, days, floats)
            self._is_drawn[band, new] = True
        return self._measured[band, rows]


class _MeanError(NamedTuple):
    """β̂ − β is root·(of_data + of_prior), both (column, stream)."""

    of_data: np.ndarray
    of_prior: np.ndarray  # what the window's observations cannot tell. It is drawn anew at each node


def _mean_errors(kriging: NodeKriging, ocean: DrawnOcean, alike: Alike) -> dict[int, _MeanError]:
    """By band. Their covariance is right also if the mean was fitted to other observations than these."""
    settings = kriging.settings
    sheet = None
    basis = alike.basis[:0]
    if alike.basis.size and len(alike.rows):
        sheet = kriging.surroundings.sheet(kriging.window, kriging.surroundings.blocks(alike.rows), alike.channels[:1])
        basis = kriging.basis_at(sheet.rows, alike.channels[0])
    rows = sheet.rows if sheet else alike.rows[:0]
    where = np.column_stack(np.broadcast_arrays(kriging.node.lat, kriging.node.lon, np.arange(basis.shape[1])))
    white = ocean.random.white(_OF_MEAN, where)
    return {
        band.number: _mean_error(BandSystem(kriging, band, sheet, basis), ocean.measured(band.number, rows), white)
        for band in settings.bands_of(alike.channels)
    }


def _mean_error(system: BandSystem, measured: np.ndarray, white: np.ndarray) -> _MeanError:
    exact = system.whitened_basis.astype(float)
    pull = system.whitened_basis.T @ system.whiten(measured)
    values, vectors = np.linalg.eigh(exact.T @ exact)
    of_data = vectors / np.sqrt(np.maximum(values, 1)) @ (vectors.T @ pull)
    of_prior = vectors * np.sqrt(1 - np.clip(values, 0, 1)) @ (vectors.T @ white)
    return _MeanError(of_data.astype(np.float32), of_prior.astype(np.float32))


class Streams:
    """What the maps miss of a drawn ocean, and what they show of it, at some targets. Both are over the error."""

    def __init__(self, ocean: DrawnOcean, targets: Targets) -> None:
        self.fit = fit = ocean.fit
        self.surroundings = surroundings = ocean.surroundings
        self.ocean = ocean
        self.targets = targets
        bands = len(fit.settings.bands)
        count = len(targets.days)
        self.shown = np.zeros((bands, count, ocean.size), np.float32)
        self._band_weight = np.zeros((bands, count))
        self._precision = np.zeros((bands, count))  # 1 over the error
        self.error = np.zeros((count, fit.settings.n_channels))  # (target, channel), as the map states it
        self._weight = np.zeros(self.error.shape)
        _, corners = node_lattice(fit.settings.window.reach_km).corners(targets.lat, targets.lon)
        # This makes up for what blending takes from the nodes' own noise.
        self._boost = 1 / np.linalg.norm(corners, axis=1).astype(np.float32)
        for say in says(fit, surroundings.seas, targets.lat, targets.lon):
            self._add(say)
        normalised(self.error, self._weight)
        self.error *= widening(fit, targets.lat, targets.lon)
        scale = 1 / np.where(self._band_weight > 0, self._band_weight, np.inf)
        self.shown *= scale[..., None]
        self.missed = np.array([ocean.field(band, *targets[:3]) for band in range(bands)])
        self.missed *= (self._precision * scale)[..., None]
        self.missed -= self.shown
        for band in range(len(ocean.shared)):
            self.missed[band] = ocean.partly_shared(band, targets, self.missed[band])

    def _add(self, say: Say) -> None:
        settings = self.fit.settings
        kriging = NodeKriging(self.surroundings, say.node, self.targets.take(say.places))
        error = np.zeros(say.weights.shape)
        weights = np.zeros(say.weights.shape)
        for alike in kriging.alike():
            weights[alike.channels] = say.weights[alike.channels] * alike.known
            of_mean = _mean_errors(kriging, self.ocean, alike)
            for span in kriging.spans(alike):
                for band in settings.bands_of(span.channels):
                    system = BandSystem(kriging, band, span.sheet, span.basis)
                    rows = span.sheet.rows if span.sheet else np.empty(0, int)
                    drawn = system.whiten(self.ocean.measured(band.number, rows))
                    of_data, of_prior = of_mean[band.number]
                    for gain in system.gains(span, alike.basis):
                        places = say.places[gain.targets]
                        deviation = np.sqrt(gain.variance)
                        shown = gain.whitened @ drawn + gain.of_mean @ of_data
                        shown += (self._boost[places, None] * gain.of_mean) @ of_prior
                        weight = band.shares @ weights[band.channels, gain.targets] * gain.weights
                        self.shown[band.number, places] += (weight / deviation).astype(np.float32)[:, None] * shown
                        self._precision[band.number, places] += weight / deviation
                        self._band_weight[band.number, places] += weight
                        scales = band.shares * system.mean.deviation
                        error[band.channels, gain.targets] += np.outer(scales, gain.weights * deviation)
        self.error[say.places] += (weights * error).T
        self._weight[say.places] += weights.T


class Mixer:
    """Makes some members of a batch from its streams. Within a member, each channel draws on a stream of its own."""

    def __init__(self, fit: Fit, seed: int, streams: range, members: range) -> None:
        self.fit = fit
        self.seed = seed
        self.members = members
        self._count = fit.settings.n_channels
        # The first member takes the first of these, one for each input, and the next member begins one further on.
        self._streams = (members.start + np.arange(len(members) + self._count - 1)) % len(streams)

    @cached_property
    def _signs(self) -> np.ndarray:
        """They keep the members uncorrelated, though they share streams."""
        generators = (np.random.default_rng([self.seed, member, 1]) for member in self.members)
        return np.array([generator.choice([-1, 1], self._count) for generator in generators], np.float32)

    def mixed(self, streams: Streams, targets: np.ndarray, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors and the maps of chance, (target, member, channel), at targets that have one `correlation`."""
        bands = self.fit.settings.bands
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T  # symmetric, so it varies as little as it can
        missed = streams.missed[:, targets]
        # The errors of a channel's two bands are not quite the same, and their blend would be too small.
        products = np.einsum("atk,btk->tab", missed, missed, dtype=float)
        sizes = np.sqrt(np.einsum("tbb->tb", products))
        blended = np.sqrt(np.einsum("tac,ac->tc", products @ bands, bands))
        scale = streams.error[targets] * (sizes @ bands) / np.where(blended > 0, blended, np.inf)
        kinds = np.concatenate([missed, streams.shown[:, targets]], axis=1).take(self._streams, axis=2)
        mixed = np.zeros((self._count, 2 * len(targets) * len(self.members)), np.float32)
        for band in self.fit.settings.bands_of(np.arange(self._count)):
            inputs = np.multiply(sliding_window_view(kinds[band.number], self._count, axis=1), self._signs, order="C")
            mixing = (root[band.channels] * band.shares[:, None]).astype(np.float32)
            for channel, row in zip(band.channels, mixing @ inputs.reshape(-1, self._count).T, strict=True):
                mixed[channel] += row
        scaled = mixed.reshape(self._count, 2, len(targets), -1) * scale.T[:, None, :, None]
        errors, of_chance = np.moveaxis(scaled, 0, -1)  # each channel's values stay together
        return errors, of_chance


def batches(channels: int, members: int) -> Iterator[tuple[range, range]]:
    """The streams and the members of each. A member does not depend on how many there are."""
    size = _STREAMS * math.ceil(channels / _STREAMS)
    for first in range(0, members, size):
        yield range(first, first + size), range(first, min(first + size, members))


def draw(ocean: DrawnOcean, targets: Targets, cells: int, members: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`Mixer.mixed`, for each of the `cells`. The targets are those cells at one time, then at the next, and so on."""
    streams = Streams(ocean, targets)
    mixer = Mixer(ocean.fit, ocean.random.seed, ocean.streams, members)
    correlations = error_correlation(ocean.fit, ocean.surroundings.seas, targets.lat[:cells], targets.lon[:cells])
    for cell, correlation in enumerate(correlations):
        ocean.surroundings.interrupt()
        yield mixer.mixed(streams, np.arange(cell, len(targets.days), cells), correlation)
