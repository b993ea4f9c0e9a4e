"""Printing the outcome of each check."""

import sys

MOST_SHOWN = 12


def conclude(checks):
    """Print each (name, faults) as it comes, and exit with status 1 if there were any faults."""
    failed = False
    for name, faults in checks:
        print(f"{'FAILED' if faults else 'ok':8}{name}", flush=True)
        for fault in faults[:MOST_SHOWN]:
            print(f"{'':10}{fault}", flush=True)
        if len(faults) > MOST_SHOWN:
            print(f"{'':10}and {len(faults) - MOST_SHOWN} more", flush=True)
        failed = failed or bool(faults)
    sys.exit(int(failed))
