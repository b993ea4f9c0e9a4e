"""`classic` and `joint`: the checkpoints and tasks of a fit in every cell. Its science is under `fitting/`."""
