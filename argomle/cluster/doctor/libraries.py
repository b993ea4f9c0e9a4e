"""Whether the MPI library that mpi4py loads belongs to the launcher."""

import contextlib
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

from argomle import __version__
from argomle.cluster import cray, mpi
from argomle.cluster.doctor.findings import FAULT, OK, WARNING, Finding, Ranks, counted
from argomle.errors import InputError

_USE_THE_SITES = "On a cluster, load the site's MPI module, `pip uninstall mpich`, and install mpi4py against it."
# Words in a launcher's answer to --version, and whether it then starts Open MPI's ranks or those of MPICH's family.
_IS_OPEN_MPI = {"Open MPI": True, "OpenRTE": True, "HYDRA": False, "Intel(R) MPI": False}


def under_launcher(module: Any, ranks: Ranks) -> Finding:
    """The ranks have found each other by now. They must also run the same code."""
    name = mpi.library_name(module)
    versions = ranks.share(f"argomle {__version__} on Python {sys.version_info[0]}.{sys.version_info[1]}")
    if odd := [rank for rank, version in enumerate(versions) if version != versions[0]]:
        text = f"rank 0 has {versions[0]}, and rank {odd[0]} on {ranks.hosts[odd[0]]} has {versions[odd[0]]}"
        return Finding(FAULT, "MPI", text, "Install once, where every node sees it, and name it in job.python.")
    size = f"{counted(len(ranks.hosts), 'rank')} on {counted(len(set(ranks.hosts)), 'host')}"
    return Finding(OK, "MPI", f"{name}: {size}")


def without_launcher(needed: bool) -> Finding:
    """MPI is loaded but not started, which a login node may not allow."""
    try:
        module = mpi.library()
    except InputError as error:
        if needed:
            return Finding(FAULT, "MPI", str(error))
        text = "none is installed, so a run can use one host"
        mend = "For more, load the site's MPI module; on a laptop, `pip install mpich`."
        return Finding(WARNING, "MPI", text, mend + cray.advice())
    name, own = mpi.library_name(module), Path(sys.executable).with_name("mpiexec")
    found = shutil.which("mpiexec") or shutil.which("mpirun") or shutil.which(own)
    if found and _starts_open_mpi(found) not in (None, module.get_vendor()[0] == "Open MPI"):
        mend = f"Use {own}. {_USE_THE_SITES}" if own.exists() and own != Path(found) else _USE_THE_SITES
        return Finding(WARNING, "MPI", f"mpi4py loads {name}, but {found} starts another MPI", mend)
    if any(metadata.distributions(name="mpich")) and any(map(shutil.which, ("sbatch", "qsub"))):
        return Finding(
            WARNING,
            "MPI",
            f"mpi4py loads the mpich wheel ({name}), which is for laptops",
            _USE_THE_SITES + cray.advice(),
        )
    return Finding(OK, "MPI", f"{name}. To check it with a launcher: {found or 'srun'} -n 2 argomle doctor")


def _starts_open_mpi(launcher: str) -> bool | None:
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        answer = subprocess.run(
            [launcher, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=5, check=False
        )
        said = (answer.stdout + answer.stderr).decode(errors="replace")
        return next((is_open for words, is_open in _IS_OPEN_MPI.items() if words in said), None)
    return None
