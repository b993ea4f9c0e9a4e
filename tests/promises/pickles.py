"""Fitted mappers that a release has pickled. Today's code maps the same with them, or says how to convert them."""

import pickle
import re

from promises.agreement import compare
from promises.folders import write_covariate

import argomle

GRID = {"lat": [20, 22], "lon": [-42, -39]}
TIMES = ["2016-02", "2016-08"]
ESTIMATORS = ("classic", "joint")


def results(mapper):
    """By the product that each is like."""
    return {
        "climatology.nc": mapper.climatology,
        "maps.nc": mapper.map(TIMES),
        "predictions": mapper.predict([20.3, 21.2], -40.7, "2016-03-01"),
    }


def make(commit, folder):
    table = argomle.simulate_profiles(floats=10, years=(2015, 2016), lat=(18, 24), lon=(-44, -38))
    write_covariate(folder / "sla.nc")
    covariates = [{"path": str(folder / "sla.nc"), "variable": "sla"}]
    for estimator in ESTIMATORS:
        mean = {"covariates": covariates} if estimator == "joint" else {}
        mapper = argomle.Mapper(estimator=estimator, grid=GRID, mean=mean, run={"workers": 1})
        mapper.fit(table, "temp", level=300)
        (folder / f"{estimator}.pickle").write_bytes(pickle.dumps(mapper))
        (folder / f"{estimator}-results.pickle").write_bytes(pickle.dumps(results(mapper)))


def faults(pickled, expected):
    try:
        today = results(pickle.loads(pickled))
    except argomle.ArgomleError as error:
        says_how = re.search(r"convert|\bsave\b", str(error), re.IGNORECASE)
        return [] if says_how else [f"it is refused, with no way to convert it: {error}"]
    except Exception as error:
        return [f"it ends in a traceback: {error!r}"]
    return [f"{name}: {text}" for name, was in expected.items() for text in compare(name, was, today[name], True)]


def check(commit, folder, exact):
    for estimator in ESTIMATORS:
        expected = pickle.loads((folder / f"{estimator}-results.pickle").read_bytes())
        yield f"a pickled {estimator} Mapper", faults((folder / f"{estimator}.pickle").read_bytes(), expected)
