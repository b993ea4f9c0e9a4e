"""A GDAC of simulated floats, and a server on loopback that serves one with faults on request."""

import email.utils
import http.server
import ssl
import threading

import pandas as pd

from argomle.argo.gdac_writer import write_cycle, write_float
from argomle.argo.index import CORE_INDEX
from argomle.argo.simulate import Scenario, drift
from argomle.config import load_config
from argomle.stages.fetch import fetch

EQUATOR = {"lat": [-2, 3], "lon": [-25, -15]}
# For each float: its centre, where it drifts, and the cycles that have a file of their own.
FLOATS = {
    13857: ("aoml", EQUATOR, [1, 2, 3, 4]),
    5900446: ("csiro", {"lat": [-42, -38], "lon": [182, 186]}, range(11, 18)),
    6901929: ("coriolis", {"lat": [50, 55], "lon": [-30, -20]}, [1, 2]),
}


def write_gdac(root):
    lines = ["# Title : Simulated profiles", "file,date,latitude,longitude,ocean,profiler_type,institution,date_update"]
    for number, (centre, region, cycles) in FLOATS.items():
        lives = drift(Scenario(1, (2004, 2004), tuple(region["lat"]), tuple(region["lon"])))
        life = max(lives, key=lambda life: len(life.days))._replace(number=number)
        write_float(root / "dac" / centre, life)
        for cycle in cycles:
            name = write_cycle(root / "dac" / centre, life, cycle).relative_to(root / "dac")
            date = pd.Timestamp("1950-01-01") + pd.Timedelta(days=life.days[cycle - 1])
            lat, lon = life.lat[cycle - 1], (life.lon[cycle - 1] + 180) % 360 - 180
            lines.append(f"{name},{date:%Y%m%d%H%M%S},{lat:.3f},{lon:.3f},A,845,AO,20180101000000")
    (root / CORE_INDEX).write_text("\n".join(lines) + "\n")
    return root


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        name, server = self.path[1:], self.server
        server.asked.append((name, self.headers["Range"]))
        fault = server.faults[name].pop(0) if server.faults.get(name) else server.always
        path = server.root / server.layout(name)
        body = server.replaced.get(name) or (path.read_bytes() if path.is_file() else None)
        version = email.utils.formatdate(server.version, usegmt=True)
        if fault == "silence":
            server.closing.wait()
        elif fault in ("ftp", "http"):
            self.answer(302, Location=f"{fault}://127.0.0.1:{server.server_port}/{name}")
        elif isinstance(fault, int) or body is None:
            self.answer(fault if isinstance(fault, int) else server.absent)
        elif self.headers["If-Modified-Since"] == version:
            self.answer(304)
        else:
            body = {"page": b"<html>Please log in</html>" * 9, "half": body[: len(body) // 2]}.get(fault, body)
            start = int(self.headers["Range"][6:-1]) if self.headers["If-Range"] == version else 0
            headers = {"Last-Modified": version, "Content-Length": len(body) - start}
            headers["Content-Range"] = f"bytes {start}-{len(body) - 1}/{len(body)}"
            self.answer(206 if start else 200, **headers)
            self.wfile.write(body[start : start + 500 if fault == "hang up" else None])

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
        self.url, self.layout, self.absent, self.tls = f"http://127.0.0.1:{self.server_port}", str, 404, None
        self.root, self.folder, self.closing = root, folder, threading.Event()
        self.asked, self.faults, self.replaced, self.always, self.version = [], {}, {}, None, 1_600_000_000
        self.index = (root / CORE_INDEX).read_text()
        self.rows = pd.read_csv(root / CORE_INDEX, comment="#")
        self.equator = {f"dac/{name}" for name in self.rows.file if "/13857/" in name}

    def use_tls(self, certificate):
        self.url, self.tls = self.url.replace("http:", "https:"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        certificate.configure_cert(self.tls)

    def get_request(self):
        connection, address = super().get_request()
        self.connections += 1
        return self.tls.wrap_socket(connection, server_side=True) if self.tls else connection, address

    def fetch(self, grid=EQUATOR, inputs=(), **settings):
        self.asked.clear()
        self.progress, self.connections = [], 0
        config = {"input": {"paths": self.folder, **dict(inputs)}, "grid": grid, "output": self.folder.parent / "out"}
        config["fetch"] = {"url": self.url, **settings}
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
