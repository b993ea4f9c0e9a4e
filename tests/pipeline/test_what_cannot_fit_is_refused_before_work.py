import numpy as np
import pytest

import argomle
from argomle import InputError
from argomle.runner import room
from argomle.stages import sizes


def days(count):
    return (np.datetime64("2015-01-01T00") + np.arange(count)).astype(str).tolist()


def size(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def test_an_ensemble_of_10000_members(finished, monkeypatch):
    monkeypatch.setattr(room, "host_memory", lambda: 1e12)
    settings = [
        "ensemble.members=10000",
        f"regions={ {f'box{n}': {'lat': [18, 21]} for n in range(99)} }",
        f"map.times={days(200)}",
    ]
    config = argomle.load_config(finished.config, settings)
    argomle.map(config)
    before = size(finished.out)
    with pytest.raises(
        InputError, match=r"10,000 members, 200 times, 100 regions.* 3\.2 GB in one array.* fewer ensemble"
    ):
        argomle.integrate(config)
    monkeypatch.setattr(room, "host_memory", lambda: 8e9)
    with pytest.raises(InputError, match=r"GB of memory, and there is 8\.0 GB"):
        argomle.integrate(config)
    assert size(finished.out) - before < 10_000


@pytest.mark.parametrize(
    ("earlier", "command", "settings"),
    [
        ([], "map", [f"map.times={days(300)}"]),
        ([], "validate", []),
        (["map"], "integrate", ["ensemble.keep=true"]),
    ],
    ids=["map", "validate", "integrate"],
)
def test_the_disk_that_is_asked_for_is_near_what_is_used(finished, monkeypatch, earlier, command, settings):
    for before in earlier:
        finished.do(before)
    held = size(finished.out)
    monkeypatch.setattr(room, "free_disk", lambda _: 1000)
    with pytest.raises(InputError, match="of disk in") as refusal:
        finished.do(command, *settings)
    of_the_fit = sum(size(folder) for folder in finished.out.glob("work/slabs/*/parameters")) * (not earlier)
    assert size(finished.out) - held <= 1000 + of_the_fit  # which is made ready before its tiles can be counted
    monkeypatch.undo()
    asked = []
    monkeypatch.setattr(sizes, "require_room", lambda _, what, needs, *rest: asked.append(needs.stored))
    finished.do(command, *settings)
    assert asked[-1] <= size(finished.out) - held, refusal.value
    if command != "validate":  # whose cells score beyond the grid too
        assert asked[-1] > 0.25 * (size(finished.out) - held)  # on so small a grid, most of a file is its index


def test_a_mapper_counts_its_products_as_memory(table, monkeypatch):
    mapper = argomle.Mapper(grid={"lat": [19, 20], "lon": [178, 179], "mask_land": False}, run={"workers": 1})
    mapper.fit(table, "temp", 10)
    monkeypatch.setattr(room, "host_memory", lambda: 1e5)
    assert mapper.map(days(100)).temp.size == 100
    with pytest.raises(InputError, match=r"the maps of 2,000 times.* of memory"):
        mapper.map(days(2000))
    with pytest.raises(InputError, match=r"the ensemble of 100 members.* of memory"):
        mapper.ensemble(days(100))
