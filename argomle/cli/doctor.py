"""`argomle doctor`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from argomle.cli.options import Overrides, configuration
from argomle.errors import InputError


def doctor(
    config: Annotated[
        Path | None, Argument(metavar="[CONFIG]", help="Without one, this folder stands for the output.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Check MPI, cores, memory, the output folder and the compile cache. It says how to mend each.

    Run it on a login node, or under mpiexec or srun to check every host. Exit status 2 means that a run would fail.
    """
    from argomle.cluster import doctor as checks
    from argomle.cluster.launch import launcher_rank

    def plan() -> checks.Plan:
        if config is None:
            if overrides:
                raise InputError("--set changes a configuration. Name one: argomle doctor CONFIG --set …")
            return checks.Plan(Path.cwd())
        settings = configuration(config, overrides)
        run = settings.run
        return checks.Plan(settings.resolve(settings.output), run.backend, run.workers, run.scheduler)

    findings, speaks = checks.examine(plan, _compile_cache), launcher_rank() == 0
    if speaks:
        print(*findings, sep="\n", flush=True)
    if faults := [finding.topic for finding in findings if finding.verdict == checks.FAULT]:
        error = InputError(f"a run would fail here. Mend what is marked {checks.FAULT} above: {', '.join(faults)}.")
        vars(error)["silent"] = not speaks
        raise error


def _compile_cache() -> Path | None:
    from argomle.gp.compiler import CACHE

    return CACHE
