"""Functions of temperature and salinity under TEOS-10. They take plain arrays, and know nothing of fits."""
