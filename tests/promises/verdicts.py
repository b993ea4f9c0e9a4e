"""Printing the outcome of each check."""

MOST_SHOWN = 12


def all_pass(checks):
    """Print each (name, faults) as it comes, and return whether there were no faults."""
    failed = False
    for name, faults in checks:
        print(f"{'FAILED' if faults else 'ok':8}{name}", flush=True)
        for fault in faults[:MOST_SHOWN]:
            print(f"{'':10}{fault}", flush=True)
        if len(faults) > MOST_SHOWN:
            print(f"{'':10}and {len(faults) - MOST_SHOWN} more", flush=True)
        failed = failed or bool(faults)
    return not failed
