"""mpi4py's wheel on a Cray, whose MPI library has a name of its own unless the module cray-mpich-abi is loaded."""

import importlib.util
import os
from pathlib import Path

MODULE = "cray-mpich-abi"
MEND = (
    f"On a Cray, mpi4py's wheel needs `module load {MODULE}`, in job.setup too. Or build mpi4py there: "
    "`MPICC=cc pip install --force-reinstall --no-cache-dir --no-binary=mpi4py mpi4py`."
)
_MARKS = ("CRAY_MPICH_DIR", "CRAY_MPICH_VERSION", "CRAYPE_VERSION", "PALS_RANKID")


def mpi4py_is_a_wheel() -> bool:
    """A wheel has a module for each family of MPI, such as MPI.mpich.*.so. A build of one's own has just one."""
    spec = importlib.util.find_spec("mpi4py")
    return bool(spec and spec.origin and any(Path(spec.origin).parent.glob("MPI.mpich.*")))


def advice() -> str:
    """A sentence to add where MPI cannot be loaded, or the wrong one has been. Empty on any other machine."""
    return f" {MEND}" if any(mark in os.environ for mark in _MARKS) and mpi4py_is_a_wheel() else ""
