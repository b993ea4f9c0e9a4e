"""Time `argomle integrate` against `argomle map` on simulated floats, on a grid and on one of ten times the cells.

    python scripts/benchmark_ensemble.py FOLDER [--floats 90] [--step 2] [--set estimator=classic]

One process does the work, so the memory is that of a rank. The fits are kept in FOLDER and used again.
"""

import argparse
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import xarray as xr

ARGOMLE = [sys.executable, "-m", "argomle"]


def measure(command, config, *words):
    """The processor's seconds, and the GB."""
    options = [part for word in words for part in ([word] if word.startswith("--") else ["--set", word])]
    process = subprocess.Popen([*ARGOMLE, command, config, *options], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {process.args}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder", type=Path)
parser.add_argument("--floats", default="90")
parser.add_argument("--step", type=float, default=2, help="of the coarser grid")
parser.add_argument("--set", action="append", default=[])
arguments = parser.parse_args()

subprocess.run([*ARGOMLE, "simulate", arguments.folder, "--floats", arguments.floats], check=True, capture_output=True)
config = arguments.folder / "simulated.yaml"
print(f"{'cells':>7}{'map, s':>9}{'integrate, s':>14}{'ratio':>7}{'ms a cell':>11}{'GB':>6}{'GB with keep':>14}")
for number, step in enumerate((arguments.step, arguments.step / math.sqrt(10))):
    output = arguments.folder / f"out-{number}"
    words = "estimator=joint", *arguments.set, f"grid.step={step}", f"output={output.name}", "run.workers=1"
    measure("run", config, "--overwrite", *words)
    for pattern in ("map-*", "ensemble-*", "large-scales"):
        for old in output.glob(f"work/slabs/*/{pattern}"):
            shutil.rmtree(old)
    for old in ("maps.nc", "ensemble.nc"):
        (output / old).unlink(missing_ok=True)
    mapping, (seconds, memory) = measure("map", config, *words)[0], measure("integrate", config, *words)
    kept = measure("integrate", config, *words, "ensemble.keep=true")[1]
    with xr.open_dataset(output / "maps.nc") as maps:
        cells = int(maps.temp[0].count())
    print(
        f"{cells:>7,}{mapping:>9.1f}{seconds:>14.1f}{seconds / mapping:>7.1f}{1e3 * seconds / cells:>11.1f}"
        f"{memory:>6.2f}{kept:>14.2f}",
        flush=True,
    )
