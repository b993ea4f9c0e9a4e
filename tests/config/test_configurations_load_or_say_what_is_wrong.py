import contextlib
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from argomle.config import load_config
from argomle.config.load import known_keys
from argomle.errors import InputError

TEXT = """\
# Région
input:
  paths: [données]
  levels: [10, 300]
  years: [2007, 2018]
  policy: research
window:
  radius_km: 1000
run:
  time_limit: "11:30:00"
output: out
"""
MINIMAL = {"input": {"paths": "a"}, "output": "out"}
SEEDED = settings(max_examples=200, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "run.yaml"

    def load(text, *overrides):
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return load_config(path, overrides)

    return load


FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "Latin-1": TEXT.encode("latin-1"),
    "one stray byte": TEXT.encode().replace("Ré".encode(), b"R\xe9"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "tabs": TEXT.replace("  ", "\t").replace(": ", ":\t"),
    "one tab": TEXT.replace("  policy", "\tpolicy"),
    "no-break spaces": TEXT.replace(" ", "\xa0"),
    "unquoted clock": TEXT.replace('"', ""),
    "exponent": TEXT.replace("1000", "1e3"),
    "leading zero": TEXT.replace("[10,", "[010,"),
    "unsorted levels": TEXT.replace("[10, 300]", "[300, 10, 300]"),
    "span of years": TEXT.replace("[2007, 2018]", "2007-2018"),
    "capitals": TEXT.replace("research", "Research") + "optimizer: {method: BFGS}",
    "one value for a list": TEXT.replace("[données]", "données"),
    "empty section": TEXT + "grid:\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_ways_of_writing_one_configuration_agree(load, form):
    assert load(FORMS[form]).as_dict() == load(TEXT).as_dict()


def test_the_resolved_configuration_loads_again(load):
    config = load(TEXT, "input.levels=rg58", "map.times=2016-02")
    assert len(config.input.levels) == 58
    assert load(json.dumps(config.as_dict())) == config == load_config(config)


def test_paths_start_from_the_file(tmp_path):
    (tmp_path / "run.yaml").write_text(TEXT, encoding="utf-8")
    config = load_config(tmp_path / "run.yaml")
    assert config.resolve(config.output) == tmp_path / "out"


def test_names_that_look_like_numbers_stay_as_written(load):
    config = load("input: {paths: 2016}\noutput: 2017\njob: {account: 0123}")
    assert (config.input.paths, config.output, config.job.account) == (["2016"], "2017", "0123")


def test_overrides_are_yaml_except_lone_paths(load):
    config = load(TEXT, "grid.lat=[-5, 5]", "input.qc.min_cycle=1", "input.levels=null", "output=a #1: b")
    assert (config.grid.lat, config.input.qc.min_cycle, config.input.levels) == ((-5, 5), 1, None)
    assert config.output == "a #1: b"


def test_a_mapping_may_hold_arrays_and_paths_and_is_left_untouched(tmp_path):
    given = {"input": {"paths": tmp_path, "levels": np.array([10, 20]), "months": range(1, 3)}, "output": tmp_path}
    config = load_config(given, ["input.policy=research"])
    assert (config.input.paths, config.input.levels, config.input.months) == ([str(tmp_path)], [10, 20], [1, 2])
    assert "policy" not in given["input"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("window.radius=3", "unknown key `window.radius`. Did you mean `window.radius_km`?"),
        ("levels=10", "Did you mean `input.levels`?"),
        ("optimiser.method=bfgs", "Did you mean `optimizer`?"),
        ("window.radius_km=-3", "window.radius_km: should be greater than 0 (got -3)"),
        ("input.policy=strict", "input.policy: should be 'default', 'research' or 'kuusela-stein'"),
        ("input.levels=10,300", "square brackets"),
        ("input.years=[2018, 2007]", "the earlier year first"),
        ("grid.lat=[1, 2, 3]", "grid.lat: should be a pair"),
        ("mean=none", "mean: should be a section with keys among method"),
        ("mean.method=file", "needs mean.path"),
        ("input.time_zone=Mars", "input.time_zone: should be UTC"),
        ("fetch.url=ftp://127.0.0.1/argo", "fetch.url: should be an https://"),
        ("window", "section.key=value"),
        ("output.folder=a", "`output` is a value"),
    ],
)
def test_a_bad_setting_names_its_key_and_what_is_allowed(load, override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(TEXT, override)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected sections"),
        ("output: out", "`input.paths` is required"),
        (TEXT + "output: again", "line 12: not valid YAML: `output` is given twice"),
        (TEXT.replace("  years", "years"), "line 6"),
        (b"CDF\x01\0\0", "not a YAML text file"),
        ("a: " + "[" * 5000, "nested over"),
        ("a: &a [*a]", "aliases"),
        ("# Argo\noutput: 海洋数据".encode("gbk"), "line 2: text in an unknown encoding"),
        ("a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 40}]\n" for n in range(5)), "aliases"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_named_with_the_place(load, text, message):
    with pytest.raises(InputError, match=rf"run\.yaml.*{re.escape(message)}"):
        load(text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml.*argomle init"):
        load_config(tmp_path / "absent.yaml")


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
SCRAPS = st.sampled_from([*":-[]{}&*!|>'\"#%@?,\t\n\0", "!!binary ", "!!set ", "!!int ", "<<: ", "---\n", "= "])


@SEEDED
@given(st.sampled_from(known_keys()), VALUES)
def test_any_value_of_any_key_loads_or_is_refused_by_name(key, value):
    try:
        config = load_config(MINIMAL, [f"{key}={json.dumps(value)}"])
    except InputError as error:
        assert key.partition(".")[0] in str(error)
    else:
        assert load_config(config.as_dict()) == config


@SEEDED
@given(
    st.lists(
        st.tuples(st.integers(0, len(TEXT)), st.integers(0, 8), SCRAPS.map(str.encode) | st.binary(max_size=3)),
        max_size=4,
    )
)
def test_a_mangled_file_loads_or_is_refused_clearly(load, edits):
    data = TEXT.encode()
    for start, removed, scrap in edits:
        data = data[:start] + scrap + data[start + removed :]
    with contextlib.suppress(InputError):
        config = load(data)
        assert load_config(config) == config
