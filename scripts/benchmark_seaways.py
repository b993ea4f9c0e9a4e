"""What paths by sea cost on the globe, and how far they are from paths over every node of the lattice.

python scripts/benchmark_seaways.py [--bathymetry FILE --pressure 1000] [--cells 2000]
"""

import argparse
import itertools
import math
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from argomle.field.sea_mask import COLUMNS, ISLET, SeaFloor, node_of, place_of
from argomle.field.seaways import Seaways
from argomle.field.sphere import EARTH_RADIUS_KM, unit_vectors
from argomle.field.windows import Places, Window
from argomle.gridded.bathymetry import Bathymetry

PLACES = 500_000  # over the globe: about 770 in a window of 500 km
DIRECTIONS = [(i, j) for i in range(-4, 5) for j in range(-4, 5) if math.gcd(i, j) == 1]


def over_every_node(sea: Seaways, lat0: float, lon0: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The open nodes around a centre, and the km to each by steps in 48 directions: 0.8% too long at the equator."""
    row, column = node_of(np.array(lat0), np.array(lon0))
    half = int(110 / math.cos(math.radians(abs(lat0) + 5)))
    rows, columns = np.meshgrid(row + np.arange(-110, 111), column + np.arange(-half, half + 1), indexing="ij")
    afloat = np.pad(sea.kind[rows - sea.corner[0], columns % COLUMNS] >= ISLET, 4)
    lat, lon = (np.pad(x, 4).ravel() for x in place_of(rows, columns))
    vectors, flat, width = unit_vectors(lat, lon), afloat.ravel(), afloat.shape[1]
    starts, ends = [], []
    for i, j in DIRECTIONS:
        start = np.flatnonzero(flat)
        crossed = dict.fromkeys((round(i * t), round(j * t)) for t in np.linspace(0, 1, 40))
        for (y0, x0), (y1, x1) in itertools.pairwise(crossed):
            start = start[flat[start + y1 * width + x1]]
            start = start[flat[start + y0 * width + x1] | flat[start + y1 * width + x0]]  # not between two corners
        starts.append(start)
        ends.append(start + i * width + j)
    start, end = np.concatenate(starts), np.concatenate(ends)
    km = EARTH_RADIUS_KM * np.linalg.norm(vectors[start] - vectors[end], axis=1)
    found = dijkstra(sparse.csr_array((km, (start, end)), shape=(flat.size,) * 2), indices=flat.size // 2)
    return lat[flat], lon[flat], found[flat]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bathymetry", type=Path)
    parser.add_argument("--pressure", type=float, default=0.0)
    parser.add_argument("--cells", type=int, default=2000)
    options, random = parser.parse_args(), np.random.default_rng(0)

    lat, lon = (x.ravel() for x in np.meshgrid(np.arange(-64.5, 65), np.arange(-179.5, 180)))
    start = time.process_time()
    floor = SeaFloor.around(lat, lon, 2500, options.bathymetry and Bathymetry(options.bathymetry))
    middle = time.process_time()
    sea = Seaways.build(floor, options.pressure)
    print(f"sea floor {middle - start:.1f} s, waypoints {time.process_time() - middle:.1f} s")

    y, x = np.degrees(np.arcsin(random.uniform(-1, 1, PLACES))), random.uniform(-180, 180, PLACES)
    places = Places(*(one[~sea.is_closed(y, x)] for one in (y, x)))
    cells = random.choice(np.column_stack([lat, lon])[~sea.is_closed(lat, lon)], options.cells)
    for km in (500, 1000):
        ms = []
        for cell in cells:
            index = places.select(Window(km), *cell)
            start = time.process_time()
            sea.distances(*cell, places.lat[index], places.lon[index], km, places.vectors[index])
            ms.append(1000 * (time.process_time() - start))
        print(f"{km} km: {np.mean(ms):.2f} ms a cell on average, {np.quantile(ms, 0.95):.2f} ms at the 95th percentile")

    errors = []
    for cell in [cell for cell in cells + 0.05 if not sea.is_open_within(*cell, 200)][: options.cells // 40]:
        y, x, right = over_every_node(sea, *cell)
        straight = EARTH_RADIUS_KM * np.arccos(np.minimum(unit_vectors(y, x) @ unit_vectors(*cell), 1))
        found = sea.distances(*cell, y, x, 1200)
        round_about = (np.minimum(found, right) < 1000) & (np.maximum(found, right) > 1.02 * straight + 1)
        errors.append(found[round_about] - right[round_about])
    quantiles = np.quantile(np.concatenate(errors), [0, 0.01, 0.5, 0.99, 1], method="nearest").round()
    print(f"km too long where there is a detour, from {len(errors)} cells (least, 1%, median, 99%, most): {quantiles}")


if __name__ == "__main__":
    main()
