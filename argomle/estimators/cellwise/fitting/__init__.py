"""The science of fitting each cell: counts, the prior, the intervals and the fit. It knows no file or process."""
