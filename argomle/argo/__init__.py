"""Argo profiles: readers, quality control, levels, fetching and simulated floats."""
