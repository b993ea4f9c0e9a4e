"""A folder with a table and a configuration, and the commands run on it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from typer.testing import CliRunner

from argomle.argo.simulate import PRESSURES, Scenario, drift
from argomle.cli import app
from argomle.field.calendar import to_times

MPIEXEC = Path(sys.executable).with_name("mpiexec")
SETTINGS = {
    "input": {"paths": ["floats.csv"], "levels": [10]},
    "grid": {"lat": [18, 21], "lon": [178, -178], "mask_land": False},
    "run": {"workers": 1},
    "output": "out",
}


def simulated_table(floats=12, years=(2015, 2017), lat=(14, 26), lon=(174, 186)):
    parts = [
        pd.DataFrame(
            {"float_id": life.number, "cycle": np.arange(len(life.days)), "time": to_times(life.days)}
            | {"lat": life.lat, "lon": life.lon, "pres": PRESSURES[k], "temp": life.temp[:, k], "psal": life.psal[:, k]}
        )
        for life in drift(Scenario(floats, years, lat, lon))
        for k in (1, 7)
    ]
    return pd.concat(parts, ignore_index=True)


class Project:
    def __init__(self, folder, table=None, **sections):
        self.folder, self.config, self.out = folder, folder / "argomle.yaml", folder / "out"
        if table is not None:
            folder.mkdir(exist_ok=True)
            table.to_csv(folder / "floats.csv", index=False)
            self.config.write_text(yaml.safe_dump(SETTINGS | sections))

    def arguments(self, command, *words):
        """A word with `=` in it is a setting."""
        return [command, str(self.config), *(part for word in words for part in ["--set"] * ("=" in word) + [word])]

    def do(self, command, *words):
        """Run a command in this process, and return what it printed. Its errors are raised."""
        result = CliRunner().invoke(app, self.arguments(command, *words), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    def start(self, command, *words, ranks=None, **options):
        launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
        line = [*launcher, sys.executable, "-m", "argomle", *self.arguments(command, *words)]
        return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)

    def spawn(self, command, *words, **options):
        """Run a command as a user would: its exit status and what it printed."""
        with self.start(command, *words, **options) as process:
            text = process.communicate(timeout=300)[0]
        assert "Traceback" not in text, text
        return process.returncode, text

    def load(self, name="climatology.nc"):
        return xr.load_dataset(self.out / name, decode_timedelta=False)

    def stamps(self, pattern="tiles/*/*.nc"):
        return {path: path.stat().st_mtime_ns for path in self.out.glob(pattern)}
