import numpy as np
import pytest
from argo.samples import LEVELS, plain, samples, write_gdac

from argomle.cluster.backend import Serial
from argomle.config import load_config
from argomle.errors import InputError, Stopped
from argomle.products.observations import Observations, stored_name
from argomle.stages.ingest import ingest, input_stamp


class Counting(Serial):
    """Takes the tasks last first, and stops after `limit` of them."""

    def __init__(self, limit=None):
        self.limit, self.done = limit, 0

    def run(self, function, tasks):
        for result in super().run(function, tasks[::-1]):
            self.done += 1
            if self.done == self.limit:
                raise Stopped("out of time")
            yield result


def run(folder, backend, data=None, errors=None, **settings):
    config = load_config({"input": {"paths": folder / "in", "levels": LEVELS, **settings}, "output": folder / "out"})
    target = folder / "out" / "observations.nc"
    ingest(config, backend, target, folder / "out" / "spool", lambda done, total: None, data, errors or {})
    return target


def test_a_stopped_ingest_reads_only_the_rest_and_writes_the_same_file(tmp_path, monkeypatch):
    monkeypatch.setattr("argomle.stages.ingest.BATCH_FILES", 1)
    for number, rows in samples(10).groupby("platform_number"):
        write_gdac(tmp_path / "in" / f"{number}.nc", rows)
    target = run(tmp_path, Serial())
    undisturbed = target.read_bytes()
    target.unlink()
    with pytest.raises(Stopped):
        run(tmp_path, Counting(limit=3))
    assert not target.exists()
    damaged = min((tmp_path / "out" / "spool").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-20])
    assert run(tmp_path, rest := Counting()).read_bytes() == undisturbed
    assert rest.done == 5 - 3 + 1
    assert list(target.parent.iterdir()) == [target]


def test_the_stamp_follows_the_input_and_not_the_output(tmp_path):
    config = load_config({"input": {"paths": tmp_path}, "output": tmp_path / "out"})
    write_gdac(tmp_path / "a.nc", samples())
    before = input_stamp(config)
    write_gdac(tmp_path / "out" / "b.nc", samples())
    assert input_stamp(config) == before
    write_gdac(tmp_path / "a.nc", samples(5))
    assert input_stamp(config) != before
    assert input_stamp(config, plain()) == input_stamp(config, plain()) != input_stamp(config, plain().assign(temp=1.0))


def test_observations_are_read_a_band_of_latitude_at_a_time(tmp_path, clean):
    table = plain().assign(float_id=lambda rows: "ITP-" + rows.float_id.astype(str), temp_error=0.25)
    with Observations(run(tmp_path, Serial(), table[::-1], {"temp": "temp_error"})) as found:
        assert (len(found), found.levels, found.variables) == (clean.report.kept, LEVELS, ["temp"])
        assert found.extent == (table.lat.min(), table.lat.max(), table.lon.iloc[0], table.lon.iloc[-1] + 360)
        assert found.coordinate("float_id").tolist() == table.float_id[::5].tolist()
        np.testing.assert_array_equal(found.values("temp", LEVELS[1], slice(1, 3)), clean.temp[1:3, 1])
        np.testing.assert_array_equal(found.values("temp_error", LEVELS[0]), table.temp_error[::5])


def test_another_file_is_not_taken_for_observations(tmp_path):
    with pytest.raises(InputError, match="argomle ingest"):
        Observations(write_gdac(tmp_path / "a.nc", samples()))


def test_awkward_variable_names_are_stored_apart():
    names = [stored_name(name) for name in ("ohc", "time", "time_value", "θ", "heat/m2", "heat m2", "2m")]
    assert len(set(names)) == len(names)
    assert all(name.isascii() and name.isidentifier() and name != "time" for name in names)
