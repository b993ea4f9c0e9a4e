"""Reading a region from a user's gridded mask."""

import re
from pathlib import Path

import numpy as np

from argomle.gridded.axes import covers, extent, nearest_node, on_axis
from argomle.gridded.field import GriddedField, Habits
from argomle.gridded.file import open_gridded, text
from argomle.gridded.validity import meanings_of, numbers_in

# Meanings that name no region.
_OUTSIDE = (
    r"(\w+_)?land(_\w+)?|out(side)?(_\w+)?|(not?|non|rest|other)(_\w+)?|none|false|elsewhere|background|"
    r"excluded?|masked|missing(_\w+)?|invalid|undefined|unassigned|fill(_\w+)?|dry|(\w+_)?(lake|river|ice)s?(_surface)?"
)
_WATER = r"(global_|open_)?(ocean|sea|water)"
_IDLE_WORDS = {"ocean", "sea", "basin", "region", "the", "of"}


def read_mask(path: Path, variable: str, lat: np.ndarray, lon: np.ndarray, key: str = "regions") -> np.ndarray:
    """Whether each place is in the region: whether the mask's nearest node is a half or more.

    If the mask has `flag_meanings`, the region is the nodes whose meaning is its name, or else the only meaning that is
    not land or outside.

    A node with no value, and whatever lies outside the file, is not in it. A mask that holds none of the places is an
    InputError.

    Parameters
    ----------
    path, variable : a NetCDF file, and the mask's name in it.
    lat, lon : degrees, of any one shape, which the result has too.
    key : the key of the configuration, which ends in the name of the region.

    Examples
    --------
    >>> read_mask(Path("basins.nc"), "atlantic", np.array([30.0]), np.array([-40.0]))  # doctest: +SKIP
    array([ True])
    """
    with open_gridded(path, key) as file:
        field = GriddedField(file, variable, Habits())
        if field.count("time") * field.count("pres") > 1:
            file.refuse(f"has {field.name} at several times or levels", "Give a mask on latitude and longitude alone")
        (rows, row), (columns, column) = (
            np.unique(nearest_node(axis, np.ravel(x))[0], return_inverse=True)
            for axis, x in ((field.lat, lat), (field.lon, on_axis(field.lon, lon)))
        )
        nodes = np.vstack([field.read(rows=part, columns=columns) for part in np.split(rows, _breaks(rows))])
        in_region = _in_region(field, nodes, key.partition(".")[2])
        inside = in_region[row, column].reshape(np.shape(lat)) & covers(field.lat, field.lon, lat, lon)
        if not inside.any():
            file.refuse(
                f"has no cell of the grid ({extent(lat, lon)}) in {field.name}, "
                f"which spans {extent(field.lat, field.lon)}",
                "Give a mask that is 1 in the region, or leave the region out",
            )
    return inside


def _in_region(field: GriddedField, nodes: np.ndarray, name: str) -> np.ndarray:
    meanings = meanings_of(field.variable)
    values = numbers_in(field.variable, "flag_values")
    bits = numbers_in(field.variable, "flag_masks")
    if meanings and (len(values) or len(bits)):
        if {len(values), len(bits)} - {0, len(meanings)}:
            field.file.refuse(
                f"has {len(meanings)} flag_meanings for {max(len(values), len(bits))} flags in {field.name}",
                "Give one meaning for each, with underscores between its words",
            )
        chosen = _chosen(field, meanings, name)
        if not len(bits):
            return np.isin(nodes, values[chosen])
        masked = np.nan_to_num(nodes).astype(np.int64)[..., None] & bits[chosen].astype(np.int64)
        return (masked == values[chosen] if len(values) else masked != 0).any(axis=-1) & ~np.isnan(nodes)
    codes = np.unique(nodes[nodes > 0])
    if len(codes) > 1 and codes[-1] > 1 + 1e-6:
        field.file.refuse(
            f"has values from {codes[0]:g} to {codes[-1]:g} in {field.name}, as if it numbered several regions",
            "Give a mask that is 1 in the region and 0 elsewhere, or give it flag_values and flag_meanings",
        )
    if text(field.variable, "standard_name") in ("land_binary_mask", "land_area_fraction"):
        return nodes < (50 if field.units == "%" else 0.5)
    return nodes >= 0.5


def _chosen(field: GriddedField, meanings: list[str], name: str) -> list[int]:
    """Which meanings make up the region. `atlantic` takes in `north_atlantic_ocean` and `south_atlantic_ocean`."""
    numbered = dict(enumerate(meanings))
    regions = {number: word for number, word in numbered.items() if not re.fullmatch(_OUTSIDE, word)}
    if any(not re.fullmatch(_WATER, word) for word in regions.values()):
        particular = {number: word for number, word in regions.items() if not re.fullmatch(_WATER, word)}
    else:
        particular = regions
    wanted = _words(name)
    same = [number for number, word in numbered.items() if _words(word) == wanted]
    within = [number for number, word in regions.items() if wanted <= _words(word)]
    if chosen := same or within or (list(particular) if len(particular) == 1 else []):
        return chosen
    field.file.refuse(
        f"has {', '.join(meanings[:40])} in {field.name}, and the region's name is none of them",
        "Name the region for the one that you want",
    )


def _words(name: str) -> set[str]:
    words = set(re.findall(r"[^\W_]+", name.lower()))
    return words - _IDLE_WORDS or words or {""}


def _breaks(rows: np.ndarray) -> np.ndarray:
    """Where to cut rising rows so that a fine mask is read in bands."""
    return np.flatnonzero(np.diff(rows // 200)) + 1
