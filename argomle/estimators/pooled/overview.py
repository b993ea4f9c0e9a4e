"""The last step of a pooled fit: which cells are closed and which are mapped, and how many observations count."""

import numpy as np

from argomle.cluster import stop
from argomle.estimators.pooled.group import PooledGroup, patch_name
from argomle.field.windows import Places, Window
from argomle.gp.status import Status
from argomle.model.cells import NONE, SHALLOW
from argomle.model.pooled import VARIANTS
from argomle.runner.checkpoints import Result
from argomle.stages.geography import closed_cells
from argomle.stages.levels import ChannelInputs

_NEARLY_WIDEST = 0.8  # of the widest radius: where the nodes' windows are smaller, every cell has enough profiles


def _too_far(group: PooledGroup, inputs: ChannelInputs, in_doubt: np.ndarray) -> np.ndarray:
    """Those of the cells `in_doubt` that have too few profiles in their own widest window."""
    settings = group.variants[0]
    too_far = np.zeros(in_doubt.shape, bool)
    if not in_doubt.any():
        return too_far
    sample = inputs.observed().retained()
    places = Places(sample.lat, sample.lon)
    widest = Window(settings.widest_km) if settings.grow_to else settings.window
    sea = inputs.sea()
    for row, column in np.argwhere(in_doubt):
        stop.check()
        near = places.select(widest, float(group.grid.lat[row]), float(group.grid.lon[column]), sea)
        too_far[row, column] = len(near) < settings.min_obs
    return too_far


def overview(group: PooledGroup) -> Result:
    """For each channel. `counts` are of its observations, of the gross ones, and of those that were spared."""
    by_sea = {name: closed_cells(inputs) for name, inputs in {one.sea_name: one for one in group.inputs}.items()}
    closed = np.array([by_sea[inputs.sea_name] for inputs in group.inputs], np.int8)
    mapped = np.zeros(closed.shape, bool)
    is_sparse = np.zeros(closed.shape, bool)
    for tile in group.blocks():
        summary = group.cells.read_some(tile.name, "variant", "radius_km")
        mapped[:, *tile.cells] = summary["variant"] >= 0
        is_sparse[:, *tile.cells] = summary.get("radius_km", 0) > _NEARLY_WIDEST * group.variants[0].widest_km
    counts = np.zeros((len(closed), 3), np.int32)
    names = [f"{VARIANTS[len(group.variants) - 1]}_node_{name}" for name in ("n_own", "n_gross", "n_spared")]
    for patch in group.patches():
        for name, by_node in group.fit.read_some(patch_name(patch), *names).items():
            counts[:, names.index(name)] += by_node.sum(axis=0, dtype=np.int32)
    if group.config.fitted:
        with group.inputs[0].workspace.fitted() as stored:
            for number, channel in enumerate(group.channels):
                closed[number, stored.field(channel, "_status") == Status.TOO_SHALLOW] = SHALLOW
                mapped[number] &= stored.field(channel, "_borrowed") != NONE
    mapped &= closed == 0
    for variable in () if group.has_stored_nodes else {channel.variable for channel in group.channels}:
        numbers = [number for number, channel in enumerate(group.channels) if channel.variable == variable]
        fullest = numbers[int(counts[numbers, 0].argmax())]
        mapped[numbers] &= ~_too_far(group, group.inputs[fullest], mapped[fullest] & is_sparse[fullest])
    dims = ("channel", "lat", "lon")
    fields = {"closed": (dims, closed), "mapped": (dims, mapped.astype(np.int8))}
    return Result({**fields, "counts": (("channel", "count"), counts)})
