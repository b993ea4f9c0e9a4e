"""The fit of each cell of a tile."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from argomle import gp
from argomle.field.calendar import year_block
from argomle.field.grid import Grid, Tile
from argomle.gp.effort import LARGE
from argomle.gp.kernels import RANGES
from argomle.gp.status import Status
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.model.cellwise import Learnt
from argomle.model.prior import RelativePrior
from argomle.products.fields import Fields

_OBSERVATIONS_AHEAD = 2000
_SILENT = 0.9  # a prior's share from which an estimate is not called a measurement


def fit_cells(
    neighbourhood: Neighbourhood,
    grid: Grid,
    tile: Tile,
    wanted: np.ndarray,
    fields: Fields,
    learnt: Learnt,
) -> Counter[str]:
    """Fill `fields` in the `wanted` cells, and count the causes of failure.

    Without a prior each cell starts from the one before, along a path that is fixed by the tile.
    """
    config = neighbourhood.config
    lat, lon = grid.centres(tile)
    years = year_block(neighbourhood.sample.days, config.input.months)
    by_name = {suffix.removeprefix("_"): values for suffix, values in fields.items()}
    previous = None
    failures = Counter[str]()
    cells = [cell for cell in tile.walk() if wanted[cell]]
    models = _made_ahead(neighbourhood, [(lat[cell], lon[cell]) for cell in cells])
    for cell, model in zip(cells, models, strict=True):
        neighbourhood.interrupt()
        stated: dict[str, Any] = {"n_obs": len(model.index), "n_years": len(set(years[model.index].tolist()))}
        if config.window.grow_to:
            stated["radius_km"] = model.window.radius_km
        if len(model.index) >= config.window.min_obs:
            try:
                previous, described = _fit_cell(model, learnt, learnt.prior(config, cell), previous)
                stated |= described
            except (ArithmeticError, ValueError) as error:  # one bad cell never stops a run
                stated["status"] = Status.FAILED
                previous = None
                failures[str(error).rstrip(".") or type(error).__name__] += 1
        place = (..., *cell)
        for name, value in stated.items():
            by_name[name][place] = value
    return failures


def _made_ahead(neighbourhood: Neighbourhood, centres: list[tuple[float, float]]) -> Iterator[CellModel]:
    """The windows in order. Small ones are set up many at a time, which is quicker while that code is in the caches."""
    config = neighbourhood.config
    batch: list[CellModel] = []
    observations = 0
    for centre in centres:
        model = CellModel(neighbourhood, *centre)
        if not config.model.prior and config.window.min_obs <= len(model.index) < LARGE:
            model.prepare()
        batch.append(model)
        observations += len(model.index)
        if observations >= _OBSERVATIONS_AHEAD:
            yield from batch
            batch = []
            observations = 0
    yield from batch


def _fit_cell(
    model: CellModel, learnt: Learnt, prior: RelativePrior | None, previous: gp.Fit | None
) -> tuple[gp.Fit, dict[str, Any]]:
    fit, likelihood = model.fit(prior, previous)
    names = list(fit.parameters)
    stated: dict[str, Any] = fit.parameters | {f"{name}_log_se": error for name, error in fit.log_se.items()}
    stated |= {name: getattr(fit, name) for name in ("nll", "aic", "n_eval", "approximate", "status")}
    stated["at_bound"] = sum(1 << names.index(name) for name in fit.at_bound)
    if model.neighbourhood.model.needs_errors:
        stated |= {"sigma": math.sqrt(np.mean(model.neighbourhood.errors[model.index] ** 2)), "sigma_log_se": 0.0}
    if prior:
        stated |= {f"{name}_prior_share": share for name, share in fit.prior_share.items()}
        assert fit.information is not None
        stated |= zip((f"{name}_log_se" for name in fit.free), prior.standard_errors(fit.information), strict=True)
        stated["status"] = _status_under_prior(fit)
    if model.treatment.in_likelihood:
        as_mapped = partial(learnt.for_predicting, model.neighbourhood.config)  # so that the maps have the same mean
        posterior = likelihood.mean_posterior(likelihood.logarithms(as_mapped(fit.parameters)), weighted=False)
        if model.covariates:
            stated |= _coefficients(model, posterior)
            model = model.with_covariates(())  # the mean and its trend are the ocean's, whatever explains them
            posterior = model.posterior(as_mapped(model.fit(prior)[0].parameters))
        stated |= model.mean.at_centre(posterior.coefficients, posterior.covariance)
    return fit, stated


def _status_under_prior(fit: gp.Fit) -> Status:
    """The verdict rests on what the data say: a small standard error that the prior gives is no measurement."""
    ranges = [parameter.name for parameter in RANGES if parameter.name in fit.free]
    if fit.status > Status.WEAKLY_IDENTIFIED or not ranges:
        return fit.status
    silent = [fit.prior_share[name] > _SILENT for name in ranges]
    if all(silent):
        return Status.FROM_REGION
    loose = any(fit.log_se[name] ** 2 > 1 - fit.prior_share[name] for name in ("phi", *ranges))
    return Status.WEAKLY_IDENTIFIED if loose or any(silent) else fit.status


def _coefficients(model: CellModel, posterior: gp.MeanPosterior) -> dict[str, float]:
    """A covariate that does not vary in the window, beyond a plane and a trend, has none."""
    stated: dict[str, float] = {}
    columns = model.mean.covariate_columns
    labels = model.neighbourhood.config.mean.covariate_names
    variances = np.diagonal(posterior.covariance)[columns]
    for number, value, variance in zip(model.covariates, posterior.coefficients[columns], variances, strict=True):
        if variance > 0:
            stated |= {f"{labels[number]}_coefficient": value, f"{labels[number]}_coefficient_se": math.sqrt(variance)}
    return stated
