#!/usr/bin/env python
"""Time ingest of GDAC daily files on one core, against reading the same variables with netCDF4 alone.

Ingest with derived variables is timed too, against ingest without them.

    python scripts/benchmark_ingest.py FOLDER [--files 60] [--rounds 5]

A small folder is linked several times over to make up `--files`, so that writing observations.nc, which is done once
however many files there are, weighs as it would in a real run. The exit status is 1 if a ratio is over 2.
"""

import argparse
import itertools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import netCDF4

from argomle.cluster.backend import Serial
from argomle.config import load_config
from argomle.stages.ingest import ingest

TARGET = 2.0
LAYERS = [[15, 300], [300, 700], [700, 1850]]
DERIVED = {
    "ct, sa, sigma0": ["ct", "sa", "sigma0"],
    "heat_content": ["heat_content"],
    "mld": ["mld"],
    "all of them": ["ct", "sa", "sigma0", "heat_content", "steric_height", "mld"],
}
VARIABLES = [
    *("DATA_TYPE", "DATE_UPDATE", "PLATFORM_NUMBER", "CYCLE_NUMBER", "DIRECTION", "DATA_MODE", "JULD", "JULD_QC"),
    *("LATITUDE", "LONGITUDE", "POSITION_QC", "VERTICAL_SAMPLING_SCHEME", "PRES_ADJUSTED_ERROR"),
    *(name + ending for name in ("PRES", "TEMP", "PSAL") for ending in ("", "_QC", "_ADJUSTED", "_ADJUSTED_QC")),
]


def read_alone(files: list[Path], masked: bool) -> None:
    for path in files:
        with netCDF4.Dataset(path) as dataset:
            if not masked:
                dataset.set_auto_maskandscale(False)
            for name in VARIABLES:
                if name in dataset.variables:
                    dataset[name][:]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="holds daily files, YYYYMMDD_prof.nc")
    parser.add_argument("--files", type=int, default=60, help="fewest files to read")
    parser.add_argument("--rounds", type=int, default=5, help="the quickest round of each kind counts")
    arguments = parser.parse_args()
    sources = sorted(arguments.folder.resolve().rglob("*_prof.nc"))
    if not sources:
        parser.error(f"no *_prof.nc files in {arguments.folder}")

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        files = [folder / f"{number}.nc" for number in range(max(arguments.files, len(sources)))]
        for link, source in zip(files, itertools.cycle(sources)):
            link.symlink_to(source)
        target, spool = folder / "out" / "observations.nc", folder / "out" / "spool"

        def ingest_of(variables: list[str]) -> Callable[[], object]:
            settings = {"paths": folder, "variables": variables, "levels": [10, 300, 1500], "layers": LAYERS}
            config = load_config({"input": settings, "output": folder / "out"})
            return lambda: ingest(config, Serial(), target, spool, lambda done, total: None)

        kinds: dict[str, Callable[[], object]] = {
            "netCDF4": lambda: read_alone(files, masked=True),
            "netCDF4, masking off": lambda: read_alone(files, masked=False),
            "ingest": ingest_of(["temp", "psal"]),
        } | {name: ingest_of(variables) for name, variables in DERIVED.items()}
        wall, cpu = dict.fromkeys(kinds, float("inf")), dict.fromkeys(kinds, float("inf"))
        for _, (kind, run) in itertools.product(range(max(1, arguments.rounds)), kinds.items()):
            started = time.perf_counter(), time.process_time()
            run()
            wall[kind] = min(wall[kind], time.perf_counter() - started[0])
            cpu[kind] = min(cpu[kind], time.process_time() - started[1])

    print(f"{len(files)} files ({len(sources)} different), temperature and salinity at 3 levels")
    print(f"{'':22}{'wall s':>8}{'CPU s':>8}   by wall and CPU time")
    for kind in kinds:
        slow, quick = (kind, "ingest") if kind in DERIVED else ("ingest", kind)
        ratios = f"{wall[slow] / wall[quick]:.2f}x {cpu[slow] / cpu[quick]:.2f}x  {slow} / {quick}" * (slow != quick)
        print(f"{kind:22}{wall[kind]:8.3f}{cpu[kind]:8.3f}   {ratios}")
    return int(max(wall["ingest"] / wall["netCDF4"], *(wall[kind] / wall["ingest"] for kind in DERIVED)) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
