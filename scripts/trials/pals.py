"""Stands in for Cray's mpiexec, over real MPICH: pals.py -n RANKS [-ppn N] PROGRAM ARGUMENTS...

It follows three rules of PALS. It runs a copy of the program, unless PALS_TRANSFER is false. At the first exit that is
not 0 it sends SIGTERM to the other ranks. It returns the highest status. Real ranks mostly exit together, so
$STAND_IN_STRAGGLER adds an imagined one that the signal ends, with status 143.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def launch(arguments):
    options = {}
    while arguments[0].startswith("-"):
        name, options[name], *arguments = arguments
    with tempfile.TemporaryDirectory() as folder:
        if os.environ.get("PALS_TRANSFER", "true").lower() not in ("false", "0"):
            arguments[0] = shutil.copy(shutil.which(arguments[0]), folder)
        hydra = [Path(sys.executable).with_name("mpiexec"), "-launcher", "fork"]
        subprocess.run([*hydra, "-n", options["-n"], sys.executable, "-IS", __file__, "--rank", folder, *arguments])
        statuses = [int(path.read_text()) for path in Path(folder).glob("*.status")]
    status = max(statuses) if len(statuses) == int(options["-n"]) else 255
    if status and os.environ.get("STAND_IN_STRAGGLER"):
        status = max(status, 128 + signal.SIGTERM)
    print(f"pals: exit status {status}", file=sys.stderr)
    return status


def shepherd(folder, command):
    """Run one rank. MPICH's own launcher must not learn how it ends, so every shepherd stays until all ranks have."""
    rank, size = os.environ["PMI_RANK"], int(os.environ["PMI_SIZE"])
    process = subprocess.Popen(command, env=os.environ | {"PALS_RANKID": rank}, close_fds=False)
    while process.poll() is None and not (folder / "failed").exists():
        time.sleep(0.01)
    process.send_signal(signal.SIGTERM)  # unless it has ended
    if status := process.wait():
        (folder / "failed").touch()
    (folder / rank).write_text(str(status if status >= 0 else 128 - status))
    (folder / rank).rename(folder / f"{rank}.status")
    while len(list(folder.glob("*.status"))) < size:
        time.sleep(0.05)


if __name__ == "__main__":
    sys.exit(shepherd(Path(sys.argv[2]), sys.argv[3:]) if sys.argv[1] == "--rank" else launch(sys.argv[1:]))
