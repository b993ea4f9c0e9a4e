"""Reading a region from a user's gridded mask."""

from pathlib import Path

import numpy as np

from argomle.gridded.file import covers, extent, nearest_node, on_axis, open_gridded


def read_mask(path: Path, variable: str, lat: np.ndarray, lon: np.ndarray, key: str = "regions") -> np.ndarray:
    """Whether each place is in the region: whether the mask's nearest node is a half or more.

    A node with no value, and whatever lies outside the file, is not in it. A mask that holds none of the places is an
    InputError.

    Parameters
    ----------
    path, variable : a NetCDF file, and the mask's name in it.
    lat, lon : degrees, of any one shape, which the result has too.
    key : the key of the configuration, for messages.

    Examples
    --------
    >>> read_mask(Path("basins.nc"), "atlantic", np.array([30.0]), np.array([-40.0]))  # doctest: +SKIP
    array([ True])
    """
    with open_gridded(path, key) as file:
        field = file.field(variable)
        if field.count("time") * field.count("pres") > 1:
            file.refuse(f"has {field.name} at several times or levels", "Give a mask on latitude and longitude alone")
        (rows, row), (columns, column) = (
            np.unique(nearest_node(axis, np.ravel(x))[0], return_inverse=True)
            for axis, x in ((field.lat, lat), (field.lon, on_axis(field.lon, lon)))
        )
        nodes = np.vstack([field.read(rows=part, columns=columns) for part in np.split(rows, _breaks(rows))])
        codes = np.unique(nodes[nodes > 0])
        if len(codes) > 1 and codes[-1] > 1 + 1e-6:
            file.refuse(
                f"has values from {codes[0]:g} to {codes[-1]:g} in {field.name}, as if it numbered several regions",
                "Give a mask that is 1 in the region and 0 elsewhere",
            )
        inside = (nodes[row, column] >= 0.5).reshape(np.shape(lat)) & covers(field.lat, field.lon, lat, lon)
        if not inside.any():
            file.refuse(
                f"has no cell of the grid ({extent(lat, lon)}) in {field.name}, "
                f"which spans {extent(field.lat, field.lon)}",
                "Give a mask that is 1 in the region, or leave the region out",
            )
    return inside


def _breaks(rows: np.ndarray) -> np.ndarray:
    """Where to cut rising rows so that a fine mask is read in bands."""
    return np.flatnonzero(np.diff(rows // 200)) + 1
