"""The user's gridded files: means, covariates, masks and bathymetry, through one reader."""
