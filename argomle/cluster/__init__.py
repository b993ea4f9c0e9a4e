"""Running tasks on MPI, Dask or local processes, and job scripts."""
