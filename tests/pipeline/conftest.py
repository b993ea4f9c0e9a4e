import shutil

import pytest
from pipeline.project import Project, simulated_table


@pytest.fixture(scope="session")
def table():
    return simulated_table()


@pytest.fixture
def project(tmp_path, table):
    return Project(tmp_path / "new", table)


@pytest.fixture(scope="session")
def _finished(tmp_path_factory, table):
    project = Project(tmp_path_factory.mktemp("finished"), table)
    project.do("run")
    return project


@pytest.fixture
def finished(tmp_path, _finished):
    """A finished run, moved to a folder of its own."""
    return Project(shutil.copytree(_finished.folder, tmp_path / "moved"))
