"""Against the small real mirror, served on loopback."""

import email.utils
import gzip
import http.server
import threading

import numpy as np
import pandas as pd
import pytest

from argomle.argo.index import CORE_INDEX, SYNTHETIC_INDEX, Region
from argomle.config import load_config
from argomle.errors import ArgomleError, InputError
from argomle.stages.fetch import fetch

EQUATOR = {"lat": [-2, 3], "lon": [-25, -15]}
FILE = "dac/aoml/13857/profiles/R13857_002.nc"


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        name, server = self.path[1:], self.server
        server.asked.append((name, self.headers["Range"]))
        fault = server.faults[name].pop(0) if server.faults.get(name) else server.always
        path = server.root / name
        body = server.replaced.get(name) or (path.read_bytes() if path.is_file() else None)
        version = email.utils.formatdate(server.version, usegmt=True)
        if fault == "silence":
            server.closing.wait()
        elif fault == "to ftp":
            self.answer(302, Location=f"ftp://127.0.0.1:{server.server_port}/{name}")
        elif isinstance(fault, int) or body is None:
            self.answer(fault if isinstance(fault, int) else 404)
        elif self.headers["If-Modified-Since"] == version:
            self.answer(304)
        else:
            body = {"page": b"<html>Please log in</html>" * 9, "half": body[: len(body) // 2]}.get(fault, body)
            start = int(self.headers["Range"][6:-1]) if self.headers["If-Range"] == version else 0
            headers = {"Last-Modified": version, "Content-Length": len(body) - start}
            headers["Content-Range"] = f"bytes {start}-{len(body) - 1}/{len(body)}"
            self.answer(206 if start else 200, **headers)
            self.wfile.write(body[start : start + 1000 if fault == "hang up" else None])

    def answer(self, status, **headers):
        self.send_response(status)
        for key, value in headers.items():
            self.send_header(key, value)
        self.end_headers()

    def log_message(self, *_):
        pass


class Gdac(http.server.ThreadingHTTPServer):
    def __init__(self, root, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.root, self.folder, self.closing = root, folder, threading.Event()
        self.asked, self.faults, self.replaced, self.always, self.version = [], {}, {}, None, 1_600_000_000
        self.index = (root / CORE_INDEX).read_text()
        self.rows = pd.read_csv(root / CORE_INDEX, comment="#")
        self.equator = {f"dac/{name}" for name in self.rows.file if "/13857/" in name}

    def fetch(self, grid=EQUATOR, inputs=(), **settings):
        self.asked.clear()
        self.progress = []
        config = {"input": {"paths": self.folder, **dict(inputs)}, "grid": grid, "output": self.folder.parent / "out"}
        config["fetch"] = {"url": f"http://127.0.0.1:{self.server_port}", **settings}
        return fetch(load_config(config), lambda *counts: self.progress.append(counts))

    def serve_index(self, text):
        self.replaced[CORE_INDEX] = text.encode()
        self.version += 1

    def mirrored(self):
        """The files that have arrived, each of them whole."""
        names = {str(path.relative_to(self.folder)) for path in self.folder.rglob("*.nc")}
        assert all((self.folder / name).read_bytes() == (self.root / name).read_bytes() for name in names)
        return names

    def files_asked(self):
        return sorted(name for name, _ in self.asked if name.endswith(".nc"))


@pytest.fixture
def gdac(real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("argomle.argo.download.FIRST_PAUSE", 0.0)
    with Gdac(real_data / "gdac", tmp_path / "argo") as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


def test_a_region_arrives_in_the_gdac_s_layout_and_can_be_read(gdac, read):
    report = gdac.fetch()
    assert gdac.mirrored() == gdac.equator
    assert report.downloaded == len(gdac.equator)
    assert gdac.progress[-1] == (report.downloaded, report.downloaded)
    found = read(gdac.folder).report
    assert (found.files, found.kept) == (report.downloaded, report.downloaded)


def test_years_months_and_the_date_line_select_files(gdac):
    gdac.fetch({"lat": [-45, -35], "lon": [170, -165]}, {"years": 2004, "months": [5]})
    rows = gdac.rows[gdac.rows.file.str.contains("5900446") & (gdac.rows.date // 10**8 == 200405)]
    assert gdac.mirrored() == set("dac/" + rows.file) != set()


def test_whole_floats_come_as_one_file_and_oxygen_from_the_synthetic_index(gdac):
    gdac.fetch(files="floats")
    assert gdac.mirrored() == {"dac/aoml/13857/13857_prof.nc"}
    name = "coriolis/3902131/profiles/SD3902131_161.nc"
    gdac.replaced[SYNTHETIC_INDEX] = (
        f"file,date,latitude,longitude,date_update\n{name},20200101000000,0,-20,\n".encode()
    )
    gdac.fetch(inputs={"variables": "doxy"})
    assert gdac.files_asked() == [f"dac/{name}"]


def test_a_rerun_asks_only_for_what_changed_or_was_damaged(gdac):
    gdac.fetch()
    assert (gdac.fetch().current, gdac.files_asked()) == (len(gdac.equator), [])
    line = next(line for line in gdac.index.splitlines() if FILE[4:] in line)
    gdac.serve_index(gdac.index.replace(line, line[:-14] + "20240101000000"))
    damaged = max(gdac.equator)
    (gdac.folder / damaged).write_bytes((gdac.root / damaged).read_bytes()[:-500])
    gdac.fetch()
    assert gdac.files_asked() == [FILE, damaged]
    assert gdac.mirrored() == gdac.equator


@pytest.mark.parametrize("fault", [503, 429, "hang up", "page", "half", "silence"])
def test_a_passing_fault_is_retried(gdac, fault):
    gdac.faults[FILE] = [fault]
    gdac.fetch(timeout=0.5 if fault == "silence" else 60)
    assert gdac.mirrored() == gdac.equator
    assert gdac.files_asked().count(FILE) >= 2


@pytest.mark.parametrize("replaced", [False, True])
def test_retries_are_bounded_and_a_rerun_resumes_within_the_file(gdac, replaced):
    gdac.faults[FILE] = ["hang up"] * 3
    with pytest.raises(ArgomleError, match=r"(?s)Failed: 1.*R13857_002\.nc.*again"):
        gdac.fetch(retries=2)
    assert gdac.files_asked().count(FILE) == 3
    assert gdac.mirrored() == gdac.equator - {FILE}
    gdac.version += replaced
    gdac.fetch()
    assert gdac.asked[-1] == (FILE, "bytes=3000-")
    assert gdac.mirrored() == gdac.equator


def test_a_file_that_the_server_lacks_is_listed_and_not_retried(gdac):
    gdac.faults[FILE] = [404]
    assert f"  {FILE[4:]}" in gdac.fetch().lines()
    assert gdac.mirrored() == gdac.equator - {FILE}


def test_a_redirect_to_another_protocol_is_refused(gdac):
    gdac.faults[FILE] = ["to ftp"]
    with pytest.raises(ArgomleError, match="not HTTPS"):
        gdac.fetch()


def test_the_compressed_index_is_preferred(gdac):
    gdac.replaced[CORE_INDEX + ".gz"] = gzip.compress(gdac.index.encode())
    gdac.fetch()
    assert (CORE_INDEX, None) not in gdac.asked
    assert gdac.mirrored() == gdac.equator


@pytest.mark.parametrize("cut", [5, 30])
def test_blank_positions_and_a_cut_last_line_are_survived(gdac, cut):
    lines = [
        f"aoml/1/profiles/R1_00{n}.nc,20000101000000,{place},A,845,AO,20180101000000"
        for n, place in enumerate([",", "0,-20"])
    ]
    gdac.serve_index((gdac.index + "\n".join(lines))[:-cut])
    selection = gdac.fetch().selection
    assert (selection.unplaced, selection.malformed) == (1, 1)
    assert gdac.files_asked() == sorted(gdac.equator)


def test_a_path_that_leads_outside_the_folder_is_refused(gdac, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (gdac.folder / "dac").mkdir(parents=True)
    (gdac.folder / "dac" / "link").symlink_to(tmp_path / "elsewhere")
    names = ["../../a.nc", "aoml/../../../a.nc", f"{tmp_path}/a.nc", r"aoml\..\a.nc", "link/1/profiles/a.nc"]
    gdac.serve_index(gdac.index + "".join(f"{name},20000101000000,0,-20,A,845,AO,20180101000000\n" for name in names))
    assert sorted(gdac.fetch().selection.refused) == sorted(names)
    assert gdac.files_asked() == sorted(gdac.equator)


def test_an_empty_region_a_wrong_address_and_a_dead_server_read_differently(gdac):
    with pytest.raises(InputError, match="Nothing to fetch"):
        gdac.fetch({"lat": [85, 90], "lon": [0, 10]})
    gdac.serve_index("<html>Welcome</html>")
    with pytest.raises(InputError, match=r"not a profile index.*fetch\.url"):
        gdac.fetch()
    gdac.always = 404
    with pytest.raises(InputError, match=r"has no ar_index.*fetch\.url"):
        gdac.fetch()
    gdac.always = 500
    with pytest.raises(ArgomleError, match=r"cannot download.*HTTP 500"):
        gdac.fetch()


@pytest.mark.parametrize(("lat", "lon"), [((-5, 5), (170, -170)), ((70, 84), (0, 20)), ((80, 90), (100, 120))])
def test_the_margin_holds_everything_that_a_window_reaches(lat, lon):
    random = np.random.default_rng(0)
    points = random.uniform(max(lat[0] - 15, -90), min(lat[1] + 15, 90), 3000), random.uniform(-180, 180, 3000)
    cells = np.meshgrid(np.linspace(*lat, 15), np.linspace(lon[0], lon[0] + 20, 15))
    (y, x), (cell_y, cell_x) = np.radians(points)[:, :, None], np.radians(cells).reshape(2, -1)
    km = 6371 * np.arccos(np.sin(y) * np.sin(cell_y) + np.cos(y) * np.cos(cell_y) * np.cos(x - cell_x)).min(axis=1)
    reached = Region(lat, lon, 500, None).reaches(*points)
    assert reached[km <= 500].all()
    assert not reached[km > 1200].any()
