"""The checks of `argomle doctor`. Under a launcher every rank makes them together, and all get the same findings."""

from collections.abc import Callable
from pathlib import Path

from argomle.cluster import mpi
from argomle.cluster.doctor import folder, hosts, libraries
from argomle.cluster.doctor.findings import FAULT, Finding, Plan, Ranks, named
from argomle.cluster.launch import check_choice
from argomle.cluster.launcher import find_launcher
from argomle.errors import InputError

__all__ = ["FAULT", "Finding", "Plan", "examine"]


def examine(read_plan: Callable[[], Plan], find_cache: Callable[[], Path | None]) -> list[Finding]:
    """The findings. Each rank reads its own plan, as it will in a run, and all then go by rank 0's."""
    launcher = find_launcher()
    module = mpi.load(launcher) if launcher else None  # which refuses a launcher of another library, and says why
    try:
        ranks = Ranks(module.COMM_WORLD if module else None)
        plan = _agreed_plan(ranks, read_plan)
        if isinstance(plan, Finding):
            return [plan]
        findings = []
        if launcher:
            findings.append(libraries.under_launcher(module, ranks))
        elif plan.backend in ("auto", "mpi"):
            findings.append(libraries.without_launcher(needed=plan.backend == "mpi"))
        return [*findings, *hosts.check(ranks, plan, find_cache), *folder.check(ranks, plan.output)]
    except BaseException:
        if module:
            mpi.abort_at_exit(1)
        raise


def _agreed_plan(ranks: Ranks, read_plan: Callable[[], Plan]) -> Plan | Finding:
    own: Plan | str
    try:
        own = read_plan()
        check_choice(own.backend, own.workers, own.scheduler)
    except InputError as error:
        own = str(error)
    plans = ranks.share(own)
    if isinstance(plans[0], str):
        return Finding(FAULT, "settings", plans[0])
    if problems := {host: plan for host, plan in zip(ranks.hosts, plans, strict=True) if isinstance(plan, str)}:
        text = f"on {named(problems)}: {next(iter(problems.values()))}"
        return Finding(FAULT, "settings", text, "Keep the configuration where every node sees it.")
    return plans[0]
