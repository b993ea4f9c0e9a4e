"""One level's part of climatology.nc: what its tiles say of each fit, and the model that maps."""

import numpy as np

from argomle.estimators.cellwise.fit import read_fits
from argomle.estimators.cellwise.level import MEANS, VariableLevel
from argomle.estimators.cellwise.parameters import model_from_fits
from argomle.estimators.cellwise.prior import read_learnt
from argomle.field.seasons import STORED_ROWS, SeasonalMean
from argomle.gp.status import Status
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.model.cells import NONE
from argomle.model.cellwise_file import describe_model, model_fields
from argomle.products.fields import Fields, fit_fields, interval_fields, mean_fields
from argomle.products.gridfile import Field

_WITHOUT_MEAN = Status.LAND, Status.TOO_SHALLOW, Status.TOO_FEW_OBSERVATIONS


def describe_climatology(level: VariableLevel) -> list[Field]:
    config = level.config
    fields = fit_fields(level.source, config)
    fields += mean_fields(level.source, config, [covariate.units for covariate in level.files.covariates])
    if config.model.calibrate:
        fields += interval_fields(level.source)
    return fields + describe_model(level.source, config)


def climatology_fields(level: VariableLevel, unfinished: bool) -> Fields:
    fields, _ = read_fits(level, unfinished)
    if unfinished:
        fields |= {
            field.suffix: np.full(level.grid.shape, np.nan) for field in describe_model(level.source, level.config)
        }
        fields["_borrowed"] = np.full(level.grid.shape, NONE)
    else:
        fields |= model_fields(model_from_fits(level, fields))
    if treatment_of(level.config).in_likelihood:
        if level.files.mean:  # the joint mean is what the user's climatology leaves
            given = _first_mean(level, fields["_status"])
            fields |= {name: fields[name] + given[name] for name in ("_mean", "_monthly_mean")}
    elif level.config.mean.method != "none":
        fields |= _first_mean(level, fields["_status"])
    if level.config.model.calibrate:
        fields |= _intervals(level, np.isfinite(fields["_nll"]))
    return fields


def _first_mean(level: VariableLevel, status: np.ndarray) -> Fields:
    stored = level.mean.find(MEANS) if (status == Status.PENDING).any() else level.mean.read(MEANS)
    rows = stored.arrays["curve"] if stored else np.full((STORED_ROWS, *status.shape), np.nan)
    rows[:, np.isin(status, _WITHOUT_MEAN)] = np.nan
    mean = SeasonalMean.from_array(rows)
    return {"_mean": mean.level, "_trend": mean.trend, "_monthly_mean": mean.monthly()}


def _intervals(level: VariableLevel, fitted: np.ndarray) -> Fields:
    """The same numbers in every cell that is `fitted`."""
    described = interval_fields(level.source)
    values = (fitted.any() and read_learnt(level).intervals) or [np.nan] * len(described)
    return {field.suffix: np.where(fitted, value, np.nan) for field, value in zip(described, values, strict=True)}
