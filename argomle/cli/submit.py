"""`argomle submit`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from argomle.stages import SUBMITTABLE


def submit(
    config: Annotated[Path, Argument(help="The YAML configuration.", show_default=False)],
    overrides: Annotated[
        list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Change a setting, in the job too.")
    ] = None,
    preset: Annotated[str | None, Option(help="cheyenne, derecho, casper, slurm or pbs. Default: detected.")] = None,
    template: Annotated[Path | None, Option(help="Your own Jinja template of the job script.")] = None,
    name: Annotated[str | None, Option(help="The job's name in the queue.")] = None,
    account: Annotated[str | None, Option(help="The project to charge.")] = None,
    queue: Annotated[str | None, Option(help="The queue or partition.")] = None,
    nodes: Annotated[int | None, Option(help="Nodes in a job. Default: 1.")] = None,
    cores_per_node: Annotated[int | None, Option(help="Default: the preset's.")] = None,
    memory_gb: Annotated[int | None, Option(help="Memory for each node.")] = None,
    walltime: Annotated[str | None, Option(help="Of each job, as 12:00:00 or 90m.")] = None,
    max_resubmits: Annotated[int | None, Option(help="How often an unfinished job may go on. Default: 10.")] = None,
    shards: Annotated[int | None, Option(help="A job array of this many parts, which needs no MPI.")] = None,
    stages: Annotated[
        list[str] | None, Option("--stage", help=f"{', '.join(SUBMITTABLE)}; repeat it to run several. Default: run.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the script, and submit nothing.")] = False,
) -> None:
    """Submit a PBS or Slurm job. It resubmits itself until the work is done.

    Each option but --set and --dry-run stands for a key of the configuration's `job` section.
    """
    from argomle.cluster.script import clock
    from argomle.stages import submit as jobs

    flags = {
        "preset": preset,
        "template": str(template.expanduser().absolute()) if template else None,
        "name": name,
        "account": account,
        "queue": queue,
        "nodes": nodes,
        "cores_per_node": cores_per_node,
        "memory_gb": memory_gb,
        "walltime": walltime,
        "max_resubmits": max_resubmits,
        "shards": shards,
        "stages": stages or None,
    }
    given = {key: value for key, value in flags.items() if value is not None}
    script = jobs.write_job(config, overrides or (), given, preview=dry_run)
    for warning in script.warnings:
        typer.echo(f"warning: {warning}", err=True)
    if dry_run:
        typer.echo(script.text, nl=False)
        return
    job_id, request = jobs.submit(script), script.request
    size = f"{request.nodes} × {request.cores_per_node} cores for {clock(request.walltime_seconds)}"
    typer.echo(
        f"Submitted job {job_id} ({script.preset}): {f'{request.shards} shards of ' if request.shards else ''}{size}."
    )
    typer.echo(f"Its script and logs are in {script.path.parent}. `argomle status` shows how far it is.")
