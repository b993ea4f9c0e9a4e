"""What docs/series.md and docs/integrals.md show and promise."""

import doctest
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["series.md", "integrals.md"])
def test_the_examples_print_what_the_manual_shows(page):
    outcome = doctest.testfile(str(DOCS / page), module_relative=False, encoding="utf-8")
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_only_ode_models_need_sympy():
    script = """
import sys
sys.modules["sympy"] = None
from argomle import series
series.Relaxation().predict([1] * 8, [0, 1])
series.ODE({"x": 0}, ["k"], [1])
"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "InputError: ODE models need SymPy" in error


def test_the_main_job_does_not_import_the_series_package():
    script = "import sys, argomle.cli, argomle.stages.climatology; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"argomle.series", "sympy"} & set(loaded)
