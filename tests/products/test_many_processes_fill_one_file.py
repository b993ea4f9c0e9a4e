"""Chunks that argomle deflates and places itself are read back by the NetCDF library."""

import netCDF4
import numpy as np
import pytest

from argomle.errors import ArgomleError
from argomle.products import pieces

CHUNK = 70_000  # longer than deflate's stored blocks


def packs_of(folder, values, edges):
    path = folder / "product.nc"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("row", None)
        file.createVariable("x", "f8", ("row",), chunksizes=(CHUNK,), **pieces.COMPRESSED)
    parts = [pieces.Piece("x", (first,), values[first:last], (CHUNK,)) for first, last in edges]
    return path, [pieces.pack(folder, [part]) for part in parts]


def test_packs_that_share_chunks_may_come_in_any_order(tmp_path):
    values = np.random.default_rng(0).normal(size=500_000)
    values[100_000:250_000] = 7
    path, packs = packs_of(tmp_path, values, [(230_001, 500_000), (0, 230_000), (230_000, 230_001)])
    placements = pieces.reserve(path, packs)
    assert values[:CHUNK].view(np.uint8)[::8][:100].tobytes() not in path.read_bytes()  # it has only made room
    pieces.write_edges(path, [edge for placement in placements[::-1] for edge in pieces.place(path, placement)])
    assert values[:CHUNK].view(np.uint8)[::8][:100].tobytes() in path.read_bytes()
    with netCDF4.Dataset(path) as file:
        np.testing.assert_array_equal(file["x"][:], values)
    assert path.stat().st_size < 0.8 * values.nbytes
    assert list(tmp_path.iterdir()) == [path]


def test_a_damaged_pack_is_refused(tmp_path):
    path, packs = packs_of(tmp_path, np.arange(float(CHUNK)), [(0, CHUNK)])
    packs[0].path.write_bytes(packs[0].path.read_bytes()[:-1])
    with pytest.raises(ArgomleError, match="damaged on its way"):
        pieces.place(path, *pieces.reserve(path, packs))
