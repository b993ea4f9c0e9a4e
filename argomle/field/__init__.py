"""The grid, the sphere, windows and the mean field."""
