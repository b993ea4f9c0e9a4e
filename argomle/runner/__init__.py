"""Tasks, checkpoints, resuming and time limits, for every stage."""
