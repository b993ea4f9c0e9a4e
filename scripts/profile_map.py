#!/usr/bin/env python
"""Where the time of `map` goes under `pooled`, and its arithmetic as a share of sgemm's rate.

    profile_map.py CONFIG        of a finished `run`. Its maps are deleted, and made again

The arithmetic is that of the factorisations, the triangular solves and the products with the targets. The covariances'
own exponentials are timed with them, and not counted.
"""

import collections
import shutil
import signal
import sys
import time

import numpy as np

import argomle
from argomle.cli import app
from argomle.gp.solvers.simd.factor_arrays import SOLVE
from argomle.gp.solvers.simd.matrices import Factors
from argomle.pooled.kriging import NodeKriging

# A moment counts for the innermost of these functions or files that is running.
PARTS = {
    "Factors._factorise": "covariances and factorisations",
    "Factors.whiten_targets": "covariances with the targets, and their solves",
    "Factors.whiten": "solves for the values and the mean",
    "clean": "screening, and filling gaps",
    "NodeKriging._add": "products with the targets, and sums over bands",
    "NodeKriging.predict": "windows and the mean's columns",
    "PooledConditioned.map": "blending the nodes",
    "Stabiliser._change": "making columns stable",
    "Task.keep": "checkpoints",
    "PooledGroup.load": "reading",
    "Map.write": "writing maps.nc",
}
seconds = collections.Counter()
flops = collections.Counter()
clock = [time.process_time()]


def sample(_, frame):
    while frame and frame.f_code.co_qualname not in PARTS:
        frame = frame.f_back
    now = time.process_time()
    seconds[PARTS[frame.f_code.co_qualname] if frame else "the rest"] += now - clock[0]
    clock[0] = now


def count(owner, name, operations):
    method = getattr(owner, name)

    def counted(self, *arguments, **keywords):
        flops[name] += operations(self, *arguments, **keywords)
        return method(self, *arguments, **keywords)

    setattr(owner, name, counted)


def of_products(kriging, _, alike, span):
    columns = sum(len(band.channels) + alike.basis.shape[1] for band in kriging.settings.bands_of(span.channels))
    return 2 * len(span.basis) * len(span.weights) * columns


def sgemm_rate():
    matrix = np.ones((2000, 2000), np.float32)
    times = []
    for _ in range(5):
        started = time.process_time()
        matrix @ matrix
        times.append(time.process_time() - started)
    return 2 * len(matrix) ** 3 / min(times)


if __name__ == "__main__":
    count(Factors, "_factorise", lambda factors, *_: factors._size**3 / 3)
    count(Factors, "inverses", lambda factors, *_, **__: factors._size**3 / 3)
    count(
        Factors, "_substitute", lambda factors, step, given: factors._size**2 * given.shape[1] * (1 + (step == SOLVE))
    )
    count(NodeKriging, "_add", of_products)
    config = argomle.load_config(sys.argv[1])
    output = config.resolve(config.output)
    (output / "maps.nc").unlink(missing_ok=True)
    for folder in output.glob("work/pooled/map-*"):
        shutil.rmtree(folder)
    rate = sgemm_rate()
    signal.signal(signal.SIGPROF, sample)
    clock[0] = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, 0.004, 0.004)
    app(["map", sys.argv[1], "--set", "run.workers=1"], standalone_mode=False)
    signal.setitimer(signal.ITIMER_PROF, 0)
    whole = seconds.total()
    print(f"{whole:.1f} s, at {flops.total() / whole / rate:.0%} of sgemm's {rate / 1e9:.0f} GFLOP/s")
    for part, spent in seconds.most_common():
        print(f"{spent / whole:4.0%} {part}")
