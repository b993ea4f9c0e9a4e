"""One part of scripts/check-release. The release makes FOLDER, and today's code is checked against it.

python -m promises PART make|check COMMIT FOLDER [--exact]
"""

import importlib
import sys
from pathlib import Path

from promises.verdicts import all_pass

if __name__ == "__main__":
    name, action, commit, folder = sys.argv[1:5]
    part = importlib.import_module(f"promises.{name}")
    if action == "make":
        part.make(commit, Path(folder))
    else:
        sys.exit(int(not all_pass(part.check(commit, Path(folder), "--exact" in sys.argv))))
