"""The compiled sums of `mapping.random_field`, which states the method."""

import math

import numpy as np

from argomle.gp.compiler import compiled, inlined
from argomle.gp.solvers.simd.bell_arrays import (
    EAST,
    FINEST,
    MOST_NODES,
    NORTH,
    ROW_BITS,
    ROWS,
    SLICE,
    SPACING,
    TIME,
    WIDEST_DEGREES,
    Bells,
    Summing,
)
from argomle.gp.solvers.simd.lanes import decay, item, load, store, total, zeros

Spacing = tuple[float, int, float]  # a bell's width, the level of its lattice, and the weight of the odd nodes


@inlined
def _mix(x: np.uint64) -> np.uint64:
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


@inlined
def _spacing(width: float, axis: int) -> Spacing:
    if width == 0 or width == np.inf:
        return width, 0, 1.0
    width = max(min(width, WIDEST_DEGREES) if axis == EAST else width, FINEST / SPACING)
    octave = max(math.log(width * (SPACING / FINEST)) / math.log(2), 0.0)
    level = int(octave)
    return width, level, math.cos(math.pi / 2 * (octave - level))


@compiled
def _nodes(summing: Summing, axis: int, x: float, spacing: Spacing, reach: float, key: np.uint64) -> tuple[int, int]:
    """Fill the scratch of one axis. Returns the number of the first node, and how many there are."""
    width, level, fading = spacing
    step = FINEST * (1 << level)
    is_single = width == 0 or width == np.inf
    if is_single:
        first = math.floor(x / step + 0.5) if width == 0 else 0
        count = 1
    else:
        first = math.ceil((x - reach * width) / step)
        count = min(math.floor((x + reach * width) / step) + 1 - first, MOST_NODES)
    for place in range(count):
        number = first + place
        distance = np.float32(0.0 if is_single else (number * step - x) / width)
        node = number << level & (2**30 - 1) if axis == EAST else number << level
        summing.squares[axis, place] = distance * distance
        summing.fadings[axis, place] = fading if number & 1 else 1.0
        summing.hashes[axis, place] = _mix(np.uint64(4 * node + axis) + key)
    return first, count


@compiled
def _add_bell(bells: Bells, summing: Summing, point: int, part: int, entry: int) -> int:
    """Write its nodes' rows and weights from `entry` on. Returns where they end."""
    squares = summing.squares
    fadings = summing.fadings
    hashes = summing.hashes
    weights = summing.weights
    key = bells.keys[point, part]
    reach = bells.reach[0]
    limit = np.float32(reach * reach)
    day = bells.where[point, TIME]
    speed = bells.speeds[point]
    in_time = _spacing(bells.widths[point, part, TIME], TIME)
    in_longitude = _spacing(bells.widths[point, part, EAST], EAST)
    in_latitude = _spacing(bells.widths[point, part, NORTH], NORTH)
    first_time, times = _nodes(summing, TIME, day, in_time, reach, key)
    norths = _nodes(summing, NORTH, bells.where[point, NORTH], in_latitude, reach, key)[1]
    begin = entry
    easts = 0
    for k in range(times):
        if speed or k == 0:
            since = day - (first_time + k) * FINEST * (1 << in_time[1]) if 0 < in_time[0] < np.inf else 0.0
            easts = _nodes(summing, EAST, bells.where[point, EAST] - speed * since, in_longitude, reach, key)[1]
        time_square = item(squares, TIME, k)
        time_hash = item(hashes, TIME, k)
        for i in range(norths):
            left = limit - item(squares, NORTH, i)
            if time_square > left:
                continue
            square = time_square + item(squares, NORTH, i)
            fading = item(fadings, TIME, k) * item(fadings, NORTH, i)
            north_hash = item(hashes, NORTH, i)
            for j in range(easts):
                # Each is written, and kept only if it is inside: a branch would often be guessed wrong.
                column = (north_hash ^ item(hashes, EAST, j)) * np.uint64(0x85EBCA6B)
                row = np.int64(np.uint32((time_hash ^ column) * np.uint64(0x9E3779B1))) >> 32 - ROW_BITS
                place = np.uint64(entry)  # which needs no test for a negative index
                summing.rows[place] = row & ROWS - 1
                weights[0, place] = square + item(squares, EAST, j)
                weights[1, place] = fading * item(fadings, EAST, j) * np.float32(1 - 2 * (row >> ROW_BITS - 1))
                entry += time_square <= left - item(squares, EAST, j)
    store(weights, 0, entry, 0.0)
    store(weights, 1, entry, 0.0)
    variance = zeros(weights)
    for at in range(begin, entry, 8):
        weight = decay(load(weights, 0, at) * 0.5) * load(weights, 1, at)
        variance += weight * weight
        store(weights, 0, at, weight)
    scale = math.sqrt(bells.shares[point, part] / total(variance))
    for at in range(begin, entry, 8):
        store(weights, 0, at, load(weights, 0, at) * scale)
    return entry


@compiled
def _add_rows(summing: Summing, first: int, last: int) -> None:
    """The field at the points whose entries are in the scratch. Each has an even number."""
    table = summing.table
    for number in range(len(table) // ROWS):
        begin = 0
        for point in range(first, last):
            a = b = c = d = e = f = g = h = zeros(table)  # named one by one, they stay in registers
            for entry in range(begin, summing.ends[point], 2):
                row = number * ROWS + summing.rows[np.uint64(entry)]
                weight = item(summing.weights, 0, entry)
                a += load(table, row, 0) * weight
                b += load(table, row, 8) * weight
                c += load(table, row, 16) * weight
                d += load(table, row, 24) * weight
                row = number * ROWS + summing.rows[np.uint64(entry + 1)]
                weight = item(summing.weights, 0, entry + 1)
                e += load(table, row, 0) * weight
                f += load(table, row, 8) * weight
                g += load(table, row, 16) * weight
                h += load(table, row, 24) * weight
            begin = summing.ends[point]
            store(summing.field, point, number * SLICE, a + e)
            store(summing.field, point, number * SLICE + 8, b + f)
            store(summing.field, point, number * SLICE + 16, c + g)
            store(summing.field, point, number * SLICE + 24, d + h)


@compiled
def sum_bells(_: int, bells: Bells, summing: Summing) -> float:
    points, parts = bells.shares.shape
    room = len(summing.rows) - parts * MOST_NODES**3 - 16
    first = 0
    entry = 0
    for point in range(points):
        for part in range(parts):
            entry = _add_bell(bells, summing, point, part, entry)
        summing.rows[entry] = 0
        summing.weights[0, entry] = 0.0
        entry += entry & 1
        summing.ends[point] = entry
        if entry > room or point == points - 1:
            _add_rows(summing, first, point + 1)
            first = point + 1
            entry = 0
    return 0.0
