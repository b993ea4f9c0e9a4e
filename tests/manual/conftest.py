import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def as_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    pyplot.close("all")
