import contextlib
import gc
import os
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

gc.set_threshold(50_000)  # as the command line does
pytest.register_assert_rewrite("cf")


def pytest_collection_finish():
    gc.freeze()  # the libraries are loaded, and hold no garbage


@pytest.fixture(scope="session", autouse=True)
def shoreline_loaded_once():
    """argomle lets go of the real mask after each question, to save memory. Loading it takes over a second."""
    with pytest.MonkeyPatch.context() as patch:
        with contextlib.suppress(ImportError):
            from roaring_landmask import LandmaskProvider, RoaringMask

            load = cache(lambda: RoaringMask.new(LandmaskProvider.Gshhg))

            def new(provider):
                return load() if provider == LandmaskProvider.Gshhg else RoaringMask.new(provider)

            patch.setattr("roaring_landmask.RoaringMask", SimpleNamespace(new=new))
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("ARGOMLE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real Argo data: set ARGOMLE_TEST_DATA to its folder")
    return Path(folder).resolve()
