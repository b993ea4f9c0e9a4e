"""The gridded files that a configuration names: a mean, a bathymetry and covariates."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from argomle.config import Config
from argomle.errors import InputError
from argomle.gridded.bathymetry import Bathymetry
from argomle.gridded.covariate import Covariate
from argomle.gridded.mean import corrections
from argomle.model.stored import climatology_at
from argomle.runner.recipes import digest
from argomle.stages.covariate_index import open_covariate
from argomle.stages.levels import ChannelInputs, UserFiles


def open_user_files(config: Config, work: Path | None = None) -> UserFiles:
    """`work` is a folder in which to keep the covariates' indexes."""
    mean, bathymetry = config.mean, config.grid.bathymetry
    return UserFiles(
        _file_digest(config.resolve(mean.path or "")) if mean.method == "file" else None,
        Bathymetry(config.resolve(bathymetry)).digest() if bathymetry else None,
        tuple(_open_covariates(config, work)),
        _fitted_digest(config, in_memory=work is None),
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
        if work:
            yield open_covariate(path, covariate.variable, work / f"covariate-{number}.json")
        else:
            yield Covariate.open(path, covariate.variable)


def with_user_files(level: ChannelInputs, files: UserFiles) -> ChannelInputs:
    """A mean file that argomle 0.1 misread gets another digest, so that what was made from it then is stale."""
    mean, path = files.mean, level.config.resolve(level.config.mean.path or "")
    if mean and (made := corrections(path, level.variable, level.vertical, level.name_in_mean_file, units=level.units)):
        mean = digest([mean, made, level.units])
    covariates = tuple(own.at_level(level.vertical) for own in files.covariates)
    return dataclasses.replace(level, files=dataclasses.replace(files, mean=mean, covariates=covariates))


def check_covariates(level: ChannelInputs, lat: np.ndarray, lon: np.ndarray) -> list[str]:
    """Refuse one that is of no use for these cells, and return notes on those that cover a part."""
    if not level.files.covariates or not (sample := level.observed()).size:
        return []
    return [f"Note: {note}." for own in level.files.covariates for note in own.require_cover(lat, lon, sample.days)]


def _file_digest(path: Path) -> str:
    """Of a file, or of the NetCDF files in a folder."""
    found = []
    try:
        for member in sorted(path.glob("[!.]*.nc")) if path.is_dir() else [path]:
            with member.open("rb") as file:
                found.append(hashlib.file_digest(file, "sha256").hexdigest())
        return digest(found)
    except OSError as error:
        raise InputError(f"mean.path: cannot read {path}: {error.strerror}. Give a NetCDF climatology.") from None
