"""Against simulated GDAC files, served on loopback."""

import datetime
import gzip
import threading

import numpy as np
import pytest
import trustme
from argo.gdac_server import Gdac, write_gdac

from argomle.argo.index import CORE_INDEX, SYNTHETIC_INDEX, Region
from argomle.errors import ArgomleError, InputError

FILE = "dac/aoml/13857/profiles/D13857_002.nc"


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return write_gdac(tmp_path_factory.mktemp("gdac"))


@pytest.fixture
def authority(tmp_path, monkeypatch):
    """A certificate authority that this process trusts."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "authority.pem"))
    return authority


@pytest.fixture
def gdac(request, simulated, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("argomle.argo.download.FIRST_PAUSE", 0.0)
    root = request.getfixturevalue("real_data") / "gdac" if hasattr(request, "param") else simulated
    with Gdac(root, tmp_path / "argo") as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


@pytest.mark.parametrize("gdac", ["real"], indirect=True)
def test_a_real_index_gives_its_real_files(gdac):
    gdac.fetch()
    assert gdac.mirrored() == gdac.equator != set()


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
    gdac.fetch(inputs={"variables": ["mld", "ct"]}, files="floats")  # which need only the core index
    assert gdac.mirrored() == {"dac/aoml/13857/13857_prof.nc"}
    name = "coriolis/3902131/profiles/SD3902131_161.nc"
    gdac.replaced[f"dac/{name}"] = (gdac.root / FILE).read_bytes()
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
    with pytest.raises(ArgomleError, match=r"(?s)Failed: 1.*D13857_002\.nc.*again"):
        gdac.fetch(retries=2)
    assert gdac.files_asked().count(FILE) == 3
    assert gdac.mirrored() == gdac.equator - {FILE}
    gdac.version += replaced
    gdac.fetch()
    assert gdac.asked[-1] == (FILE, "bytes=1500-")
    assert gdac.mirrored() == gdac.equator


def test_a_file_that_the_server_lacks_is_listed_and_not_retried(gdac):
    gdac.faults[FILE] = [404]
    assert f"  {FILE[4:]}" in gdac.fetch().lines()
    assert gdac.mirrored() == gdac.equator - {FILE}


def test_a_redirect_to_another_protocol_is_refused(gdac):
    gdac.faults[FILE] = ["ftp"]
    with pytest.raises(ArgomleError, match="not HTTPS"):
        gdac.fetch()


def test_over_tls_files_arrive_a_broken_transfer_goes_on_and_plain_http_is_not_followed(gdac, authority):
    gdac.use_tls(authority.issue_cert("127.0.0.1"))
    gdac.faults[FILE] = ["hang up"]
    gdac.fetch()
    assert gdac.mirrored() == gdac.equator
    assert (FILE, "bytes=500-") in gdac.asked
    gdac.always = "http"
    with pytest.raises(ArgomleError, match="not HTTPS"):
        gdac.fetch()


@pytest.mark.parametrize("fault", ["issuer", "mismatch", "expired"])
def test_a_bad_certificate_is_refused_at_once_with_the_reason(gdac, authority, fault):
    issuer, host = trustme.CA() if fault == "issuer" else authority, "other" if fault == "mismatch" else "127.0.0.1"
    gdac.use_tls(issuer.issue_cert(host, not_after=datetime.datetime(2001, 1, 1) if fault == "expired" else None))
    with pytest.raises(ArgomleError, match=f"cannot trust .* certificate is refused .*{fault}.*SSL_CERT_FILE"):
        gdac.fetch()
    assert (gdac.connections, gdac.asked, gdac.mirrored()) == (1, [], set())


@pytest.mark.parametrize("absent", [404, 403])
def test_the_index_is_found_in_idx_as_in_argo_s_s3_bucket(gdac, absent):
    gdac.url, gdac.absent = f"{gdac.url}/pub", absent
    gdac.layout = lambda name: CORE_INDEX if name == f"pub/idx/{CORE_INDEX}" else name.replace("pub/dac/", "dac/")
    gdac.fetch()
    assert gdac.mirrored() == gdac.equator
    assert gdac.fetch().current == len(gdac.equator)
    with pytest.raises(InputError, match="has no ar_index.*HTTP 403" if absent == 403 else "has no ar_index"):
        gdac.fetch(url=f"{gdac.url}/dac")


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
