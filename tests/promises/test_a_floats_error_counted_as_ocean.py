"""The parameters that the joint estimator maps with, against values worked out from their definition."""

import numpy as np
import pytest

from argomle import gp
from argomle.model.drift import counted_as_ocean

KERNEL = {"phi": 0.3, "theta_lat": 200.0, "theta_lon": 300.0, "theta_t": 40.0}
FITTED = KERNEL | {"sigma_ar": 1.0, "tau": 50.0, "sigma": 0.1}
ARMA = gp.Model(noise="arma11")


@pytest.mark.parametrize(
    ("share", "changed"),
    [
        (0.0, {}),
        # 0.45 of the new 0.75 has ranges of 0.1 and 0.6 times the old: geometric means give 0.1^0.6 and 0.6^0.6.
        (0.45, {"phi": 0.75, "theta_lat": 50.238, "theta_lon": 75.357, "theta_t": 29.441, "tau": 30.782}),
        (0.85, {"phi": 1.15, "theta_lat": 36.467, "theta_lon": 54.700, "theta_t": 27.421, "tau": 20.0}),
    ],
)
def test_the_share_moves_into_the_field_and_shortens_its_ranges(share, changed):
    expected = FITTED | changed | {"sigma_ar": np.sqrt(1 - share)}
    assert counted_as_ocean(ARMA, FITTED, share) == pytest.approx(expected, rel=5e-5)


@pytest.mark.parametrize("time", [True, False])
@pytest.mark.parametrize("noise", ["ar1", "arma11"])
def test_a_new_measurements_variance_stays_as_it_was(noise, time):
    model = gp.Model(noise=noise, time=time)
    fitted = {name: FITTED[name] for name in model.free}
    mapped = counted_as_ocean(model, fitted, 0.45)
    assert mapped.keys() == fitted.keys()
    assert mapped["phi"] > fitted["phi"]
    before, after = (model.field_variance(each) + model.noise_variance(each) for each in (fitted, mapped))
    assert after == pytest.approx(before, rel=1e-12)


def test_arrays_of_cells_are_taken_one_by_one_and_left_unchanged():
    cells = {name: np.array([value, 2 * value, np.nan]) for name, value in FITTED.items()}
    mapped = counted_as_ocean(ARMA, cells, 0.85)
    doubled = counted_as_ocean(ARMA, {name: 2 * value for name, value in FITTED.items()}, 0.85)
    for name, values in mapped.items():
        np.testing.assert_allclose(values[1:], [doubled[name], np.nan])
        assert cells[name][0] == FITTED[name]
