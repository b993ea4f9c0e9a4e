"""scripts/check-release is only worth its minutes if its comparisons can fail."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from promises.agreement import compare, differences
from promises.interface import breaks, describe_object
from promises.pickles import faults

from argomle import InputError


def climatology(folder, **changes):
    fields = {"temp_phi": 2.0, "temp_phi_log_se": 0.1, "temp_nll": 300.0, "temp_n_obs": 90, "temp_status": 0} | changes
    folder.mkdir()
    data = {name: ("lat", np.full(3, value)) for name, value in fields.items() if value is not None}
    xr.Dataset(data, {"lat": [1, 2, 3]}).to_netcdf(folder / "climatology.nc")
    return folder


@pytest.mark.parametrize(
    ("changes", "exactly", "nearly"),
    [
        ({"temp_new": 1.0}, True, True),
        ({"temp_phi": 2.01, "temp_nll": 300.001}, False, True),
        ({"temp_phi": 2.2}, False, False),
        ({"temp_phi": np.nan}, False, False),
        ({"temp_nll": 300.1}, False, False),
        ({"temp_n_obs": 91}, False, False),
        ({"temp_status": 1}, False, False),
        ({"temp_nll": None}, False, False),
    ],
)
def test_numbers_may_move_only_within_the_fits_tolerance(tmp_path, changes, exactly, nearly):
    old, new = climatology(tmp_path / "old"), climatology(tmp_path / "new", **changes)
    assert [not differences(old, new, exact) for exact in (True, False)] == [exactly, nearly]


@pytest.mark.parametrize(
    ("today", "fault"),
    [
        (lambda lat, lon=0, depth=1, *, more=2, metric="km": 0, None),
        (lambda latitude, lon=0, *, metric="km": 0, "lat is gone"),
        (lambda lat, depth=1, lon=0, *, metric="km": 0, "lon has moved"),
        (lambda lat, lon=0, *, metric="degrees": 0, "default of metric"),
        (lambda lat, lon=0, *, metric="km", depth: 0, "depth has no default"),
    ],
)
def test_arguments_may_be_added_but_not_changed(today, fault):
    release = describe_object("f", lambda lat, lon=0, *, metric="km": 0)
    found = " ".join(breaks(release, describe_object("f", today)))
    assert fault in found if fault else not found


def integrals(channels, mean=5.0, error=1.0):
    keys = json.dumps({f"temp-{level}": "key" for level in range(channels)})
    fields = {"temp_mean": ("time", [mean] * 3), "temp_mean_error": ("time", [error] * 3)}
    return xr.Dataset(fields, {"member": np.arange(100)}, {"argomle_keys": keys})


@pytest.mark.parametrize(
    ("channels", "changes", "agrees"),
    [
        (1, {"error": 1.01}, False),
        (2, {"error": 1.15}, True),
        (2, {"error": 1.6}, False),
        (2, {"error": np.nan}, False),
        (2, {"mean": 5.01}, False),
    ],
)
def test_only_errors_of_several_channels_may_come_from_another_draw(channels, changes, agrees):
    wrong = list(compare("integrals.nc", integrals(channels), integrals(channels, **changes), exact=True))
    assert (not wrong) == agrees


@pytest.mark.parametrize(
    ("error", "passes"),
    [
        (InputError("Convert it with the release that made it."), True),
        (InputError("It is old."), False),
        (ModuleNotFoundError("argomle.stages.save"), False),
    ],
)
def test_a_pickle_that_does_not_open_must_say_how_to_convert_it(monkeypatch, error, passes):
    def refuse(_):
        raise error

    monkeypatch.setattr(pickle, "loads", refuse)
    assert (not faults(b"", {})) == passes
