import gsw
import numpy as np
import pytest

import argomle
from argomle.argo.simulate import PRESSURES, Ocean, Scenario, drift
from argomle.field.calendar import to_days
from argomle.stages.truth import simulated_maps

SMALL = {"floats": 3, "years": (2015, 2016)}


def test_floats_find_stable_liquid_columns_all_over_the_globe():
    for life in drift(Scenario(80, (2016, 2016), (-85, 90), (-180, 180), layered=True)):
        sa = gsw.SA_from_SP(life.psal, PRESSURES, life.lon[:, None], life.lat[:, None])
        ct = gsw.CT_from_t(sa, life.temp, PRESSURES)
        assert gsw.Nsquared(sa, ct, PRESSURES, axis=1)[0].min() > -1e-10
        assert (ct > gsw.CT_freezing(sa, PRESSURES, 0)).all()
        assert 31 < life.psal.min() < life.psal.max() < 38


def test_the_reference_level_is_that_of_the_plain_ocean():
    plain, layered = (argomle.simulate_profiles(**SMALL, layered=flag).query("pres == 10") for flag in (False, True))
    np.testing.assert_array_equal(plain.lat, layered.lat)
    np.testing.assert_allclose(plain.temp, layered.temp, atol=1e-8)


def test_it_has_a_winter_mixed_layer_a_salinity_minimum_and_surfaces_that_heave():
    pres = np.arange(10.0, 2000, 10)
    days = to_days(["2016-02-20", "2016-08-20"])
    maps = simulated_maps(Ocean(layered=True), days, pres, np.array([28.0]), np.arange(-70.0, -20))
    temp, psal = maps["temp"][:, :, 0], maps["psal"][:, :, 0]
    winter, summer = pres[(temp < temp[:, :1] - 0.2).argmax(axis=1)].mean(axis=1)
    assert winter > 1.8 * summer
    assert (abs(pres[psal.argmin(axis=1)] - 1150) < 400).all()
    assert np.corrcoef(temp[0, pres == 400], temp[0, pres == 600])[0, 1] > 0.8
    assert abs(np.corrcoef(temp[0, pres == 10], temp[0, pres == 600])[0, 1]) < 0.6


def test_floats_scatter_about_the_truth():
    lives = list(drift(Scenario(10, (2016, 2016), layered=True)))
    ocean = Ocean(layered=True)
    misses = np.concatenate([life.temp - ocean.truth(life.lat, life.lon, life.days, PRESSURES)[0] for life in lives])
    assert (abs(misses.mean(axis=0)) < 4 * misses.std(axis=0) / np.sqrt(len(misses))).all()
    assert 0.05 < misses[:, PRESSURES == 400].std() < 0.3


def test_only_the_chosen_floats_drift():
    sound = argomle.simulate_profiles(**SMALL)
    longest = sound.float_id.mode()[0]
    faults = {longest: {"per_year": 0.02, "offset": 0.1, "from_cycle": 5}}
    error = argomle.simulate_profiles(**SMALL, salinity_drift=faults).psal - sound.psal
    drifting = (sound.float_id == longest) & (sound.cycle >= 5)
    np.testing.assert_allclose(error, drifting * (0.1 + 0.02 * (sound.cycle - 5) * 10 / 365.2425), atol=1e-12)
    for wrong, message in (({12: 0.1}, "no float 12"), ({longest: {"rate": 1}}, "per_year, offset")):
        with pytest.raises(argomle.InputError, match=message):
            argomle.simulate_profiles(**SMALL, salinity_drift=wrong)
