"""The batch systems and the machines that have a ready-made job."""

import os
import shutil
from typing import NamedTuple

HOUR = 3600


class Scheduler(NamedTuple):
    name: str
    submit: str
    cancel: str
    prefix: str  # of a directive
    suffix: str  # of a script's name
    submit_folder_variable: str
    array_option: str
    array_variable: str
    job_variable: str


PBS = Scheduler("pbs", "qsub", "qdel", "#PBS", ".pbs", "PBS_O_WORKDIR", "-J", "PBS_ARRAY_INDEX", "PBS_JOBID")
SLURM = Scheduler(
    "slurm",
    "sbatch",
    "scancel",
    "#SBATCH",
    ".slurm",
    "SLURM_SUBMIT_DIR",
    "--array",
    "SLURM_ARRAY_TASK_ID",
    "SLURM_JOB_ID",
)


class Preset(NamedTuple):
    scheduler: Scheduler
    launcher: str  # with {ranks} and {cores_per_node}
    cores_per_node: int = 16
    walltime: int = 4 * HOUR
    queue: str | None = None
    gb_per_core: int | None = None
    needs_account: bool = False
    directives: tuple[str, ...] = ()
    setup: tuple[str, ...] = ()
    warning: str | None = None
    max_cores_per_node: int | None = None
    whole_nodes: bool = False  # a job asks for all of a node's cores, however many it uses; of `queue` alone
    max_cores: int | None = None  # this limit and the next are those of `queue`
    max_walltime: int | None = None
    is_cray: bool = False


_LIVE_LOG = "-k eod"

PRESETS = {
    "cheyenne": Preset(
        PBS,
        "mpiexec_mpt",
        cores_per_node=36,
        walltime=12 * HOUR,
        queue="regular",
        needs_account=True,
        directives=(_LIVE_LOG,),
        setup=("export MPI_SHEPHERD=true  # MPT needs it to start a program that is not linked against it",),
        warning="Cheyenne was retired in December 2023. Its successor's preset is derecho.",
        max_cores_per_node=36,
        max_walltime=12 * HOUR,
    ),
    "derecho": Preset(
        PBS,
        "mpiexec -n {ranks} -ppn {cores_per_node}",
        cores_per_node=128,
        walltime=12 * HOUR,
        queue="main",
        needs_account=True,
        directives=(_LIVE_LOG,),
        max_cores_per_node=128,
        whole_nodes=True,
        is_cray=True,
        max_walltime=12 * HOUR,
    ),
    "casper": Preset(
        PBS,
        "mpirun",
        walltime=12 * HOUR,
        queue="casper",
        gb_per_core=2,
        needs_account=True,
        directives=(_LIVE_LOG,),
        max_cores_per_node=62,
        max_cores=144,
        max_walltime=24 * HOUR,
    ),
    # Without --wait, srun would let the other ranks wait out the wall time for one that was killed.
    "slurm": Preset(SLURM, "srun --wait=60"),
    "pbs": Preset(PBS, "mpiexec -n {ranks}"),
}


def detect_preset(template: str = "") -> str | None:
    """The preset for a template's directives or else for this machine, if either tells."""
    schedulers = [SLURM, PBS]  # Slurm first: it comes with a qsub of its own
    marked = [scheduler for scheduler in schedulers if f"\n{scheduler.prefix}" in f"\n{template}"]
    host = os.environ.get("NCAR_HOST", "")
    if host in PRESETS and marked in ([], [PRESETS[host].scheduler]):
        return host
    found = marked or [scheduler for scheduler in schedulers if shutil.which(scheduler.submit)]
    return found[0].name if found else None
