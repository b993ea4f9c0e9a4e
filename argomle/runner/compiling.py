"""Compiling the engine once for all the processes of a run."""

from functools import cache

from argomle.cluster import lock


@cache
def compile_once() -> None:
    """Load the compiled code. If it has yet to be compiled, one process does that while the others wait."""
    from argomle.gp.compiler import CACHE
    from argomle.gp.fitting import warm_up

    if CACHE is not None and not (CACHE / "ready").exists():
        with lock.hold(CACHE / "lock", wait=True):
            warm_up()
            (CACHE / "ready").touch()
    warm_up()
