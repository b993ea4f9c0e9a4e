"""Having the engine compiled before the work that needs it."""

import threading
from functools import cache

from argomle.cluster import stop
from argomle.config import Config
from argomle.runner.progress import Reporter


@cache
def _start(kernel: str, noise: str, joint: bool, precision: str, left_out: bool) -> list[threading.Thread]:
    from argomle.gp.model import Model
    from argomle.gp.warming import warm_up, warm_up_left_out

    if left_out:
        return warm_up_left_out(Model(kernel, noise), precision)
    return warm_up(Model(kernel, noise), joint, precision)


def compile_ahead(config: Config) -> list[threading.Thread]:
    """Start to compile in the background, so that other work can hide the wait."""
    model = config.model.build()
    return _start(model.kernel, model.noise, config.mean.joint, config.model.precision, config.estimator == "pooled")


def compile_now(config: Config, reporter: Reporter | None = None) -> None:
    """Wait until the engine is loaded, and say so if that takes compiling."""
    from argomle.gp.compiler import BUSY

    for thread in compile_ahead(config):
        while thread.is_alive():
            thread.join(0.1)
            stop.check()
            if reporter and BUSY.is_set() and thread.is_alive():
                reporter.say("Compiling for this processor. It takes a few seconds, and later runs will not need to.")
                reporter = None
