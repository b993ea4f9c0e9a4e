"""Stands in for `python` in a job script. It logs `-m argomle` commands and follows plan.json, beside the log.

Each `run`, `map` or `validate` takes the next [units added, exit status, signal for the job's shell] of the plan.
"""

import json
import os
import signal
import sys
from pathlib import Path

folder = Path(os.environ["STAND_IN_FOLDER"])
plan = json.loads((folder / "plan.json").read_text())
command = sys.argv[3:]
log = folder / "commands.jsonl"
done = len(log.read_text().splitlines()) if log.exists() else 0
if command[0] == "status":
    print(json.dumps({"units_done": sum(step[0] for step in plan[:done])}, indent=2))
    sys.exit(0)
with log.open("a") as file:
    print(json.dumps({"command": command, "folder": str(Path.cwd()), "greeting": os.getenv("GREETING")}), file=file)
_, status, *signals = plan[done]
for name in signals:
    os.kill(os.getppid(), signal.Signals[name])
sys.exit(status)
