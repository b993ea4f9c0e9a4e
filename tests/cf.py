"""The IOOS compliance checker's verdict on a product."""

import copy
import tempfile
import warnings
from functools import cache
from pathlib import Path

import pytest
from compliance_checker.cf import util
from compliance_checker.runner import CheckSuite, ComplianceChecker

# The checker searches the whole file for these again at each variable, which is nine tenths of its time.
SEARCHES = [
    "coordinate_dimension_matrix",
    "get_auxiliary_coordinate_variables",
    "get_axis_variables",
    "get_climatology_variable",
    "get_coordinate_variables",
    "get_geophysical_variables",
    "get_latitude_variables",
    "get_longitude_variables",
    "get_time_variable",
    "get_time_variables",
    "get_z_variables",
]


def remembering(search):
    """Each caller gets a copy, which it may change."""
    once = cache(search)
    return lambda dataset: copy.copy(once(dataset))


def assert_follows_cf(path, criteria="normal"):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The ioos_sos checker")
        CheckSuite.load_all_available_checkers()
        for name in SEARCHES:
            if hasattr(util, name):
                patch.setattr(util, name, remembering(getattr(util, name)))
        report = Path(folder, "report.txt")
        passed, crashed = ComplianceChecker.run_checker(
            str(path), ["cf:1.11"], 0, criteria, output_filename=str(report)
        )
        assert passed and not crashed, report.read_text()
