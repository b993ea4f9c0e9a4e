"""Whether the water that is mapped is there: the sea's share of each cell, and a warning where nothing tells."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from argomle.field.land import is_land
from argomle.field.levels import Level, deepest
from argomle.field.sea_share import SeaShares
from argomle.field.sphere import KM_PER_DEGREE, chord, unit_vectors
from argomle.gridded.bathymetry import Bathymetry
from argomle.model.channel import Channel, level_name
from argomle.runner.checkpoints import Result, Store
from argomle.stages.levels import BATHYMETRY, ChannelInputs

_DEEP = 200.0  # dbar: the edge of most shelves
_NEAR_KM = 75.0  # a profile shows the depth of a cell's centre from this far, or from within the cell
_FROM_LAND_DEGREES = 5  # the widest shelves
_FEWEST_SHALLOW = 3  # profiles


def _store(inputs: ChannelInputs) -> Store:
    recipe = {"grid": str(inputs.grid), "land": inputs.config.grid.mask_land, BATHYMETRY: inputs.files.bathymetry}
    return inputs.workspace.store(Path("work", "shares"), recipe)


def sea_shares(inputs: ChannelInputs, levels: Sequence[Level]) -> dict[Level, np.ndarray]:
    """(lat, lon) for each: how much of a cell, or of its part of a layer, is water. Any channel's `inputs` serve."""
    settings = inputs.config.grid
    if not settings.mask_land and not settings.bathymetry:
        return dict.fromkeys(levels, np.ones(inputs.grid.shape))
    store = _store(inputs)
    names = {level: level_name("share", level if settings.bathymetry else None) for level in levels}
    distinct = {name: level for level, name in names.items()}
    if left := [name for name in distinct if not store.has(name)]:
        bathymetry = Bathymetry(inputs.config.resolve(settings.bathymetry)) if settings.bathymetry else None
        shares = SeaShares(inputs.grid, settings.mask_land, bathymetry)
        for name in left:
            store.write(name, Result({"share": (("lat", "lon"), shares.at(distinct[name]))}))
    stored = {name: store.read(name).arrays["share"] for name in distinct}
    return {level: stored[name] for level, name in names.items()}


def notes_on_depth(channels: Sequence[ChannelInputs], read_map: Callable[[Channel], np.ndarray]) -> list[str]:
    """A warning if, with no bathymetry, the deepest level is mapped where the floats give cause for doubt.

    That is where none has gone so deep, and either land is near or several have stopped higher up.
    """
    lowest = max(channels, key=lambda inputs: deepest(inputs.vertical))
    pres = deepest(lowest.vertical)
    if lowest.files.bathymetry or pres < _DEEP:
        return []
    mapped = np.isfinite(read_map(lowest.channel)).any(axis=0)
    lat, lon = (axis[mapped] for axis in lowest.grid.centres())
    unseen = _profiles_near(lowest, lat, lon) == 0
    if not unseen.any():
        return []
    lat = lat[unseen]
    lon = lon[unseen]
    highest = min(channels, key=lambda inputs: deepest(inputs.vertical))
    doubtful = _profiles_near(highest, lat, lon) >= _FEWEST_SHALLOW
    if lowest.config.grid.mask_land:
        doubtful |= _is_near_land(lat, lon)
    if not doubtful.any():
        return []
    return [
        f"Warning: {lowest.label} is mapped with no bathymetry. In {doubtful.sum():,} of its {mapped.sum():,} cells, "
        f"as at lat {lat[doubtful][0]:g}, lon {lon[doubtful][0]:g}, no float went down to {pres:g} dbar, and the sea "
        "may be shallower. Maps and totals count them as deep water. Set grid.bathymetry."
    ]


def _profiles_near(inputs: ChannelInputs, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    sample = inputs.measured()
    reach = chord(max(_NEAR_KM, inputs.grid.step * KM_PER_DEGREE / 2))
    tree = KDTree(unit_vectors(sample.lat, sample.lon), balanced_tree=False)
    return np.asarray(tree.query_ball_point(unit_vectors(lat, lon), reach, return_length=True))


def _is_near_land(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """By whole degrees, which pass over most small islands."""
    steps = np.arange(-_FROM_LAND_DEGREES, _FROM_LAND_DEGREES + 1)
    squares, number = np.unique(np.rint(lat) + 1j * np.rint(lon), return_inverse=True)
    around = squares[:, None] + (steps[:, None] + 1j * steps).ravel()
    return np.asarray(is_land(np.clip(around.real, -89, 89), around.imag).any(axis=1))[number]
