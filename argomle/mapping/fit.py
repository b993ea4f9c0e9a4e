"""The maximum-likelihood fit of each cell of a tile."""

import math
from collections import Counter

import numpy as np

from argomle import gp
from argomle.config import Config
from argomle.field.calendar import year_block
from argomle.field.grid import Grid, Tile
from argomle.gp.model import SIGMA, Parameter
from argomle.gp.status import Status
from argomle.mapping.neighbourhood import Neighbourhood

Fields = dict[str, np.ndarray]  # by the ending of their names, as "_phi"
_GIVEN_SIGMA = SIGMA._replace(description="root mean square of the given errors")


def reported_parameters(config: Config) -> tuple[Parameter, ...]:
    model = config.model.build()
    return model.parameters + (_GIVEN_SIGMA,) * model.needs_errors


def fit_cells(around: Neighbourhood, grid: Grid, tile: Tile, wanted: np.ndarray, fields: Fields) -> Counter[str]:
    """Fill `fields` in the `wanted` cells, and count the causes of failure.

    Each cell starts from the one before, along a path that is fixed by the tile.
    """
    config, model, (lat, lon) = around.config, around.model, grid.centres(tile)
    options, names = config.optimizer.model_dump(), [parameter.name for parameter in model.parameters]
    years, previous, failures = year_block(around.sample.days, config.input.months), None, Counter[str]()
    for cell in filter(wanted.__getitem__, tile.walk()):
        around.interrupt()
        index = around.window(lat[cell], lon[cell])
        values = around.sample.value[index]
        found: dict[str, float] = {"n_obs": len(index), "n_years": len(set(years[index].tolist()))}
        try:
            data = around.coordinates(index, lat[cell], lon[cell]), values, around.blocks[index]
            with np.errstate(all="ignore"):
                likelihood = gp.Likelihood(*data, model, **around.noise(index), vecchia_above=around.vecchia_above)
                fit = gp.fit(likelihood, previous, **options)
        except (ArithmeticError, ValueError) as error:  # one bad cell never stops a run
            found["status"], previous = Status.FAILED, None
            failures[str(error).rstrip(".") or type(error).__name__] += 1
        else:
            found |= fit.parameters | {f"{name}_log_se": error for name, error in fit.log_se.items()}
            found |= {name: getattr(fit, name) for name in ("nll", "aic", "n_eval", "approximate", "status")}
            found["at_bound"], previous = sum(1 << names.index(name) for name in fit.at_bound), fit
            if model.needs_errors:
                found |= {"sigma": math.sqrt(np.mean(around.errors[index] ** 2)), "sigma_log_se": 0.0}
            if fit.status == Status.FAILED:
                failures[_why_failed(values)] += 1
        for name, value in found.items():
            fields[f"_{name}"][cell] = value
    return failures


def _why_failed(values: np.ndarray) -> str:
    if not values.any():
        return "every anomaly is zero"
    return "the values are too large to square" if np.abs(values).max() > 1e150 else "the covariance is singular"
