import numpy as np
import pandas as pd
import pytest
from plain import TRUTH, Window, logs

from argomle import InputError, gp

MODEL = gp.Model(noise="arma11")


def with_gaps(ids, gaps, filler):
    return [filler if gap else one for one, gap in zip(ids.tolist(), gaps, strict=True)]


@pytest.mark.parametrize(
    "spell",
    [
        lambda ids, gaps: np.where(gaps, np.nan, ids),
        lambda ids, gaps: np.ma.array(np.where(gaps, 99999, ids), mask=gaps),
        lambda ids, gaps: with_gaps(ids, gaps, None),
        lambda ids, gaps: with_gaps(ids.astype(str), gaps, np.nan),
        lambda ids, gaps: np.where(gaps, b"  ", ids.astype(bytes)),
        lambda ids, gaps: pd.Series(with_gaps(ids, gaps, None), dtype="Int64"),
        lambda ids, gaps: pd.Series(with_gaps(ids.astype(str), gaps, None), dtype="string"),
    ],
)
def test_each_missing_id_is_a_float_of_its_own(spell):
    window = Window(MODEL, years=1)
    gaps = np.arange(40) % 3 == 0
    given, window.floats = spell(window.floats, gaps), np.where(gaps, 100 + np.arange(40), window.floats)
    assert gp.Likelihood(window.x, window.y, None, MODEL, floats=given).value(logs(MODEL)) == pytest.approx(
        window.nll(TRUTH)
    )
    found, expected = (
        gp.predict(window.x, window.y, window.x[:3], TRUTH, MODEL, floats=ids) for ids in (given, window.floats)
    )
    assert found.mean == pytest.approx(expected.mean)


@pytest.mark.parametrize("name", ["coordinates", "values", "blocks", "errors"])
def test_masked_entries_are_refused_but_an_empty_mask_is_not(name):
    window, model = Window(), gp.Model(noise="known")
    data = {"coordinates": window.x, "values": window.y, "blocks": window.blocks, "errors": window.errors}
    data[name] = np.ma.array(data[name])
    assert gp.Likelihood(model=model, **data).value(logs(model)) == window.likelihood(model).value(logs(model))
    data[name][5] = np.ma.masked
    with pytest.raises(InputError, match=f"`{name}` are masked"):
        gp.Likelihood(model=model, **data)


@pytest.mark.parametrize("noise", ["student-t", "cauchy"])
def test_heavy_tailed_likelihoods_do_not_depend_on_the_order_of_rows(noise):
    window = Window(gp.Model(noise=noise))
    window.x[:, 2] = window.x[:, 2] // 30 * 30  # many at one time
    order, z = np.random.default_rng(0).permutation(120), logs(window.model)
    shuffled = gp.Likelihood(window.x[order], window.y[order], window.blocks[order], window.model)
    assert shuffled.value(z) == window.likelihood().value(z)


def test_a_fit_leaves_an_approximated_likelihood_as_it_was():
    likelihood = Window(size=400, years=1).likelihood(vecchia_above=100)
    before = likelihood.value(logs(gp.Model()))
    gp.fit(likelihood)
    likelihood.value(logs(gp.Model()) + 1)
    assert likelihood.value(logs(gp.Model())) == before


def test_a_fit_names_a_nugget_at_its_bound_and_an_idle_second_scale():
    window = Window(gp.Model("matern32"), size=100, years=6, parameters=TRUTH | {"sigma": 1e-3})
    fit = gp.fit(window.likelihood(gp.Model()))
    assert (fit.status, fit.undetermined) == (gp.Status.OK, ("sigma",))
    assert gp.fit(Window(size=100, years=6).likelihood()).undetermined == ()
    smooth = Window(gp.Model("matern32"), size=100, years=6)
    assert gp.fit(smooth.likelihood(gp.Model("two-scale"))).undetermined == ("theta_lon_large",)
