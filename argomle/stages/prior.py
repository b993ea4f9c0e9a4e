"""Learning the prior and the intervals of each level, from windows on a coarse lattice."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from argomle.field.windows import Places
from argomle.mapping import lattice
from argomle.mapping.cell_model import CellModel
from argomle.mapping.intervals import Intervals, calibrate
from argomle.mapping.neighbourhood import Neighbourhood
from argomle.mapping.parameters import Cell, Learnt
from argomle.mapping.prior import Evidence, RelativePrior, first_guess, learn
from argomle.mapping.terms import free_parameters
from argomle.runner.checkpoints import Result
from argomle.runner.compiling import compile_once
from argomle.runner.session import Session
from argomle.runner.tasks import Task
from argomle.stages.levels import NODES, VariableLevel

_PRIOR, _INTERVALS = "prior", "intervals"
_NODES_IN_TASK = 6
_SCORED_WITHIN = 0.6  # of the window's radius: a cell, too, predicts only near its centre
_APART = 1.5  # window radii


def ensure_learnt(session: Session, levels: list[VariableLevel]) -> None:
    model = session.config.model
    if model.prior and levels and free_parameters(levels[0].config):
        _learn(session, levels, "learning the prior", _PRIOR, _gather_evidence, _join_prior)
    if model.calibrate:
        _learn(session, levels, "calibrating the intervals", _INTERVALS, _leave_floats_out, _join_intervals)


def read_learnt(level: VariableLevel) -> Learnt:
    learnt, model = Learnt(), level.config.model
    if model.prior and free_parameters(level.config):
        arrays = level.learnt.read(_PRIOR).arrays
        learnt = learnt._replace(centres=arrays["centres"], spread=arrays["spread"])
    if model.calibrate:
        learnt = learnt._replace(intervals=Intervals(*level.learnt.read(_INTERVALS).arrays["intervals"].tolist()))
    return learnt


def _learn(
    session: Session,
    levels: list[VariableLevel],
    step: str,
    name: str,
    at_nodes: Callable[..., Result],
    join: Callable[..., Result],
) -> None:
    """Work on each level's nodes a few at a time, join the parts into the checkpoint `name`, and remove them."""
    tasks, joins = [], []
    for level in levels:
        if not level.learnt.has(name):
            lat, lon, cost = _nodes(level)
            priors, parts = _node_priors(level, len(lat), name), _parts(lon, lat)
            for part in parts:
                arguments = lat[part], lon[part], [priors[node] for node in part]
                load = partial(level.neighbourhood_of, lat[part], lon[part])
                tasks.append(Task(level.learnt, f"{name}-{part[0]}", at_nodes, arguments, cost * len(part), load))
            joins.append(Task(level.learnt, name, join, (level, [f"{name}-{part[0]}" for part in parts])))
    session.run(step, "parts", tasks, prepare=compile_once)
    session.run(f"finishing {step}", "", joins)
    for task in tasks:
        task.store.remove(*task.names)


def _nodes(level: VariableLevel) -> tuple[np.ndarray, np.ndarray, float]:
    arrays, attributes = level.mean.read(NODES)
    return arrays.get("lat", np.empty(0)), arrays.get("lon", np.empty(0)), float(attributes["seconds"])


def _parts(lon: np.ndarray, lat: np.ndarray) -> list[np.ndarray]:
    """Runs of nodes that lie together."""
    box = lat // 20 * 100 + lon % 360 // 30
    members = [np.flatnonzero(box == number) for number in np.unique(box)]
    return [part for own in members for part in np.array_split(own, -(-len(own) // _NODES_IN_TASK))]


def _node_priors(level: VariableLevel, count: int, name: str) -> list[RelativePrior | None]:
    guess = first_guess(level.config)
    if not level.config.model.prior or not guess.parameters or not count:
        return [None] * count
    if name == _PRIOR:
        return [guess] * count
    arrays = level.learnt.read(_PRIOR).arrays
    return [RelativePrior(guess.parameters, centre, arrays["spread"]) for centre in arrays["node_centres"]]


def _fit_nodes(around: Neighbourhood, lat: np.ndarray, lon: np.ndarray, priors: list[Any]) -> list[tuple[Any, ...]]:
    """The place, model and fit of each node that has enough data and can be fitted."""
    found = []
    for node, prior in enumerate(priors):
        around.interrupt()
        model = CellModel(around, lat[node], lon[node])
        if len(model.index) >= around.config.window.min_obs:
            with contextlib.suppress(ArithmeticError, ValueError):
                found.append((node, model, model.fit(prior)[0]))
    return found


def _gather_evidence(around: Neighbourhood, lat: np.ndarray, lon: np.ndarray, priors: list[RelativePrior]) -> Result:
    """A node that cannot be fitted says nothing."""
    count = len(priors[0].parameters)
    information, pull, radius = np.zeros((len(lat), count, count)), np.zeros((len(lat), count)), np.zeros(len(lat))
    for node, model, fit in _fit_nodes(around, lat, lon, priors):
        evidence = Evidence.of(fit, priors[node], model.variance)
        if np.isfinite(evidence.pull).all():
            (information[node], pull[node]), radius[node] = evidence, model.window.radius_km
    dims = ("node", "parameter", "parameter")
    return Result({"information": (dims, information), "pull": (dims[:2], pull), "radius": (dims[:1], radius)})


def _join_prior(level: VariableLevel, names: list[str]) -> Result:
    guess, (lat, lon, _), sea = first_guess(level.config), _nodes(level), level.sea()
    centres, overall, spread = np.empty((0, len(guess.centre))), guess.centre, guess.spread
    if names:
        parts, order = [level.learnt.read(name).arrays for name in names], np.argsort(np.concatenate(_parts(lon, lat)))
        information, pull, radius = (
            np.concatenate([p[key] for p in parts])[order] for key in ("information", "pull", "radius")
        )
        nearness, km = lattice.nearness(lat, lon, sea)
        centres, overall, spread = learn(guess, Evidence(information, pull), nearness, km > _APART * radius[:, None])
    spacing, cells = float(level.mean.read(NODES).attributes["spacing"]), Places(*map(np.ravel, level.grid.centres()))
    on_grid = lattice.spread_out(lat, lon, spacing, centres, overall, cells, sea).reshape(-1, *level.grid.shape)
    return Result(
        {
            "centres": (("parameter", "lat", "lon"), on_grid),
            "node_centres": (("node", "parameter"), centres),
            "spread": (("parameter",), spread),
        }
    )


def _leave_floats_out(around: Neighbourhood, lat: np.ndarray, lon: np.ndarray, priors: list[Any]) -> Result:
    """The standardised errors with which the training floats near each node are predicted from the other floats."""
    from argomle.mapping.validate import Trial, standardised

    errors = [np.empty(0)]
    for node, model, fit in _fit_nodes(around, lat, lon, priors):
        centre, scored = (lat[node], lon[node]), np.zeros(around.sample.size, bool)
        km = around.places.distances(model.index, *centre, np.inf)
        scored[model.index[km <= _SCORED_WITHIN * around.config.window.radius_km]] = True
        cell = Cell((0, 0), 0, *centre, fit.parameters, priors[node])
        errors.append(Trial(around, *centre, scored, ("lofo",)).fitted(cell, standardised)[0, 0])
    return Result({"error": (("row",), np.concatenate(errors))})


def _join_intervals(level: VariableLevel, names: list[str]) -> Result:
    errors = np.concatenate([[], *(level.learnt.read(name).arrays.get("error", []) for name in names)])
    return Result({"intervals": (("part",), np.array(calibrate(errors[np.isfinite(errors)])))})
