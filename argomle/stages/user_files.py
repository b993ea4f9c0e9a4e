"""The gridded files that a configuration names: a mean, a bathymetry and covariates."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

import numpy as np

from argomle.config import Config
from argomle.errors import InputError
from argomle.field.gridded import GriddedMean
from argomle.field.levels import Level
from argomle.field.windows import near
from argomle.gridded.bathymetry import Bathymetry
from argomle.gridded.covariate import Covariate
from argomle.gridded.mean import MeanReader
from argomle.gridded.mean_maps import mean_files
from argomle.model.stored import climatology_at
from argomle.products.fingerprint import fingerprint
from argomle.products.observations import Observations
from argomle.runner.recipes import digest
from argomle.runner.session import Session
from argomle.stages.covariate_index import open_covariate
from argomle.stages.covariate_values import sample_ahead
from argomle.stages.levels import OBSERVATIONS, ChannelInputs, UserFiles

_KEPT_MEANS_BYTES = 400 * 2**20  # twelve months of the globe at 1°, in 116 channels


def open_user_files(config: Config, work: Path | None = None, levels: Sequence[Level] = ()) -> UserFiles:
    """`work` is a folder in which to keep the covariates' indexes, and `levels` are those of all the channels."""
    mean, bathymetry = config.mean, config.grid.bathymetry
    return UserFiles(
        _mean_digest(config.resolve(mean.path or "")) if mean.method == "file" else None,
        Bathymetry(config.resolve(bathymetry)).digest() if bathymetry else None,
        tuple(_open_covariates(config, work)),
        _fitted_digest(config, in_memory=work is None),
        tuple(dict.fromkeys(levels)),
    )


def _fitted_digest(config: Config, in_memory: bool) -> str | None:
    """A workspace in memory holds one model all its life."""
    if not config.fitted or in_memory:
        return config.fitted
    path = climatology_at(config.resolve(config.fitted))
    stamp = path.stat()
    return _content_digest(path, stamp.st_size, stamp.st_mtime_ns)


@functools.lru_cache(maxsize=4)
def _content_digest(path: Path, _size: int, _date: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _open_covariates(config: Config, work: Path | None) -> Iterator[Covariate]:
    for number, covariate in enumerate(config.mean.covariates):
        path = config.resolve(covariate.path)
        yield open_covariate(path, covariate.variable, work and work / f"covariate-{number}.json")


def with_user_files(level: ChannelInputs, files: UserFiles) -> ChannelInputs:
    """A mean file that an earlier release misread gets another digest, so that what was made from it then is stale."""
    mean = files.mean
    if mean and (made := _mean_reader(level).corrections()):
        mean = digest([mean, made, level.units])
    covariates = tuple(own.at_level(level.vertical) for own in files.covariates)
    return dataclasses.replace(level, files=dataclasses.replace(files, mean=mean, covariates=covariates))


def given_means(channels: Sequence[ChannelInputs]) -> Iterator[GriddedMean]:
    """Those of a group, in single precision. Each of its tasks needs them all, so a process keeps as many as fit."""
    group = tuple((one.name, one.files.mean, one.name_in_mean_file, one.units, one.data) for one in channels)
    kept = _kept_means(group)
    for channel in channels:
        if channel.name in kept:
            yield kept[channel.name]
        elif mean := channel.given_mean():
            mean = dataclasses.replace(mean, values=mean.values.astype(np.float32))
            if sum(one.values.nbytes for one in (mean, *kept.values())) <= _KEPT_MEANS_BYTES:
                kept[channel.name] = mean
            yield mean


@functools.lru_cache(maxsize=1)
def _kept_means(_group: Hashable) -> dict[str, GriddedMean]:
    return {}


def _check_covariates(level: ChannelInputs, lat: np.ndarray, lon: np.ndarray) -> list[str]:
    """Refuse one that is of no use for these cells, and return notes on those that cover a part."""
    if not level.files.covariates or not (sample := level.observed()).size:
        return []
    return [f"Note: {note}." for own in level.files.covariates for note in own.require_cover(lat, lon, sample.days)]


def prepare_user_files(
    session: Session, channels: Sequence[ChannelInputs], lat: np.ndarray, lon: np.ndarray, km: float | None
) -> None:
    """Before a fit of the cells at `lat` and `lon`: say what was mended, and read the covariates at the profiles.

    `km` is how far from the cells it takes profiles, or None if it takes them all.
    """
    first = channels[0]
    notes = _notes_on_mean(channels) + _check_covariates(first, lat, lon)
    if notes and not first.withheld:
        session.reporter.say(*notes)
    if not any(values.is_series for values in first.covariate_values) or not lat.size:
        return
    profiles = _profile_points(channels)
    if km is not None:
        profiles = profiles.compress(near(profiles[0], profiles[1], lat, lon, km), axis=1)
    sample_ahead(session, first.covariate_values, "profiles", *profiles)


def read_covariates_at_cells(session: Session, inputs: ChannelInputs, days: np.ndarray) -> None:
    """For all the run's channels, before tiles that map on these days."""
    if inputs.files.covariates:
        with session.exclusive_lock():
            sample_ahead(session, inputs.covariate_values, "cells", *inputs.grid.centres(), days)


def _profile_points(channels: Sequence[ChannelInputs]) -> np.ndarray:
    """Latitudes, longitudes and days."""
    if channels[0].workspace.in_memory:
        return np.unique(np.hstack([channel.observed()[:3] for channel in channels]), axis=1)
    with Observations(channels[0].workspace.folder / OBSERVATIONS) as file:
        return np.array([file.coordinate(name) for name in ("lat", "lon", "time")])


def _notes_on_mean(channels: Sequence[ChannelInputs]) -> list[str]:
    """From the first and the last level of each variable."""
    first = {channel.variable: channel for channel in reversed(channels)}
    last = {channel.variable: channel for channel in channels}
    ends = {channel.name: channel for channel in (*first.values(), *last.values()) if channel.files.mean}
    return list(dict.fromkeys(f"Note: {note}." for channel in ends.values() for note in _mean_reader(channel).notes()))


def _mean_reader(level: ChannelInputs) -> MeanReader:
    path = level.config.resolve(level.config.mean.path or "")
    return MeanReader(path, level.variable, level.vertical, level.name_in_mean_file, level.units)


def _mean_digest(path: Path) -> str:
    """Of a file, or of the NetCDF files in a folder. A year or more of files may be too large to read whole."""
    members = mean_files(path)
    digests = []
    try:
        if len(members) >= 12:
            return fingerprint(members)
        for member in members:
            with member.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return digest(digests)
    except OSError as error:
        raise InputError(f"mean.path: cannot read {path}: {error.strerror}. Give a NetCDF climatology.") from None
