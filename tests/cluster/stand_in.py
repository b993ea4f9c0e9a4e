"""Stands in for `python` in a job script. It logs `-m argomle` commands and follows plan.json, beside the log.

Each stage takes the next [units added, exit status, events...] of the plan. An event is a signal for the job's shell,
or what argomle leaves in its status file, while the exit status is the launcher's. `doctor` fails on a file `ill`.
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
if command[0] == "doctor":
    sys.exit(2 * (folder / "ill").exists())
with log.open("a") as file:
    print(json.dumps({"command": command, "folder": str(Path.cwd()), "greeting": os.getenv("GREETING")}), file=file)
_, status, *events = plan[done]
for event in events:
    if event.startswith("SIG"):
        os.kill(os.getppid(), signal.Signals[event])
    else:
        Path(os.environ["ARGOMLE_STATUS_FILE"]).write_text(event)
sys.exit(status)
