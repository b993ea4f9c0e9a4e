import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from plain import TRUTH, Window, logs

from argomle import gp
from argomle.gp import compiler, solvers
from argomle.gp.sample import as_points
from argomle.gp.solvers import plain, simd
from argomle.gp.solvers.simd import arrays

MODELS = [gp.Model(), gp.Model("matern52", "known"), gp.Model("two-scale", "arma11"), gp.Model(noise="ar1", time=False)]
HEAVY = [gp.Model("matern32", "student-t"), gp.Model(noise="cauchy")]
VALUES = TRUTH | {"wiggle": 0.3}


def mean_of(window, columns=13):
    basis = np.column_stack(
        [np.ones(len(window.y)), np.sin(window.x @ np.random.default_rng(0).normal(0, 0.004, (3, columns)))]
    )
    wiggle = gp.MeanGroup.shrunk(columns - 1, gp.Parameter("wiggle", "variance", "wiggle"))
    return gp.MeanTerms(basis, [gp.MeanGroup.flat(2), wiggle])


def everything(likelihood, parameters=VALUES):
    z = likelihood.logarithms(parameters)
    mean = [part.ravel() for part in likelihood.mean_posterior(z)] if likelihood.mean else []
    return np.r_[likelihood.value(z), likelihood.gradient(z), likelihood.information(z).ravel(), *mean]


@pytest.mark.parametrize(
    ("model", "joint", "size"),
    [(model, joint, 43) for model in MODELS for joint in (False, True)]
    + [(model, False, 21) for model in HEAVY]
    + [(MODELS[2], True, 300), (MODELS[2], True, 1)],
    ids=str,
)
def test_likelihoods(model, joint, size, monkeypatch):
    window = Window(model, size=size, years=1 if size > 100 else 5)
    window.blocks[:3] = -1
    options = {"mean": mean_of(window) if joint else None, "vecchia_above": 100}
    fast = window.likelihood(**options)
    found = everything(fast)
    assert isinstance(fast._evaluator, simd.Evaluator)
    assert everything(window.likelihood(**options, precision="auto")) == pytest.approx(found, abs=5e-3, rel=1e-4)
    monkeypatch.setattr(arrays, "_MOST_KEPT", 0)
    assert everything(window.likelihood(**options)).tolist() == found.tolist()
    monkeypatch.setattr(solvers, "evaluator", plain.Evaluator)
    assert found == pytest.approx(everything(window.likelihood(**options)), abs=1e-7, rel=1e-7)


@pytest.mark.parametrize("model", MODELS + HEAVY, ids=str)
def test_solving_kriging_and_sweeping(model):
    window, slots = Window(model, size=43, years=1), model._slot_values(logs(model))
    points = as_points(model, window.x, window.y, window.floats, window.errors)
    assert simd.sweep(model, slots, points, 30) == pytest.approx(plain.sweep(model, slots, points, 30), abs=1e-8)
    if not model.heavy_tailed:
        corner = plain.invert_last(model, slots, points, 13)
        for single, tolerance in (False, 1e-9), (True, 1e-4):
            found = simd.invert_last(model, slots, points, 13, single)
            assert found == pytest.approx(corner, abs=tolerance * corner.max())
        targets, noise = window.x[:11] + 9, {"floats": window.floats, "errors": window.errors}
        weights, variance = gp.kriging_weights(model, TRUTH, window.x, targets, **noise)
        assert np.vstack([weights, variance]) == pytest.approx(
            np.vstack(plain.krige(model, slots, points, targets)), abs=1e-8
        )
        single = gp.kriging_weights(model, TRUTH, window.x, targets, **noise, precision="auto")
        assert np.vstack(single) == pytest.approx(np.vstack([weights, variance]), abs=1e-4)
        mean, error = gp.predict(window.x, window.y, targets, TRUTH, model, **noise)
        assert np.r_[window.y @ weights, variance] == pytest.approx(np.r_[mean, error**2], abs=1e-7)


def test_newtons_last_step_ends_near_the_optimum_and_reports_its_own_nll():
    window = Window(MODELS[2], size=400, years=4)
    prior = gp.Prior(
        {name: 1.5 * VALUES[name] for name in (*MODELS[2].free, "wiggle")},
        dict.fromkeys((*MODELS[2].free, "wiggle"), 0.5),
    )
    exact, quick = (window.likelihood(mean=mean_of(window), prior=prior, precision=own) for own in ("double", "auto"))
    best, found = gp.fit(exact), gp.fit(quick)
    z = exact.logarithms(found.parameters)
    assert found.n_eval <= best.n_eval
    assert exact.value(z) - exact.value(exact.logarithms(best.parameters)) < 0.5  # one standard error, along any line
    assert found.nll == pytest.approx(window.likelihood(mean=mean_of(window)).value(z), abs=0.01)


def test_a_copied_likelihood_has_arrays_of_its_own():
    likelihood = Window().likelihood()
    expected = everything(likelihood).tolist()
    copies = [copy.deepcopy(likelihood), pickle.loads(pickle.dumps(likelihood))]
    everything(copies[0], TRUTH | {"phi": 9})
    del likelihood
    assert [everything(other).tolist() for other in copies] == [expected] * 2


FIT = """
import sys, numpy as np
from argomle import gp
random = np.random.default_rng(0)
x = random.uniform(0, 300, (30, 3))
y = np.sin(x[:, 0] / 50) + random.normal(0, 0.3, 30)
constant = gp.MeanTerms(np.ones((30, 1)), [gp.MeanGroup.flat(1)])
for model, mean in (gp.Model(noise="cauchy"), None), (gp.Model(), constant):
    fit = gp.fit(gp.Likelihood(x, y, model=model, mean=mean), starts=1)
    print(f"{fit.nll:.4f}", gp.predict(x, y, x[:1], fit.parameters, model).mean.round(4))
print("numba" in sys.modules)
"""


def run(**environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run([sys.executable, "-c", FIT], env=environment, capture_output=True, text=True, check=True)


def test_a_second_process_needs_no_numba_and_a_broken_numba_costs_only_time(tmp_path):
    expected = run().stdout
    assert expected.endswith("False\n")
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs another NumPy')")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    warm = run(PYTHONPATH=path)
    assert (warm.stdout, warm.stderr) == (expected, "")

    # Damaged files are not run, so this has to compile, and cannot.
    damaged = tmp_path / "argomle" / compiler.CACHE.name
    damaged.mkdir(parents=True)
    for file in compiler.CACHE.glob("*.o"):
        (damaged / file.name).write_bytes(file.read_bytes()[:-100])
    cold = run(PYTHONPATH=path, NUMBA_CACHE_DIR=tmp_path)
    assert cold.stdout == expected
    assert (cold.stderr.count("could not compile"), "Numba needs another NumPy" in cold.stderr) == (1, True)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("trouble", ["none", "large values", "far origin", "repeated points", "no nugget", "outlier"])
def test_single_precision_keeps_its_accuracy_or_gives_way_to_double(trouble, joint):
    model, parameters = gp.Model("matern52"), VALUES
    if trouble in ("repeated points", "no nugget"):
        parameters = (
            VALUES | {"sigma": 0.003} | ({"theta_lat": 5e3, "theta_lon": 5e3} if trouble == "no nugget" else {})
        )
    window = Window(model, size=150, parameters=parameters)
    if trouble == "repeated points":
        window.x[1::5], window.y[1::5] = window.x[::5], window.y[::5] + 0.004
    elif trouble == "large values":
        window.y, parameters = window.y * 1e19, VALUES | {"phi": 1.3e38, "wiggle": 3e37, "sigma": 4e18}
    elif trouble == "far origin":
        window.x += 1e8
    elif trouble == "outlier":
        window.y[7] = 9999
    quick, careful = (
        window.likelihood(mean=mean_of(window) if joint else None, precision=p) for p in ("auto", "double")
    )
    found, expected = everything(quick, parameters), everything(careful, parameters)
    own = 1 + len(quick.free) * (1 + len(quick.free))  # the nll and its derivatives; the mean's posterior follows
    assert found[:own] == pytest.approx(expected[:own], abs=2e-3, rel=1e-5)
    assert found[own:] == pytest.approx(expected[own:], abs=2e-3, rel=1e-4)
    assert found[0] == pytest.approx(expected[0], abs=2e-3)
    assert (found[0] == expected[0]) == (trouble in ("repeated points", "no nugget", "outlier"))
    fits = gp.fit(quick), gp.fit(careful)
    assert (fits[0].status, fits[0].nll) == (fits[1].status, pytest.approx(fits[1].nll, abs=0.01))
