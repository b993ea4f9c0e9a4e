"""Mapping with a `CellwiseModel`, one cell's window after another. Start with `conditioned.py`."""
