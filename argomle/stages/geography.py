"""Land, shallows and the ways by sea. Each is worked out once for a run, since the shoreline is slow to load."""

from collections.abc import Sequence

import numpy as np

from argomle.errors import InputError
from argomle.estimators.cellwise.fitting.lattice import REACH_KM
from argomle.field.land import is_land
from argomle.field.levels import deepest
from argomle.field.sea_mask import SeaFloor
from argomle.field.seaways import Seaways
from argomle.gridded.bathymetry import Bathymetry
from argomle.mapping.cellwise.mean import mean_halo_km
from argomle.mapping.cellwise.neighbourhood import widest_km
from argomle.model.cells import LAND, SHALLOW
from argomle.runner.checkpoints import Result
from argomle.runner.session import Session
from argomle.stages.levels import LAND_MASK, ChannelInputs
from argomle.stages.observations import IngestedObservations

_COARSE = 2.0  # degrees: the observations' places need be known no better to find the region


def ensure_geography(
    session: Session, observations: IngestedObservations, levels: Sequence[ChannelInputs], with_land: bool
) -> None:
    config = levels[0].config
    first = levels[0]
    if (with_land or config.grid.bathymetry) and config.grid.mask_land and not first.land.has(LAND_MASK):
        first.land.write(LAND_MASK, Result({"land": (("lat", "lon"), is_land(*first.grid.centres()).astype(np.int8))}))
    if not config.window.by_sea and not config.grid.bathymetry:
        return
    left = [level for level in {level.sea_name: level for level in levels}.values() if not level.has_sea()]
    if left:
        with session.counting("finding the ways by sea", "") as progress:
            progress(0, len(left))
            floor = _sea_floor(observations, first)
            for done, level in enumerate(left, 1):
                sea = Seaways.build(floor, deepest(level.vertical) if config.grid.bathymetry else 0.0)
                level.seas.write(level.sea_name, Result(sea.to_variables()))
                progress(done, len(left))


def _sea_floor(observations: IngestedObservations, level: ChannelInputs) -> SeaFloor:
    config = level.config
    lat, lon = level.grid.centres()
    bathymetry = None
    if config.grid.bathymetry:
        bathymetry = Bathymetry(config.resolve(config.grid.bathymetry))
        at_sea = ~_land(level)
        bathymetry.require_cover(lat[at_sea], lon[at_sea])
    there = np.array([lat.ravel(), lon.ravel()])
    if config.fitted:
        km = mean_halo_km(config) + widest_km(config) + 200 * _COARSE
    else:
        there = np.hstack([there, observations.positions()])
        km = max(mean_halo_km(config), REACH_KM * config.model.prior) + 200 * _COARSE
    squares = np.unique(np.round(there[0] / _COARSE) + 1j * np.round(there[1] / _COARSE)) * _COARSE
    if km > 10_000:
        raise InputError("window.by_sea: the window is too wide to follow the water. Set it to false.")
    return SeaFloor.around(np.clip(squares.real, -90, 90), squares.imag, km, bathymetry)


def _land(level: ChannelInputs) -> np.ndarray:
    if not level.config.grid.mask_land:
        return np.zeros(level.grid.shape, bool)
    return level.land.read(LAND_MASK).arrays["land"] > 0


def closed_cells(level: ChannelInputs) -> np.ndarray:
    """LAND or SHALLOW for each cell that is not to be fitted, and otherwise 0."""
    closed = _land(level).astype(np.int8) * LAND
    if level.config.grid.bathymetry:
        closed[level.whole_sea().is_closed(*level.grid.centres()) & (closed == 0)] = SHALLOW
    return closed
