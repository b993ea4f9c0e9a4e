"""The mathematics of `estimator: pooled`. It knows nothing of files or processes.

1. `regions` fits the covariance of each band of pressure, from a sample of the windows in a wide region.
2. `nodes` fits the mean and the size of the errors in one window about each node of a finer `lattice`.
3. `kriging` predicts from one node's window, and `blending` joins the nodes into a field without seams.
"""
