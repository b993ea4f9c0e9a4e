import numpy as np
import pandas as pd
import pytest

FATES = ("kept", "flagged", "impossible_value", "no_value", "no_pressure", "repeated_pressure", "dropped_profile")


@pytest.mark.parametrize("seed", range(12))
def test_rows_read_are_rows_kept_plus_rows_counted_out(read, monkeypatch, seed):
    """Each row is given a fate at random, so that every count is known, and not just their sum."""
    random = np.random.default_rng(seed)
    cast = np.sort(random.integers(0, 15, 150))
    sound = pd.DataFrame({"time": pd.Timestamp("2016") + pd.to_timedelta(cast, "D"), "lat": cast, "lon": 5.0})
    sound = sound.assign(pres=np.arange(150.0), temp=random.uniform(10, 20, 150), temp_qc=1)
    if seed % 2:
        sound = sound.assign(float_id=7, cycle=cast)
    spoil = {"flagged": {"temp_qc": 4}, "impossible_value": {"temp": -1e10}, "no_value": {"temp": np.nan}}
    spoil |= {"no_pressure": {"pres": np.nan}, "repeated_pressure": {"temp": 15.0}}
    spoil["dropped_profile"] = {"lat": 95.0, "cycle": 99}
    counts = dict(zip(FATES, [150, *random.integers(1, 12, 6).tolist()], strict=True))
    spoilt = [sound.sample(counts[fate], random_state=seed).assign(**change) for fate, change in spoil.items()]
    table = pd.concat([sound, *spoilt])[list(sound)].sample(frac=1, random_state=seed)
    if seed % 3:
        monkeypatch.setattr("argomle.argo.readers.text.BLOCK", 1500)
        monkeypatch.setattr("argomle.argo.readers.regroup.SAMPLES_IN_MEMORY", 60)
    report = read(table.to_csv(index=False), levels=list(range(150))).report
    assert report.rows == {"read": len(table), **counts}
    assert report.read == report.kept + sum(report.dropped.values())


def track(pres, minutes=1.0, **columns):
    """Across the date line, with the temperature telling the time."""
    step = np.arange(len(pres))
    time = pd.Timestamp("2016-01-01") + pd.to_timedelta(step * minutes, "min")
    lon = (359.99 + step / 1e4) % 360 - 180
    return pd.DataFrame({"time": time, "lat": 10.0, "lon": lon, "pres": pres, "temp": step / 100, **columns})


@pytest.mark.parametrize("block", [2**20, 3000])
@pytest.mark.parametrize("named", [False, True])
def test_a_glider_s_dives_and_climbs_are_each_one_profile(read, monkeypatch, block, named):
    monkeypatch.setattr("argomle.argo.readers.text.BLOCK", block)
    step = np.arange(600) + 0.5
    pres = 300 - np.abs(step * 3 % 600 - 300) + np.random.default_rng(0).uniform(-2, 2, 600)
    found = read(track(pres, **{"profile_id": step // 100} if named else {}).to_csv(), levels=[150])
    assert found.report.read == 6
    np.testing.assert_allclose(np.sort(found.temp[:, 0]), np.arange(6) + 0.495, atol=0.015)
    assert np.abs(found.lon).min() > 179.9


def test_a_ctd_timed_to_the_minute_is_one_profile(read):
    table = track(np.arange(400.0), 1 / 60).assign(time=lambda rows: rows.time.dt.floor("min"), lon=5.0)
    assert read(table, levels=[10, 300]).temp.values.tolist() == [[0.1, 3]]


def test_a_swaying_mooring_and_repeated_casts_are_not_joined(read):
    mooring = track(100 + 4 * np.sin(np.arange(200) / 12), 10, station="M1")
    assert read(mooring, levels=[mooring.pres[5]]).report.read == 200
    casts = track(np.tile([5.0, 10, 30], 4), cast=1).assign(time=lambda rows: rows.time.dt.floor("3min"), lon=5.0)
    assert read(casts).report.kept == 4
