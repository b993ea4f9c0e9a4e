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
from argomle.config import Config, load_config
from argomle.field.grid import Grid
from argomle.files import write_text
from argomle.products.gridfile import Field, write_grid_file
from argomle.products.provenance import provenance
from argomle.runner.progress import Reporter
from argomle.runner.session import LOCK, Session, counting
from argomle.runner.stage import complete
from argomle.seawater.patch import EQUATORIAL_BAND
from argomle.stages.climatology import Run
from argomle.stages.derive import Derive
from argomle.stages.integrate import Integrate
from argomle.stages.maps import Map
from argomle.stages.report import SIMULATED_FLOATS, TEMPERATURE_ALONE, TRUTH, make_report
from argomle.stages.stable import WaterColumn
from argomle.stages.truth import currents_against_truth, series_against_truth, true_ocean
from argomle.stages.validate import Validate

_UNITS = {"phi": "K2", "theta_lat": "km", "theta_lon": "km", "theta_t": "day", "sigma": "K"}
_CONFIG = """\
# Simulated floats. truth.nc holds the parameters of their ocean at {level:g} dbar.
estimator: pooled
input:
  paths: [dac/simulated]
  variables: [temp]
  levels: [{level:g}]
grid: {{lat: {lat}, lon: {lon}, step: 1}}
window: {{by_sea: false}}  # these floats know no coasts
model: {{kernel: exponential}}  # this ocean's own, so that the parameters can be compared
validate: {{holdout: 0.2}}
output: out
"""
_COLUMN_STEP = 2.0
_COLUMN_CONFIG = """\
# Simulated floats in a layered ocean. truth.nc holds the parameters of its temperature at {level:g} dbar.
estimator: pooled
input:
  paths: [dac/simulated]
  variables: [temp, psal]
  levels: [{level:g}, 100, 200, 400, 625, 1000, 1500]
grid: {{lat: {lat}, lon: {lon}, step: {step:g}}}
window: {{by_sea: false}}  # these floats know no coasts
model: {{kernel: exponential, pressures: [{level:g}, 100]}}  # quicker than the defaults, and enough for this ocean
map: {{times: [{months}]}}
ensemble: {{members: 40}}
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
            template = _COLUMN_CONFIG if scenario.layered else _CONFIG
            grid = Grid.covering(scenario.lat, scenario.lon, _COLUMN_STEP if scenario.layered else 1.0)
            edges = {"lat": list(scenario.lat), "lon": list(scenario.lon)}
            last = scenario.years[1]
            months = ", ".join(f"{year}-{month:02d}" for year in (last - 1, last) for month in range(1, 13))
            write_text(config, template.format(level=REFERENCE_LEVEL, step=grid.step, months=months, **edges))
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
    """`derive` comes last, so that `integrate` does not draw the members again for what is derived."""
    (session.output / Derive.product).unlink(missing_ok=True)
    complete(run := Run(session))
    complete(Map(session))
    for stage in (Validate, Integrate):  # their tables have lines for every level, and are in the report
        session.reporter.say(f"Making {stage.product} …")
        complete(stage(dataclasses.replace(session, reporter=Reporter())))
    column = WaterColumn.of(run.observations)
    if column and len(column.pres) > 1:
        complete(Derive(dataclasses.replace(session, config=_with_a_section(session.config, run.observations.grid))))
    session.reporter.say(*_comparison(session.config.folder / TRUTH, _fit_temperature_alone(session)))
    make_report(session)
    session.reporter.say(*series_against_truth(session.config.folder / TRUTH, session.output))
    session.reporter.say(*currents_against_truth(session.config.folder / TRUTH, session.output / Derive.product))


def _fit_temperature_alone(session: Session) -> Path:
    """The true parameters are those of one channel. `pooled` shares them with salinity, which has others."""
    settings = session.config.as_dict()
    inputs = settings["input"] | {"variables": ["temp"], "levels": [REFERENCE_LEVEL]}
    inputs["paths"] = [str(session.config.resolve(path).absolute()) for path in inputs["paths"]]
    alone = {"estimator": "joint", "input": inputs, "grid": settings["grid"], "window": {"by_sea": False}}
    alone |= {"model": {"calibrate": False}, "output": (session.output / TEMPERATURE_ALONE).absolute()}
    session.reporter.say(f"Fitting temperature at {REFERENCE_LEVEL:g} dbar alone, under `joint` …")
    run = Run(dataclasses.replace(session, config=load_config(alone), reporter=Reporter()))
    complete(run)
    return run.path


def _with_a_section(config: Config, grid: Grid) -> Config:
    """Unless it has its own: the middle meridian, if the grid has room for it away from the equator."""
    lat = grid.lat[grid.lat >= EQUATORIAL_BAND]
    if config.derive.sections or len(lat) < 2:
        return config
    line = {"lat": lat[[0, -1]].tolist(), "lon": grid.lon[grid.n_lon // 2].item()}
    return load_config(config, [f"derive.sections.meridian={json.dumps(line)}"])


def _comparison(truth_path: Path, product_path: Path) -> list[str]:
    product = xr.load_dataset(product_path, decode_timedelta=False).sel(pres=REFERENCE_LEVEL)
    truth = true_ocean(truth_path).parameters(*np.meshgrid(product.lat, product.lon, indexing="ij"))
    lines = [
        "Recovered against true parameters (simulated data): median and 5th to 95th percentile over the cells.",
        f"{'':16}{'true':>22}{'recovered':>22}{'median error':>15}",
    ]
    for name, units in _UNITS.items():
        if f"temp_{name}" in product and (known := np.isfinite(product[f"temp_{name}"].values)).any():
            true = truth[name][known]
            found = product[f"temp_{name}"].values[known]
            spans = ["{1:.3g} ({0:.3g}–{2:.3g})".format(*np.percentile(v, [5, 50, 95])) for v in (true, found)]
            lines.append(
                f"{f'{name} ({units})':16}{spans[0]:>22}{spans[1]:>22}{np.median(abs(found / true - 1)):>15.0%}"
            )
    return lines
