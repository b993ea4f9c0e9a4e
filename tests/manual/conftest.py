import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def as_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True)
def as_on_one_core(monkeypatch):
    """The examples use every core, and starting a process on each costs more than their work."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
