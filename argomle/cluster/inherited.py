"""What a new job must not inherit from the job or the launcher under which it was submitted.

`sbatch` passes on the whole environment. In the shell of `srun --pty bash`, that describes a rank of another job: a
process that believes it aborts in MPI_Init, and `srun` may refuse a memory limit or a binding that is not its job's.
"""

from collections.abc import Mapping
from fnmatch import fnmatchcase

# Shell patterns, which every job script unsets. Settings such as PMIX_MCA_* and PMI_NO_FORK are not among them.
OF_A_STEP = (
    ("PMI_FD", "PMI_PORT", "PMI_ID", "PMI_JOBID", "PMI_*RANK", "PMI_*SIZE", "PMI_CONTROL_*", "PMI_SHARED_SECRET"),
    ("PMIX_RANK", "PMIX_ID", "PMIX_NAMESPACE", "PMIX_SERVER_*", "PMIX_DSTORE_*", "MPI_LOCAL*"),
    ("OMPI_COMM_WORLD_*", "MV2_COMM_WORLD_*", "MPT_MPI_RANK", "PALS_RANKID", "PALS_LOCAL_*"),
    ("SLURM_STEP*", "SLURM_PTY_*", "SLURM_SRUN_COMM_*", "SLURM_CPU_BIND*", "SLURM_MEM_PER_*"),
)
# Of Slurm's variables, these say how to reach it and use it, and not what a job was given.
_SLURM_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_CLUSTERS", "SLURM_ACCOUNT", "SLURM_MPI_TYPE")


def for_a_new_job(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment to submit with.

    It lacks the outer job's size too, which a script could not tell from its own, such as SLURM_NTASKS.
    """
    patterns = [pattern for group in OF_A_STEP for pattern in group]

    def is_inherited(name: str) -> bool:
        if any(fnmatchcase(name, pattern) for pattern in patterns):
            return True
        if "SLURM_JOB_ID" not in environment or not name.startswith("SLURM_"):
            return False
        return name not in _SLURM_SETTINGS or environment[name] == "none"  # as after `srun --mpi=none --pty`

    return {name: value for name, value in environment.items() if not is_inherited(name)}
