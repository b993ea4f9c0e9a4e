"""A small simulated project, the commands that take it to every product, and the comparison of two outputs."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import xarray as xr
import yaml

# Those that one simulated variable and unchanging inputs allow.
STAGES = ("run", "map", "validate", "trends", "integrate")
ARGOMLE = [sys.executable, "-m", "argomle"]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
# Each way to run a stage on one host: its launcher, its settings, and the shards that run at the same time.
WAYS = {
    **{f"local × {count}": ([], [f"run.workers={count}"], 1) for count in (1, 2)},
    **{f"MPICH × {count}": ([MPIEXEC, "-n", str(count)], [], 1) for count in (1, 2, 4)},
    "Dask × 2": ([], ["run.backend=dask", "run.workers=2"], 1),
    "shards × 3": ([], ["run.workers=1"], 3),
}


def fail(message):
    sys.exit(f"{Path(sys.argv[0]).name}: FAILED: {message}")


def call(*command, status=0, timeout=900, **options):
    """What a command printed, provided that it ends with `status`; None allows any."""
    command = [str(word) for word in command]
    try:
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=timeout,
            **options,
        )
    except subprocess.TimeoutExpired as error:
        fail(f"{command} did not end in {timeout} s:\n{(error.stdout or b'').decode(errors='replace')}")
    said = result.stdout.decode(errors="replace")
    if status not in (None, result.returncode):
        fail(f"{command} ended with status {result.returncode}, not {status}:\n{said}")
    return said


def wait_until(condition, seconds, what, pause=0.5):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            fail(f"waited {seconds} s in vain for {what}.")
        time.sleep(pause)


def simulate(folder, **settings):
    """Floats in the open Atlantic, and the path of their configuration. `settings` replace its sections."""
    call(*ARGOMLE, "simulate", folder, "--floats", 24, "--lat", 20, 30, "--lon", -50, -36, "--years", 2016, 2017)
    path = folder / "simulated.yaml"
    config = yaml.safe_load(path.read_text())
    config["grid"]["mask_land"] = False
    config |= {"estimator": "joint", "validate": {"holdout": 0.2}}
    path.write_text(yaml.safe_dump(config | settings))
    return path


def arguments(config, output, *settings):
    return [config, *(word for key in (f"output={json.dumps(str(output))}", *settings) for word in ("--set", key))]


def commands(way, stage, config, output, *settings):
    launcher, own, shards = way
    line = [*launcher, *ARGOMLE, stage, *arguments(config, output, *settings, *own)]
    return [line + ["--shard", f"{number}/{shards}"] * (shards > 1) for number in range(shards)]


def run_alone(config, output, stages=STAGES, settings=()):
    """The undisturbed run, in one process."""
    for stage in stages:
        call(*ARGOMLE, stage, *arguments(config, output, *settings, "run.workers=1"), timeout=None)
    return output


def products(output):
    """Every array and score at the top of an output folder, as bytes."""
    found = {path.name: path.read_bytes() for path in output.glob("validation.json")}
    for path in sorted(output.glob("*.nc")):
        for name, variable in xr.load_dataset(path, decode_cf=False).variables.items():
            values = variable.values.astype(str) if variable.dtype == object else variable.values
            found[f"{path.name}:{name}"] = (variable.shape, values.tobytes())
    return found


def files(output):
    """All that is in an output folder but the locks, the job scripts and their logs."""
    paths = (path.relative_to(output) for path in output.rglob("*") if path.is_file() and path.name != ".lock")
    return {str(path) for path in paths if path.parts[0] != "jobs" or path.name.startswith(".")}


def compare(output, reference):
    """Fail unless the products are the reference's bit for bit, and no other file is there. Returns a line on it."""
    found, expected = products(output), products(reference)
    if different := sorted(name for name in found | expected if found.get(name) != expected.get(name)):
        fail(f"these differ from the undisturbed run's: {', '.join(different)}")
    if strays := sorted(files(output) - files(reference)):
        fail(f"stray files: {', '.join(strays)}")
    names = sorted({name.partition(":")[0] for name in found})
    return f"{len(found)} arrays and scores are identical, in {', '.join(names)}; no stray file"
