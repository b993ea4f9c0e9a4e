"""Handing a job script to PBS or Slurm."""

import os
import shutil
import subprocess
from pathlib import Path

from argomle.cluster.inherited import for_a_new_job
from argomle.cluster.presets import Scheduler
from argomle.errors import ArgomleError, InputError

ANSWER_SECONDS = 300


def find_command(scheduler: Scheduler) -> str:
    command = shutil.which(scheduler.submit)
    if command is None:
        raise InputError(
            f"`{scheduler.submit}` is not on PATH, so nothing was submitted. Submit from the cluster's login node, "
            "choose another --preset, or print the script with --dry-run."
        )
    return str(Path(command).absolute())


def enqueue(scheduler: Scheduler, script: Path) -> str:
    """Submit a script from its own folder, which gets the job's logs, and return the job's id."""
    try:
        answer = subprocess.run(
            [find_command(scheduler), script.name],
            cwd=script.parent,
            env=for_a_new_job(os.environ),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=ANSWER_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise ArgomleError(
            f"{scheduler.submit} gave no answer in {ANSWER_SECONDS} s. Look for the job in the queue before you retry."
        ) from None
    except OSError as error:
        raise ArgomleError(f"cannot run {scheduler.submit}: {error.strerror}. Submit {script} yourself.") from None
    if answer.returncode:
        said = (answer.stderr.strip() or answer.stdout.strip() or f"exit status {answer.returncode}").rstrip(".")
        raise InputError(
            f"{scheduler.submit} refused {script}: {said}. Check the account, queue, wall time and size under `job`."
        )
    return next((word for word in answer.stdout.split() if word[0].isdigit()), answer.stdout.strip())
