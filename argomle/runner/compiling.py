"""Having the engine compiled before the work that needs it."""

from functools import cache


@cache
def compile_once() -> None:
    """Load the compiled code. If it has yet to be compiled, one process does that while the others wait."""
    from argomle.gp.model import Model
    from argomle.gp.warming import warm_up

    for thread in warm_up(Model(), False, "double"):
        thread.join()
