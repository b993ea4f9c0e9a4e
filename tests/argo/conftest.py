import itertools

import pandas as pd
import pytest
import xarray as xr
from argo.samples import LEVELS, plain

from argomle.cluster.backend import Serial
from argomle.config import load_config
from argomle.stages.ingest import ingest


def reader(folder):
    """A function from paths, a text, bytes, a DataFrame or a Dataset to observations, with the report attached."""
    numbers = itertools.count()

    def read(source, **settings):
        data = source if isinstance(source, pd.DataFrame | xr.Dataset) else None
        if isinstance(source, str | bytes):
            path = folder / f"given{next(numbers)}.csv"
            path.write_bytes(source.encode() if isinstance(source, str) else source)
            source = path
        given = {"paths": source if data is None else [], "levels": LEVELS} | settings
        target = folder / "out" / "observations.nc"
        config = load_config({"input": given, "output": target.parent})
        report = ingest(config, Serial(), target, target.parent / "spool", lambda done, total: None, data)
        return xr.load_dataset(target).assign_attrs(report=report)

    return read


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.fixture(scope="session")
def shared_read(tmp_path_factory):
    return reader(tmp_path_factory.mktemp("shared"))


@pytest.fixture(scope="session")
def clean(shared_read):
    """What every form of the sample profiles should give."""
    return shared_read(plain(), variables=["temp", "psal"])
