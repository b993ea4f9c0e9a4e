"""What the environment says of the MPI launcher that started this process, read without MPI."""

import os
from typing import NamedTuple

OPEN_MPI = "Open MPI's mpirun"

# A name, the variable that holds the rank, and those that hold the size or a lower bound on it.
_MARKS = (
    (OPEN_MPI, "OMPI_COMM_WORLD_RANK", ("OMPI_COMM_WORLD_SIZE",)),
    ("Cray's mpiexec", "PALS_RANKID", ("PMI_SIZE", "PALS_LOCAL_SIZE")),
    ("mpiexec_mpt", "MPT_MPI_RANK", ()),
    ("mpirun_rsh", "MV2_COMM_WORLD_RANK", ("MV2_COMM_WORLD_SIZE",)),
    ("mpiexec", "PMI_RANK", ("PMI_SIZE",)),  # MPICH and Intel MPI
    ("mpiexec", "PMI_ID", ("MPI_LOCALNRANKS",)),
    ("a PMIx launcher", "PMIX_RANK", ("SLURM_STEP_NUM_TASKS", "MPI_LOCALNRANKS")),
)
_WHOLE_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm numbers its batch, extern and interactive steps from here


class Launcher(NamedTuple):
    name: str
    rank: int
    size: int  # at least this many processes
    is_alone: bool = False  # it is known to have started no other


def find_launcher() -> Launcher | None:
    """The launcher, or None for a plain process, which includes one in a batch script or an interactive job."""
    if "SLURM_PTY_PORT" in os.environ and os.isatty(0):
        return None  # typed at the shell of `srun --pty`, whose variables it inherits
    for name, rank_variable, size_variables in _MARKS:
        if (rank := _number(rank_variable)) is not None:
            sizes = {variable: _number(variable) or 0 for variable in size_variables}
            least = max([rank + 1, *sizes.values()])
            return Launcher(name, rank, least, least == 1 and any(map(sizes.get, _WHOLE_SIZES)))
    step, rank, size = _number("SLURM_STEP_ID"), _number("SLURM_PROCID"), _number("SLURM_STEP_NUM_TASKS") or 0
    if step is not None and step < _FIRST_SPECIAL_STEP and rank is not None and size > 1:
        return Launcher("srun", rank, size)
    return None


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    return int(text) if text.isdecimal() else None
