import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("ARGOMLE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real Argo data: set ARGOMLE_TEST_DATA to its folder")
    return Path(folder).resolve()
