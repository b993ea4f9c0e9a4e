"""The files that users keep: CF NetCDF, figures and the report."""
