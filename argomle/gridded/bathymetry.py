"""Reading a user's bathymetry onto the lattice of the paths by sea, a piece at a time."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from argomle.argo.levels import pressure_at_depth
from argomle.field.sea_mask import COLUMNS, PER_DEGREE, place_of
from argomle.gridded.axes import covers, extent
from argomle.gridded.field import GriddedField
from argomle.gridded.file import METRES, GriddedFile, open_gridded
from argomle.products.fingerprint import fingerprint

_KEY = "grid.bathymetry"
_NAMES = ("elevation", "z", "bathymetry", "bathy", "deptho", "depth", "topo", "altitude", "rose", "band1", "h")
_IN_METRES = {rf"({METRES})\b.*|": 1.0, r"km|kilomet(er|re)s?": 1e3, "cm": 0.01, "ft|feet|foot": 0.3048}
_DEEPEST_M = 12_000  # anything beyond is a fill
_PIECE = 2000  # nodes of the file on each side of a piece: 32 MB


@dataclass(frozen=True)
class Bathymetry:
    """A NetCDF grid of heights (GEBCO, ETOPO) or of depths. Pass it to `SeaFloor.around`.

    Examples
    --------
    >>> bathymetry = Bathymetry(Path("GEBCO_2024.nc"))
    >>> bathymetry.require_cover(lat, lon)  # doctest: +SKIP
    >>> floor = SeaFloor.around(lat, lon, 1000, bathymetry)  # doctest: +SKIP
    """

    path: Path

    def digest(self) -> str:
        """What tells this file's contents from another's, wherever it is kept."""
        with open_gridded(self.path, _KEY) as file:
            _field(file)
            return fingerprint([self.path])

    def require_cover(self, lat: np.ndarray, lon: np.ndarray) -> None:
        """Raise an InputError unless the file reaches all these cell centres, given in degrees."""
        with open_gridded(self.path, _KEY) as file:
            field = _field(file)[0]
            if (outside := ~covers(field.lat, field.lon, lat, lon)).any():
                file.refuse(
                    f"does not cover the grid: it spans {extent(field.lat, field.lon)}, which leaves out "
                    f"{outside.sum():,} of {outside.size:,} cells ({extent(lat[outside], lon[outside])})",
                    "Give a larger file, or narrow grid.lat and grid.lon",
                )

    def __call__(self, first_row: int, sea: np.ndarray) -> np.ndarray:
        """The pressure at the sea floor in dbar, for the nodes of the lattice where `sea` (rows, 3600) is true.

        Returns (2, rows, 3600): at the file's nearest node, and at the deepest one near by. It is NaN outside the file.
        """
        lat, lon = place_of(first_row + np.arange(len(sea)), np.arange(COLUMNS))
        found = np.full((3, *sea.shape), np.nan, np.float32)  # the nearest, the least and the greatest value
        with open_gridded(self.path, _KEY) as file:
            field, metres = _field(file)
            rows, columns = _Spans(field.lat, lat), _Spans(field.lon, lon, turns=(-720, -360, 0, 360))
            wanted = sea & rows.covered[:, None] & columns.covered
            for down in rows.pieces():
                for across in columns.pieces():
                    if wanted[down, across].any():
                        values = metres * field.stored(0, 0, rows.nodes(down), columns.nodes(across), np.zeros(0))
                        values[~(np.abs(values) < _DEEPEST_M)] = 0  # files of depths leave the land blank
                        for k, how in enumerate((None, np.minimum, np.maximum)):
                            narrow = columns.reduce(values, across, how)
                            found[k, down, across] = rows.reduce(narrow.T, down, how).T
            # Names and attributes often give the wrong sign. What the file has where the sea is does not.
            total = found[0][wanted].sum(dtype=float)
            if wanted.any() and not total:
                file.refuse(f"has no depth in {field.name} anywhere at sea", "Give heights or depths in metres")
        depth = found[[0, 2]] if total > 0 else -found[[0, 1]]
        return pressure_at_depth(depth, lat[:, None].astype(np.float32))


def _field(file: GriddedFile) -> tuple[GriddedField, float]:
    """The field of heights or depths, and its unit in metres."""
    name = next((name for name in _NAMES if name in file.names), None)
    maps = [name for name, own in file.names.items() if min(file.dataset[own].shape[-2:]) > 2]
    if name is None and len(maps) != 1:
        file.refuse(
            f"has {', '.join(maps[:30]) or 'no map'}, and no field called elevation, z or depth",
            "Give a grid on latitude and longitude, as GEBCO's or ETOPO's, with the field under one of those names",
        )
    field = GriddedField(file, name or maps[0])
    if field.count("time") * field.count("pres") > 1:
        file.refuse(f"has {field.name} at several times or levels", "Give one map of the sea floor")
    for pattern, metres in _IN_METRES.items():
        if re.fullmatch(pattern, field.units.lower()):
            return field, metres
    file.refuse(f"has {field.name} in {field.units!r}", "Give heights or depths in metres")


class _Spans:
    """Along one axis, the file's nodes that bear on each node of the lattice.

    Those of a fine file lie within the node's square, and those of a coarse one on either side of it. The deepest of
    them counts, so a strait that is narrower than either grid stays open.
    """

    def __init__(self, axis: np.ndarray, x: np.ndarray, turns: tuple[int, ...] = (0,)) -> None:
        self.spacing, self.size = np.diff(axis).max(), len(axis)
        axis = np.concatenate([axis + turn for turn in turns])
        self.nearest = np.searchsorted((axis[1:] + axis[:-1]) / 2, x + 1e-6)
        self.covered = np.abs(axis[self.nearest] - x) <= self.spacing / 2 + 0.5 / PER_DEGREE
        reach = 0.999 * self.spacing if self.spacing > 1.01 / PER_DEGREE else 0.505 / PER_DEGREE
        self.first = np.minimum(np.searchsorted(axis, x - reach), self.nearest)
        self.end = np.maximum(np.searchsorted(axis, x + reach), self.nearest + 1)

    def pieces(self) -> list[slice]:
        """Runs of covered nodes of the lattice, short enough to be read at once."""
        length = max(1, int(_PIECE * min(self.spacing * PER_DEGREE, 1)))
        runs = np.flatnonzero(np.diff(self.covered, prepend=False, append=False)).reshape(-1, 2)
        return [slice(start, min(start + length, end)) for first, end in runs for start in range(first, end, length)]

    def nodes(self, piece: slice) -> np.ndarray:
        return np.arange(self.first[piece.start], self.end[piece.stop - 1]) % self.size

    def reduce(self, values: np.ndarray, piece: slice, how: np.ufunc | None) -> np.ndarray:
        """From `nodes(piece)` along the last axis to the piece's own: by `how` over each span, or the nearest."""
        start = self.first[piece.start]
        if how is None:
            return values[:, self.nearest[piece] - start]
        edges = np.column_stack([self.first[piece], self.end[piece]]).ravel() - start
        return how.reduceat(np.pad(values, ((0, 0), (0, 1))), edges, axis=1)[:, ::2]
