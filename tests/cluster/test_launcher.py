import os

import pytest

from argomle.cluster.launch import launcher_rank
from argomle.cluster.launcher import find_launcher


@pytest.mark.parametrize(
    ("variables", "rank_and_size"),
    [
        ("", None),
        ("OMPI_COMM_WORLD_RANK=3 OMPI_COMM_WORLD_SIZE=8", (3, 8)),
        ("PMI_RANK=0 PMI_SIZE=36", (0, 36)),
        ("PALS_RANKID=200 PALS_LOCAL_SIZE=128", (200, 201)),
        ("SLURM_STEP_ID=0 SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2", (1, 2)),
        ("SLURM_PROCID=0 SLURM_NTASKS=64", None),  # a batch script
        ("SLURM_STEP_ID=4294967290 SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=4", None),  # the shell of salloc
        ("PMI_RANK= PMI_SIZE=many", None),
    ],
)
def test_rank_and_least_size_are_read_from_the_launchers_variables(monkeypatch, variables, rank_and_size):
    monkeypatch.setattr(os, "environ", dict(word.split("=") for word in variables.split()))
    launcher, rank = find_launcher(), launcher_rank()
    monkeypatch.undo()
    assert (launcher and (launcher.rank, launcher.size)) == rank_and_size
    assert rank == (rank_and_size[0] if rank_and_size else 0)
