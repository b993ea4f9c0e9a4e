"""What a process inherits on a cluster: another job's variables, a lone rank, a false terminal, a Cray's modules."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from argomle.cluster import batch, cray
from argomle.cluster.doctor import Plan, hosts
from argomle.cluster.doctor.findings import Ranks
from argomle.cluster.launch import uses_mpi
from argomle.cluster.presets import SLURM
from argomle.stages.submit import write_job

MPIEXEC = os.environ.get("MPIEXEC", shutil.which("mpiexec", path=Path(sys.executable).parent))
OF_THE_SHELL = {"PMI_FD": "9", "PMI_RANK": "0", "PMI_SIZE": "1", "PMIX_RANK": "0", "SLURM_STEP_ID": "0"}
OF_THE_SHELL |= {"SLURM_MEM_PER_CPU": "100", "SLURM_CPU_BIND": "mask_cpu:0x1", "SLURM_PTY_PORT": "1"}
SETTINGS = {"PMIX_MCA_gds": "hash", "PMI_NO_FORK": "1", "SLURM_CONF": "slurm.conf", "SLURM_MPI_TYPE": "pmix"}
needs_the_wheel = pytest.mark.skipif(not cray.mpi4py_is_a_wheel(), reason="needs mpi4py's wheel")


def configuration(folder, **job):
    path = folder / "config.yaml"
    path.write_text(json.dumps({"input": {"paths": "config.yaml"}, "output": "out", "job": job}))
    return path


def variables(text):
    return dict(line.split("=", 1) for line in text.splitlines() if "=" in line)


@pytest.mark.parametrize("preset", ["slurm", "pbs"])
def test_a_job_script_drops_the_rank_and_limits_of_the_shell_that_submitted_it(tmp_path, preset):
    script = write_job(configuration(tmp_path, preset=preset, setup=["env; exit"])).text
    given = {"PATH": os.environ["PATH"], "SLURM_NTASKS": "16"} | OF_THE_SHELL | SETTINGS
    (tmp_path / "job").write_text(script)
    left = variables(subprocess.check_output(["bash", "job"], cwd=tmp_path, env=given, text=True))
    assert given.keys() - left.keys() == OF_THE_SHELL.keys()


def test_sbatch_is_not_told_of_the_job_from_which_it_is_called(tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text("#!/bin/sh\nenv >environment\necho 12")
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    outer = OF_THE_SHELL | {"SLURM_JOB_ID": "11", "SLURM_NTASKS": "1"}
    for name, value in (outer | SETTINGS).items():
        monkeypatch.setenv(name, value)
    assert batch.enqueue(SLURM, tmp_path / "job") == "12"
    passed = variables((tmp_path / "environment").read_text())
    assert not outer.keys() & passed.keys()
    assert SETTINGS.items() <= passed.items()


@pytest.mark.skipif(not MPIEXEC, reason="needs an MPI: pip install mpich, or set MPIEXEC")
def test_a_launchers_only_rank_runs_the_workers_that_are_asked_for(tmp_path):
    driver = [sys.executable, Path(__file__).with_name("driver.py"), "auto", "squares", tmp_path]  # with two workers
    said = subprocess.check_output([*MPIEXEC.split(), "-n", "1", *driver], stdin=subprocess.DEVNULL, timeout=180)
    first = json.loads(said.splitlines()[0])
    assert first["name"] == "local"
    assert len({pid for _, (_, pid, _) in first["results"]}) == 2


@pytest.mark.parametrize(
    ("launcher", "backend", "workers", "expected"),
    [
        ("OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1", "auto", 8, False),
        ("OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1", "auto", None, True),
        ("PMI_RANK=0 PMI_SIZE=1", "mpi", 8, True),
        ("PMI_RANK=0 PMI_SIZE=2", "auto", 8, True),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=1", "auto", 8, True),  # other nodes may have ranks too
    ],
)
def test_a_rank_leaves_mpi_only_if_it_is_known_to_be_alone(monkeypatch, launcher, backend, workers, expected):
    for word in launcher.split():
        monkeypatch.setenv(*word.split("="))
    assert uses_mpi(backend, workers) == expected


@pytest.mark.parametrize(
    ("backend", "workers", "cores", "verdict", "words"),
    [
        ("auto", None, 64, "warning", "1 rank on 64 cores, so most cores are idle"),
        ("mpi", 2, 2, "warning", "run.workers is 2"),
        ("auto", 64, 64, "ok", "64 processes on 64 cores"),
        ("auto", 64, 1, "warning", "--bind-to none"),
        ("auto", None, 2, "ok", "1 rank on 2 cores"),
    ],
)
def test_doctor_tells_of_a_lone_rank_with_idle_cores(tmp_path, monkeypatch, backend, workers, cores, verdict, words):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "1")
    monkeypatch.setattr(hosts, "_allowed_cores", lambda: set(range(cores)))
    monkeypatch.setattr(hosts, "usable_cores", lambda: cores)
    ranks = Ranks()
    ranks.is_mpi = True
    ranks.share = lambda value: [value]
    finding = next(hosts.check(ranks, Plan(tmp_path, backend, workers), lambda: None))
    assert finding.verdict == verdict
    assert words in str(finding)


@pytest.mark.parametrize("launched", [True, False])
def test_a_rank_whose_output_is_a_terminal_prints_plain_progress(launched):
    program = (
        "from argomle.cli.reporters import reporter\nwith reporter().stage('fit', 'tiles') as step: step(1, 4, None)"
    )
    of_open_mpi = {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"} if launched else {}
    screen, terminal = os.openpty()
    environment = os.environ | of_open_mpi | {"TERM": "xterm"}
    subprocess.run([sys.executable, "-c", program], stdout=terminal, env=environment, check=True, timeout=180)
    os.write(terminal, b"END")
    shown = b""
    while not shown.endswith(b"END"):
        shown += os.read(screen, 2**16)
    os.close(terminal)
    os.close(screen)
    assert (b"\x1b" not in shown) == launched
    assert (b"fit: 1 of 4 tiles\r\n" in shown) == launched


@needs_the_wheel
@pytest.mark.parametrize("on_a_cray", [True, False])
def test_a_library_that_cannot_be_loaded_on_a_cray_names_the_module(tmp_path, on_a_cray):
    environment = os.environ | {"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so.12")}
    if on_a_cray:
        environment["CRAY_MPICH_DIR"] = str(tmp_path)
    program = [sys.executable, "-c", "from argomle.cluster import mpi; mpi.library()"]
    error = subprocess.run(program, env=environment, capture_output=True, text=True).stderr.splitlines()[-1]
    assert "cannot load an MPI library" in error
    assert ("module load cray-mpich-abi" in error) == on_a_cray


@needs_the_wheel
@pytest.mark.parametrize(
    ("job", "warns"),
    [
        ({}, True),
        ({"setup": ["module load cray-mpich-abi"]}, False),
        ({"shards": 2}, False),
        ({"preset": "casper"}, False),
    ],
)
def test_submit_warns_of_the_wheel_on_a_cray(tmp_path, job, warns):
    script = write_job(configuration(tmp_path, **{"preset": "derecho", "account": "P1"} | job))
    assert any("cray-mpich-abi" in warning for warning in script.warnings) == warns


def test_numba_is_held_to_the_versions_that_the_engine_is_known_to_suit():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    requirements = [Requirement(line) for line in project["dependencies"]]
    (numba,) = (each for each in requirements if each.name == "numba" and not each.marker)
    assert metadata.version("numba") in numba.specifier
    assert "0.99" not in numba.specifier
