"""Under `fitted`: a level's model is read from a climatology, and only its mean may be estimated anew."""

import dataclasses
import json
from functools import partial

import numpy as np

from argomle.cluster import stop
from argomle.config.fitted import STORED
from argomle.estimators.cellwise.fit import variance_doubt
from argomle.estimators.cellwise.fitting.counts import count_windows, cut
from argomle.estimators.cellwise.level import ANOMALIES, COUNTS, GIVEN, VariableLevel
from argomle.estimators.cellwise.mean import ensure_means
from argomle.field.calendar import YEAR
from argomle.field.grid import Tile
from argomle.field.one_sided import one_sided
from argomle.field.seasons import STORED_ROWS, SeasonalMean
from argomle.field.windows import near
from argomle.gp.status import Status
from argomle.mapping.cellwise.mean import MeanField
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.mapping.cellwise.predict import CellPredictor
from argomle.mapping.cellwise.treatment import treatment_of
from argomle.mapping.sample import Sample
from argomle.model.cells import NONE, SHALLOW
from argomle.model.cellwise import CellwiseModel, Learnt, MeanCurves
from argomle.model.cellwise_file import model_facts, read_stored_mean
from argomle.model.intervals import Intervals
from argomle.model.stored_mean import StoredMean, variances
from argomle.model.terms import all_parameters
from argomle.runner.checkpoints import Result
from argomle.runner.merging import paste_tiles
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.geography import closed_cells, ensure_geography
from argomle.stages.observations import IngestedObservations

_LEAST_SECONDS = 4e-3  # for a cell
_CHEAPER = 20  # a joint mean, or the maps of an update, cost about this many times less than a fit
_DIMS = ("lat", "lon")


def ensure_given(session: Session, observations: IngestedObservations, levels: list[VariableLevel]) -> None:
    """Each level's model and its anomalies."""
    left = [level for level in levels if not level.fit.has(GIVEN)]
    ensure_geography(session, observations, levels, with_land=bool(left))
    session.run("reading the model", "", [Task(level.fit, GIVEN, _read_from_file, (level,)) for level in left])
    if observations.config.mean.method != STORED:
        ensure_means(session, observations, levels)
        return
    tasks = [Task(level.mean, (ANOMALIES, COUNTS), _take_off_stored_mean, (level,)) for level in levels]
    session.run("taking off the mean", "", tasks)


def _read_from_file(level: VariableLevel) -> Result:
    closed = closed_cells(level)
    with level.workspace.fitted() as stored:
        model = CellwiseModel.from_dataset(stored.dataset, [level.channel])
        closed[(closed == 0) & (stored.field(level.channel, "_status") == Status.TOO_SHALLOW)] = SHALLOW
        doubted = ["_phi_log_se", *["_theta_t_log_se"] * level.config.model.time]
        doubt = variance_doubt({suffix: stored.field(level.channel, suffix) for suffix in doubted})
        mean = read_stored_mean(stored, model) if level.config.mean.method == STORED else None
    if mean and level.continues_record:
        mean = _continued(mean, level)
    variables = {
        "values": (("parameter", *_DIMS), np.where(closed == 0, model.parameters, np.nan)),
        "source": (_DIMS, np.where(closed == 0, model.source, NONE).astype(np.int8)),
        "closed": (_DIMS, closed),
        "doubt": (_DIMS, doubt),
    }
    if model.learnt.centres is not None:
        variables["centres"] = ("free", *_DIMS), model.learnt.centres
    if mean and mean.first is not None and mean.error is not None:
        variables["curve"] = ("part", *_DIMS), mean.first
        variables["error"] = ("error_part", *_DIMS), mean.error
    return Result(variables, {"facts": json.dumps(model_facts(level.channel, model.learnt, model.epoch, model.months))})


def _continued(mean: MeanCurves, level: VariableLevel) -> MeanCurves:
    """For the record's next months. The trend goes on, and the errors are stated as those of the earlier maps were."""
    assert mean.first is not None and mean.error is not None
    curve = SeasonalMean.from_array(mean.first)
    is_current = curve.last > np.fmax.reduce(curve.last, axis=None) - YEAR
    curve.last = np.where(is_current, np.fmax(curve.last, level.observed().days.max(initial=0)), curve.last)
    return MeanCurves(curve.to_array(), error=mean.error * level.config.mean.joint)


def read_given(level: VariableLevel) -> CellwiseModel:
    """As the file has it, under the level's settings. It has a mean only if that is to be used."""
    arrays, attributes = level.fit.read(GIVEN)
    facts = json.loads(attributes["facts"])
    learnt = Learnt(intervals=Intervals(**facts["intervals"]) if facts["intervals"] else None)
    if "centres" in arrays:
        learnt = Learnt(arrays["centres"], np.array(facts["prior_spread"]), facts["prior_tightness"], learnt.intervals)
    mean = MeanCurves(arrays["curve"], error=arrays["error"]) if "curve" in arrays else None
    parameters = arrays["values"]
    return CellwiseModel(
        level.config,
        level.channel,
        level.grid,
        parameters,
        arrays["source"],
        learnt,
        level.epoch,
        facts["months"],
        mean,
        scales_errors=level.continues_record and level.config.mean.joint and level.config.model.noise != "known",
    )


def _take_off_stored_mean(level: VariableLevel) -> list[Result]:
    model = read_given(level)
    observed = level.observed()
    assert model.mean is not None and model.mean.first is not None
    anomalies = observed.value - StoredMean(level.grid, model.mean.first).at(observed.lat, observed.lon, observed.days)
    if level.continues_record:
        _fill_from_local_mean(level, observed, anomalies)
    has_mean = np.isfinite(anomalies)
    row, column, _ = level.grid.locate(observed.lat, observed.lon)
    gross = np.abs(anomalies) > level.config.mean.screen_sd * _deviations(model)[row, column]
    gross &= level.config.mean.screen
    spared = one_sided(
        observed.lat, observed.lon, observed.days, anomalies / _deviations(model)[row, column], gross, observed.floats
    )
    gross &= ~spared
    sample = observed._replace(value=anomalies).take(has_mean & ~gross)
    counts = count_windows(level.config, level.grid, sample.retained(), closed_cells(level))
    facts = {"observations": sample.size, "screened": int(gross.sum()), "without_mean": int((~has_mean).sum())}
    facts["spared"] = int(spared.sum())
    return [Result(sample.variables()), Result(counts.variables(), facts | {"months": model.months})]


def _fill_from_local_mean(level: VariableLevel, observed: Sample, anomalies: np.ndarray) -> None:
    """In place, for the observations beyond the grid that its cells use. Gross outliers get no anomaly."""
    lacking = np.flatnonzero(np.isnan(anomalies))
    lacking = lacking[near(observed.lat[lacking], observed.lon[lacking], *level.grid.centres(), level.reach_km)]
    if not len(lacking):
        return
    config = level.config
    local = config.model_copy(update={"mean": config.mean.model_copy(update={"method": "local", "joint": True})})
    mean = MeanField(local, observed, None, level.epoch, stop.check, level.sea())  # `joint` takes a coarse lattice
    residuals, gross, _ = mean.lattice.screened(*observed.take(lacking)[:4])
    anomalies[lacking] = np.where(gross, np.nan, residuals)


def _deviations(model: CellwiseModel) -> np.ndarray:
    """(lat, lon): of a measurement from the mean. A cell that is not mapped gets the largest."""
    assert model.mean is not None and model.mean.error is not None
    names = [parameter.name for parameter in all_parameters(model.settings)]
    field, noise = variances(model.settings, dict(zip(names, model.parameters, strict=True)))
    variance = field + noise + np.fmax.reduce(model.mean.error[:12]) ** 2
    return np.asarray(np.sqrt(np.where(np.isfinite(variance), variance, np.fmax.reduce(variance, axis=None))))


def _wanted(level: VariableLevel, model: CellwiseModel) -> np.ndarray:
    """The cells that have parameters, and a mean or the observations for one."""
    if model.mean and model.mean.first is not None:
        has_mean = np.isfinite(model.mean.first[0])
    else:
        has_mean = level.counts().enough(level.config) | (level.config.mean.method == "none")
    return np.asarray((model.source != NONE) & has_mean)


def given_tiles(level: VariableLevel) -> dict[Tile, float]:
    seconds = np.maximum(level.counts().cost, _LEAST_SECONDS) / (_CHEAPER if level.continues_record else 1)
    return cut(level.grid, np.where(_wanted(level, read_given(level)), seconds, 0))


def joint_mean_tasks(level: VariableLevel) -> dict[Tile, Task]:
    """None but under a joint mean that is estimated from the observations."""
    if not treatment_of(level.config).in_likelihood:
        return {}
    model = _restricted(read_given(level), level)
    return {
        tile: Task(
            level.fit, tile.name, _joint_means, (model.of(tile),), cost / _CHEAPER, partial(level.neighbourhood, tile)
        )
        for tile, cost in given_tiles(level).items()
    }


def _restricted(model: CellwiseModel, level: VariableLevel, wanted: np.ndarray | None = None) -> CellwiseModel:
    wanted = _wanted(level, model) if wanted is None else wanted
    parameters = np.where(wanted, model.parameters, np.nan)
    return dataclasses.replace(
        model, parameters=parameters, source=np.where(wanted, model.source, NONE).astype(np.int8)
    )


def _joint_means(neighbourhood: Neighbourhood, model: CellwiseModel) -> Result:
    """The mean is the ocean's, whatever explains it, so it comes from the model without covariates."""
    curves = np.full((STORED_ROWS, *model.source.shape), np.nan)
    missing = np.full((1, neighbourhood.sample.covariates.shape[1]), np.nan)
    for cell in model.cells():
        neighbourhood.interrupt()
        predictor = CellPredictor(neighbourhood, cell)
        if len(predictor.kriging.model.index) < model.settings.window.min_obs:
            continue
        for kriging, _ in predictor.by_covariates(missing):
            try:
                posterior = kriging.posterior
            except np.linalg.LinAlgError:
                continue
            curves[:, *cell.place] = kriging.model.mean.at_centre(posterior.coefficients, posterior.covariance)["curve"]
    return Result({"curve": (("part", *_DIMS), curves)})


def gather_given(level: VariableLevel) -> Result:
    """What `parameters` keeps of a fit: the parameters of the cells that are mapped, and their joint mean."""
    model = read_given(level)
    wanted = _wanted(level, model)
    variables = {}
    if tasks := joint_mean_tasks(level):
        curves = np.full((STORED_ROWS, *level.grid.shape), np.nan)
        paste_tiles(level.fit.read, tasks, {"curve": curves})
        wanted &= np.isfinite(curves[0])
        variables["curve"] = ("part", *_DIMS), curves
    model = _restricted(model, level, wanted)
    return Result(variables | {"values": (("parameter", *_DIMS), model.parameters), "source": (_DIMS, model.source)})
