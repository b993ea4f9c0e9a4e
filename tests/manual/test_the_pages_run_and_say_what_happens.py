"""The Python in the tutorial and in docs/python.md, run as a reader would paste it."""

import numpy as np
import pytest
from manual.pages import DOCS, run_page


def test_the_tutorial_draws_its_pictures_and_its_claims_hold():
    names, figures = run_page("tutorial.md", grid_step=4)
    assert set(figures) == set(DOCS.glob("images/tutorial-*.png"))
    withheld = names["scores"].query("scheme == 'folds'").set_index("model")
    assert withheld.rmse.idxmin() == "fitted"
    assert withheld.coverage_95["fitted"] == pytest.approx(0.95, abs=0.03)
    assert withheld.coverage_68["fitted"] == pytest.approx(0.68, abs=0.06)
    assert (abs(names["totals"].heat_content_trend) < 4 * names["totals"].heat_content_trend_se).all()
    assert names["derived"].transport.mean() < 0
    mooring = names["mooring"]
    assert (mooring.upper - mooring.predicted > 1.5 * mooring.error).all()


def test_the_python_page_recovers_its_known_field():
    names = run_page("python.md")[0]
    section = names["section"]
    truth = 12 + np.sin(3 * section.lat) * np.cos(2 * section.lon)
    assert (abs(section.predicted - truth) < 3 * section.error).all()
    assert (names["climatology"].temp_status <= 1).all()
    assert names["mean"] == pytest.approx(np.sin(3 * 43) * np.cos(2 * -22), abs=3 * names["error"][0])
