"""From a configuration to a batch job."""

import glob
import json
import math
import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from argomle.cluster import batch, cray
from argomle.cluster.presets import PBS, PRESETS, Preset, detect_preset
from argomle.cluster.script import Code, Request, clock, read_template, render, time_limit_for
from argomle.config import Config, load_config
from argomle.errors import InputError
from argomle.files import write_text

NO_ACCOUNT = "PROJECT"


@dataclass(frozen=True)
class JobScript:
    preset: str
    request: Request
    text: str
    path: Path  # where `submit` saves it; the logs go beside it
    warnings: list[str]


def write_job(
    config_path: Path,
    overrides: Sequence[str] = (),
    job: Mapping[str, Any] | None = None,
    *,
    preview: bool = False,
    portable: bool = False,
) -> JobScript:
    """The script for a configuration, where `job` holds keys that replace those of its `job` section.

    A `preview` does without an account. A `portable` script has no absolute paths: it runs where it is submitted.
    """
    load_config(config_path, overrides)  # as the job will
    flags = [f"job.{key}={json.dumps(value, ensure_ascii=False)}" for key, value in (job or {}).items()]
    config = load_config(config_path, [*overrides, *flags])
    template = config.resolve(config.job.template) if config.job.template else None
    name = config.job.preset or detect_preset(read_template(template) if template else "")
    if name is None:
        raise InputError(f"neither sbatch nor qsub is on PATH. Choose a --preset: {', '.join(PRESETS)}.")
    request = _request(config, name, config_path, list(overrides), portable)
    warnings = [f"input.paths: nothing is at {path} yet." for path in _missing_inputs(config)]
    warnings += filter(None, [PRESETS[name].warning])
    if PRESETS[name].is_cray and request.launcher and _lacks_cray_module(config):
        warnings.append(cray.MEND)
    if request.account == NO_ACCOUNT and not config.job.account:
        problem = f"{name} needs a project to charge. Give --account, or job.account."
        if not preview and not template:
            raise InputError(problem)
        warnings += [] if template else [problem]
    path = config.resolve(config.output) / "jobs" / (request.plain_name + request.scheduler.suffix)
    return JobScript(name, request, render(request, template), path, warnings)


def submit(script: JobScript) -> str:
    """Save the script and submit it. Returns the job's id."""
    batch.find_command(script.request.scheduler)
    write_text(script.path, script.text)
    return batch.enqueue(script.request.scheduler, script.path)


def _request(config: Config, name: str, config_path: Path, overrides: list[str], portable: bool) -> Request:
    job, run, preset = config.job, config.run, PRESETS[name]
    shards = job.shards if (job.shards or 1) > 1 else None
    mpi = run.backend == "mpi" or (run.backend == "auto" and not job.shards)
    cores = job.cores_per_node or preset.cores_per_node
    walltime = math.ceil(job.walltime or preset.walltime)
    _check_limits(config, name, cores, walltime)
    if not mpi:
        _check_without_mpi(config)
        if run.workers is None and run.scheduler is None:
            overrides.append(f"run.workers={cores}")  # not every site confines a job to its cores
    python = job.python or ("python" if portable else sys.executable)
    account = job.account
    if account is None and preset.needs_account:
        account = (None if portable else os.environ.get("PBS_ACCOUNT")) or NO_ACCOUNT
    prefix = re.compile(rf"^\s*{preset.scheduler.prefix}\s+")
    return Request(
        scheduler=preset.scheduler,
        name=job.name,
        account=account,
        queue=job.queue or preset.queue,
        nodes=job.nodes,
        cores_per_node=cores,
        ncpus=preset.cores_per_node if preset.whole_nodes and job.queue in (None, preset.queue) else cores,
        memory_gb=job.memory_gb or (preset.gb_per_core * cores if preset.gb_per_core else None),
        walltime_seconds=walltime,
        time_limit=min(time_limit_for(walltime), math.ceil(min(run.time_limit or walltime, walltime))),
        max_resubmits=job.max_resubmits,
        shards=shards,
        directives=[Code(prefix.sub("", line)) for line in (*preset.directives, *job.directives)],
        setup=[Code(line) for line in (*preset.setup, *job.setup)],
        launcher=Code((job.launcher or _launcher(preset, python, job.nodes, cores)) if mpi else ""),
        folder=None if portable else str(Path.cwd()),
        python=os.path.expanduser(python),  # noqa: PTH111  (a Path would drop the ./ of ./python)
        stages=list(dict.fromkeys(job.stages)),
        config=str(config_path if portable else config_path.absolute()),
        overrides=overrides,
    )


def _launcher(preset: Preset, python: str, nodes: int, cores: int) -> str:
    launcher = preset.launcher.format(ranks=nodes * cores, cores_per_node=cores)
    own = Path(python).parent / "mpiexec"
    if preset is PRESETS[PBS.name] and own.is_absolute() and own.exists() and own.parent.parts[1:2] != ("usr",):
        # An MPI installed in Python's environment is the one that mpi4py loads, and the job's PATH lacks it.
        return launcher.replace("mpiexec", shlex.quote(str(own)), 1)
    return launcher


def _check_limits(config: Config, name: str, cores: int, walltime: int) -> None:
    job, preset = config.job, PRESETS[name]
    if preset.max_cores_per_node and cores > preset.max_cores_per_node:
        raise InputError(
            f"job.cores_per_node: a {name} node has {preset.max_cores_per_node} cores at most, not {cores}. "
            "Raise job.nodes."
        )
    if job.queue not in (None, preset.queue):
        return
    if preset.max_cores and job.nodes * cores > preset.max_cores:
        raise InputError(
            f"job.nodes: {name} allows {preset.max_cores} cores in a job, not {job.nodes} × {cores}. "
            "Ask for fewer, or use job.shards."
        )
    if preset.max_walltime and walltime > preset.max_walltime:
        raise InputError(
            f"job.walltime: {name} allows {clock(preset.max_walltime)}, not {clock(walltime)}. "
            "Ask for less: an unfinished job submits itself again."
        )


def _check_without_mpi(config: Config) -> None:
    job = config.job
    why = f"run.backend is {config.run.backend}" if config.run.backend != "auto" else "job.shards is set"
    if job.nodes > 1:
        raise InputError(
            f"job.nodes: {why}, so a job runs without MPI and cannot use {job.nodes} nodes. "
            "Ask for one node and more job.shards, or set run.backend to mpi."
        )
    if job.launcher:
        raise InputError(f"job.launcher: {why}, so a job runs without MPI. Remove it, or set run.backend to mpi.")


def _lacks_cray_module(config: Config) -> bool:
    """Another Python or a template may provide for MPI in ways that cannot be seen from here."""
    job = config.job
    if job.python or job.template or any(cray.MODULE in line for line in job.setup):
        return False
    return cray.mpi4py_is_a_wheel()


def _missing_inputs(config: Config) -> list[Path]:
    """A typing error is better heard of now than after hours in the queue. Globs are too slow to try."""
    paths = [config.resolve(path) for path in config.input.paths if not glob.has_magic(path)]
    return [path for path in paths if not os.path.lexists(path)]
