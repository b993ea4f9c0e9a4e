"""From a level's finished tiles to its `CellwiseModel`, and the cell that scores each observation."""

import dataclasses

import numpy as np

from argomle.estimators.cellwise.fit import read_fits
from argomle.estimators.cellwise.given import gather_given, read_given
from argomle.estimators.cellwise.level import COUNTS, MEANS, VariableLevel
from argomle.estimators.cellwise.prior import read_learnt
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.model.cells import NONE, nearest_cells
from argomle.model.cellwise import EVERY_MONTH, CellwiseModel, MeanCurves, choose_parameters
from argomle.products.fields import Fields
from argomle.runner.checkpoints import Result
from argomle.runner.session import Session
from argomle.runner.tasks import Task

PARAMETERS = "parameters"  # a store, and its main checkpoint
OWNERS = "owners"


def ensure_parameters(session: Session, levels: list[VariableLevel]) -> None:
    tasks = [Task(level.derived(PARAMETERS), PARAMETERS, _gather, (level,)) for level in levels]
    session.run("gathering the parameters", "", tasks)


def _gather(level: VariableLevel) -> Result:
    if level.config.fitted:
        return gather_given(level)
    fits, _ = read_fits(level)
    values, source = choose_parameters(level.config, level.grid, fits, read_learnt(level), level.sea())
    variables = {"values": (("parameter", "lat", "lon"), values), "source": (("lat", "lon"), source)}
    if "_curve" in fits:
        variables["curve"] = ("part", "lat", "lon"), fits["_curve"]
    return Result(variables)


def read_sources(level: VariableLevel) -> np.ndarray:
    return level.derived(PARAMETERS).read(PARAMETERS).arrays["source"]


def read_months(level: VariableLevel) -> int:
    return int(level.mean.read(COUNTS).attributes.get("months", EVERY_MONTH))


def _model(level: VariableLevel, parameters: np.ndarray, source: np.ndarray) -> CellwiseModel:
    if level.config.fitted:
        return dataclasses.replace(read_given(level), parameters=parameters, source=source, months=read_months(level))
    learnt = read_learnt(level)
    return CellwiseModel(
        level.config, level.channel, level.grid, parameters, source, learnt, level.epoch, read_months(level)
    )


def _curves(level: VariableLevel, joint: np.ndarray | None) -> MeanCurves:
    is_kept = level.files.mean or treatment_of(level.config).keeps_local_mean
    return MeanCurves(level.mean.read(MEANS).arrays.get("curve") if is_kept else None, joint)


def read_model(level: VariableLevel, with_mean: bool = True) -> CellwiseModel:
    """Once `ensure_parameters` has run."""
    arrays = level.derived(PARAMETERS).read(PARAMETERS).arrays
    model = _model(level, arrays["values"], arrays["source"])
    if model.mean or not with_mean:  # a stored mean is always at hand, since its error is the maps'
        return model
    return dataclasses.replace(model, mean=_curves(level, arrays.get("curve")))


def model_from_fits(level: VariableLevel, fits: Fields) -> CellwiseModel:
    """The same, from the fields of the fit's tiles."""
    model = _model(level, *choose_parameters(level.config, level.grid, fits, read_learnt(level), level.sea()))
    return dataclasses.replace(model, mean=_curves(level, fits.get("_curve")))


def ensure_owners(session: Session, levels: list[VariableLevel]) -> None:
    tasks = [Task(level.derived(PARAMETERS), OWNERS, _find_owners, (level,)) for level in levels]
    session.run("giving each observation its cell", "", tasks)


def _find_owners(level: VariableLevel) -> Result:
    sample = level.stored_anomalies()
    usable = level.baseline_cells() if level.for_baselines else read_sources(level) != NONE
    cells = nearest_cells(level.grid, usable, sample.lat, sample.lon, level.reach_km)
    return Result({"lat": (("row",), sample.lat), "cell": (("row",), cells)})


def read_owners(level: VariableLevel, neighbourhood: Neighbourhood) -> np.ndarray:
    """The cell that scores each of its observations; −1 for none."""
    sample = neighbourhood.sample
    if not sample.size:
        return np.empty(0, int)
    stored, first = level.derived(PARAMETERS).read_rows(OWNERS, sample.lat.min(), sample.lat.max())
    return np.where(sample.withheld == bool(level.withheld), stored["cell"][sample.profile - first], -1)
