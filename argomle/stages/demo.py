"""Simulated floats on disk, and the demonstration that recovers their ocean."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from argomle.argo.gdac_writer import write_float
from argomle.argo.simulate import REFERENCE_LEVEL, Ocean, Scenario, count_floats, drift
from argomle.cluster import lock
from argomle.field.grid import Grid
from argomle.files import write_text
from argomle.products.gridfile import Field, write_grid_file
from argomle.products.provenance import provenance
from argomle.runner.progress import Reporter
from argomle.runner.session import LOCK, Session, counting
from argomle.runner.stage import complete
from argomle.stages.climatology import Run
from argomle.stages.integrate import Integrate
from argomle.stages.maps import Map
from argomle.stages.report import SIMULATED_FLOATS, TRUTH, make_report
from argomle.stages.truth import series_against_truth
from argomle.stages.validate import Validate

_UNITS = {"phi": "K2", "theta_lat": "km", "theta_lon": "km", "theta_t": "day", "sigma": "K"}
_CONFIG = """\
# Simulated floats. truth.nc holds the parameters of their ocean at {level:g} dbar.
estimator: joint
input:
  paths: [dac/simulated]
  variables: [temp]
  levels: [{level:g}]
grid: {{lat: {lat}, lon: {lon}, step: 1}}
window: {{by_sea: false}}  # these floats know no coasts
validate: {{holdout: 0.2}}
output: out
"""


def write_simulation(folder: Path, scenario: Scenario, reporter: Reporter) -> Path:
    """Write the floats, their truth and a configuration, unless they are there. Returns the configuration's path."""
    config = folder / "simulated.yaml"
    files = folder / SIMULATED_FLOATS
    described = dataclasses.asdict(scenario)
    for option in ("layered", "drifts"):  # so that a folder without them is recognised, and not written again
        if not described[option]:
            del described[option]
    attributes, total = provenance("True parameters of a simulated ocean", described), count_floats(scenario)
    with lock.hold(folder / LOCK, wait=True):
        whole = config.exists() and sum(1 for _ in files.glob("*/*.nc")) == total
        if not whole or _scenario_in(folder / TRUTH) != json.loads(attributes["argomle_config"]):
            (folder / TRUTH).unlink(missing_ok=True)
            shutil.rmtree(files, ignore_errors=True)
            with counting(reporter, "simulate", "floats") as progress:
                progress(0, total)
                for done, life in enumerate(drift(scenario), 1):
                    write_float(files, life)
                    progress(done, total)
            write_text(config, _CONFIG.format(level=REFERENCE_LEVEL, lat=list(scenario.lat), lon=list(scenario.lon)))
            grid = Grid.covering(scenario.lat, scenario.lon, 1.0)
            truth = {f"_{name}": v for name, v in Ocean(scenario.seed).parameters(*grid.centres()).items()}
            fields = [Field(f"_{name}", "f8", {"long_name": f"true {name}", "units": u}) for name, u in _UNITS.items()]
            write_grid_file(folder / TRUTH, grid, [REFERENCE_LEVEL], {}, {"temp": fields}, lambda *_: truth, attributes)
    reporter.say(f"These data are simulated: {total:,} floats in an ocean with known parameters, in {files}")
    return config


def _scenario_in(path: Path) -> object:
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as truth:
            return json.loads(truth.attrs["argomle_config"])
    except (OSError, KeyError):
        return None


def run_demo(session: Session) -> None:
    for stage in (Run, Map, Validate, Integrate):
        complete(stage(session))
    session.reporter.say(*_comparison(session.config.folder / TRUTH, session.output / Run.product))
    make_report(session)
    session.reporter.say(*series_against_truth(session.config.folder / TRUTH, session.output))


def _comparison(truth_path: Path, product_path: Path) -> list[str]:
    truth, product = (xr.load_dataset(path, decode_timedelta=False) for path in (truth_path, product_path))
    truth, product = xr.align(truth, product)
    lines = [
        "Recovered against true parameters (simulated data): median and 5th to 95th percentile over the cells.",
        f"{'':16}{'true':>22}{'recovered':>22}{'median error':>15}",
    ]
    for name, units in _UNITS.items():
        if f"temp_{name}" in product and (known := np.isfinite(product[f"temp_{name}"].values)).any():
            true, found = (data[f"temp_{name}"].values[known] for data in (truth, product))
            spans = ["{1:.3g} ({0:.3g}–{2:.3g})".format(*np.percentile(v, [5, 50, 95])) for v in (true, found)]
            lines.append(
                f"{f'{name} ({units})':16}{spans[0]:>22}{spans[1]:>22}{np.median(abs(found / true - 1)):>15.0%}"
            )
    return lines
