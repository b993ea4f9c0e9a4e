"""Learning the prior and the intervals of each level, from windows on a coarse lattice."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from argomle.estimators.cellwise.fitting import lattice
from argomle.estimators.cellwise.fitting.calibration import calibrate
from argomle.estimators.cellwise.fitting.prior import Evidence, first_guess, learn, tightness
from argomle.estimators.cellwise.level import NODES, VariableLevel
from argomle.field.windows import Places
from argomle.mapping.cellwise.neighbourhood import Neighbourhood
from argomle.model.cellwise import Learnt
from argomle.model.drift import shares_to_try
from argomle.model.intervals import Intervals
from argomle.model.prior import RelativePrior
from argomle.model.terms import free_parameters
from argomle.runner.checkpoints import Result
from argomle.runner.session import Session
from argomle.runner.tasks import Task

_FIRST = "first-prior"
_PRIOR = "prior"
_INTERVALS = "intervals"
_NODES_IN_TASK = 6
_APART = 1.5  # window radii
_ERRORS_WANTED = 10_000  # to calibrate on


class Nodes(NamedTuple):
    lat: np.ndarray
    lon: np.ndarray
    spacing: float  # km
    seconds: float  # for one fit
    folds: int

    @classmethod
    def of(cls, level: VariableLevel) -> "Nodes":
        arrays, facts = level.mean.read(NODES)
        lat, lon = (arrays.get(name, np.empty(0)) for name in ("lat", "lon"))
        return cls(
            lat, lon, float(facts["spacing"]), float(facts["seconds"]), cls.folds_for(int(facts["observations"]))
        )

    def parts(self) -> list[np.ndarray]:
        """Runs of nodes that lie together."""
        box = self.lat // 20 * 100 + self.lon % 360 // 30
        members = [np.flatnonzero(box == number) for number in np.unique(box)]
        return [part for nodes in members for part in np.array_split(nodes, -(-len(nodes) // _NODES_IN_TASK))]

    @staticmethod
    def folds_for(observations: int) -> int:
        """How many of its fifths of the floats each node withholds in turn."""
        return min(5, math.ceil(5 * _ERRORS_WANTED / max(observations, 1)))


def _has_prior(level: VariableLevel) -> bool:
    return level.config.model.prior and bool(free_parameters(level.config))


def ensure_learnt(session: Session, levels: list[VariableLevel]) -> None:
    """The prior takes two rounds, since a window's quadratic holds only near where it was fitted."""
    left = [level for level in levels if _has_prior(level) and not level.learnt.has(_PRIOR)]
    _learn(session, left, "learning the prior", _FIRST, None, _gather_evidence, _join_prior)
    _learn(session, left, "refining the prior", _PRIOR, _FIRST, _gather_evidence, _join_prior)
    if session.config.model.calibrate:
        _learn(session, levels, "calibrating the intervals", _INTERVALS, _PRIOR, _withhold_floats, _join_intervals)
    for level, name in itertools.product(levels, (_FIRST, _PRIOR, _INTERVALS)):
        level.learnt.remove_parts(f"{name}-*")


def read_learnt(level: VariableLevel) -> Learnt:
    learnt = Learnt()
    if _has_prior(level):
        arrays = level.learnt.read(_PRIOR).arrays
        learnt = Learnt(arrays["centres"], arrays["spread"], arrays["tightness"].item())
    if level.config.model.calibrate:
        learnt = learnt._replace(intervals=Intervals(*level.learnt.read(_INTERVALS).arrays["intervals"].tolist()))
    return learnt


def _learn(
    session: Session,
    levels: list[VariableLevel],
    step: str,
    name: str,
    prior: str | None,
    at_nodes: Callable[..., Result],
    join: Callable[..., Result],
) -> None:
    """Fit each level's nodes under `prior`, a few at a time, and join the parts into the checkpoint `name`."""
    tasks = []
    joins = []
    for level in levels:
        if not level.learnt.has(name):
            nodes = Nodes.of(level)
            priors = _node_priors(level, len(nodes.lat), prior)
            parts = nodes.parts()
            for part in parts:
                arguments = nodes, {int(node): priors[node] for node in part}
                cost = nodes.seconds * len(part) * (nodes.folds if name == _INTERVALS else 1)
                load = partial(level.neighbourhood_of, nodes.lat[part], nodes.lon[part])
                tasks.append(Task(level.learnt, f"{name}-{part[0]}", at_nodes, arguments, cost, load))
            joins.append(Task(level.learnt, name, join, (level, name, [f"{name}-{part[0]}" for part in parts])))
    session.run(step, "parts", tasks, uses_engine=True)
    session.run(f"finishing {step}", "", joins)


def _node_priors(level: VariableLevel, count: int, name: str | None) -> list[RelativePrior | None]:
    guess = first_guess(level.config)
    if not _has_prior(level) or not count or name is None:
        return [guess if _has_prior(level) else None] * count
    arrays = level.learnt.read(name).arrays
    held = arrays["spread"], arrays["tightness"].item() if name == _PRIOR else 1.0
    return [RelativePrior(guess.parameters, centre, *held) for centre in arrays["node_centres"]]


def _gather_evidence(neighbourhood: Neighbourhood, nodes: Nodes, priors: dict[int, RelativePrior]) -> Result:
    from argomle.estimators.cellwise.fitting.learning import examine

    examined = [examine(neighbourhood, nodes.lat[node], nodes.lon[node], prior) for node, prior in priors.items()]
    columns = {name: np.array([window[name] for window in examined], float) for name in examined[0]}
    return Result({name: (("node", "parameter", "parameter")[: v.ndim], v) for name, v in columns.items()})


def _join_prior(level: VariableLevel, name: str, parts: list[str]) -> Result:
    guess = first_guess(level.config)
    nodes = Nodes.of(level)
    sea = level.sea()
    centres = np.empty((0, len(guess.centre)))
    overall = guess.centre
    spread = guess.spread
    kurtosis = np.empty(0)
    if parts:
        stored = [level.learnt.read(part).arrays for part in parts]
        order = np.argsort(np.concatenate(nodes.parts()))
        examined = {key: np.concatenate([arrays[key] for arrays in stored])[order] for key in stored[0]}
        nearness, km = lattice.nearness(nodes.lat, nodes.lon, sea)
        kurtosis = examined["kurtosis"]
        evidence = Evidence(examined["information"], examined["pull"])
        centres, overall, spread = learn(guess, evidence, nearness, km > _APART * examined["radius"][:, None])
    variables = {"node_centres": (("node", "parameter"), centres), "spread": (("parameter",), spread)}
    variables["tightness"] = ("one",), np.array([tightness(kurtosis[kurtosis > 0])])
    if name == _PRIOR:
        lat, lon = level.grid.centres()
        on_grid = lattice.spread_out(*nodes[:3], centres, overall, Places(lat.ravel(), lon.ravel()), sea)
        variables["centres"] = ("parameter", "lat", "lon"), on_grid.reshape(-1, *lat.shape)
    return Result(variables)


def _withhold_floats(neighbourhood: Neighbourhood, nodes: Nodes, priors: dict[int, RelativePrior | None]) -> Result:
    from argomle.estimators.cellwise.fitting.learning import errors_of_unseen_floats

    errors = [
        errors_of_unseen_floats(neighbourhood, nodes.lat[node], nodes.lon[node], prior, (node + turn) % 5)
        for node, prior in priors.items()
        for turn in range(nodes.folds)
    ]
    return Result({"error": (("share", "part", "row"), np.concatenate(errors, axis=-1))})


def _join_intervals(level: VariableLevel, _: str, parts: list[str]) -> Result:
    none = np.empty((len(shares_to_try(level.config.model.build())), 4, 0))
    stored = [level.learnt.read(part).arrays.get("error", none) for part in parts]
    # The parts that an earlier release has left lack the floats' ids.
    stored = [np.pad(part, ((0, 0), (0, 4 - part.shape[1]), (0, 0)), constant_values=-1) for part in stored]
    errors = np.concatenate([none, *stored], axis=-1)
    errors = errors[..., np.isfinite(errors).all(axis=(0, 1))]
    residuals, variances, local_variances, floats = errors.swapaxes(0, 1)
    intervals = calibrate(residuals, variances, local_variances[0], floats[0])
    return Result({"intervals": (("part",), np.array(intervals))})
