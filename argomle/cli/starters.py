"""The commands that give a new user something to start from."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from argomle.cli.options import Overrides, configuration, in_session
from argomle.cli.reporters import reporter
from argomle.errors import InputError
from argomle.files import write_text


def init(
    path: Annotated[Path, Argument(help="The file to write.")] = Path("argomle.yaml"),
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented configuration."""
    from argomle.config.template import template

    path = path / "argomle.yaml" if path.is_dir() else path
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Name another file, or give --overwrite.")
    write_text(path, template())
    print(f"Wrote {path}. Set input.paths in it, then `argomle run` it.")


def simulate(
    folder: Annotated[Path, Argument(help="Where to write the floats, their truth and a configuration.")] = Path(
        "argomle-simulated"
    ),
    floats: Annotated[int, Option(min=1, max=100_000, help="Floats in the water at a time.")] = 200,
    years: Annotated[tuple[int, int], Option(help="First and last.")] = (2015, 2018),
    lat: Annotated[tuple[float, float], Option(help="South and north edges.")] = (10.0, 34.0),
    lon: Annotated[tuple[float, float], Option(help="West and east edges.")] = (-56.0, -28.0),
    seed: Annotated[int, Option(min=0)] = 0,
) -> None:
    """Simulate floats, as GDAC files. Their ocean has known parameters."""
    from argomle.argo.simulate import Scenario
    from argomle.stages.demo import write_simulation

    config = write_simulation(folder, Scenario(floats, years, lat, lon, seed), reporter())
    print(f"To fit them, `argomle run` {config}")


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to work.")] = Path("argomle-demo"),
    overrides: Overrides = None,
) -> None:
    """Run the whole pipeline on simulated floats. Their truth is known."""
    from argomle.argo.simulate import Scenario
    from argomle.stages.demo import run_demo, write_simulation

    config = write_simulation(folder, Scenario(years=(2015, 2018), layered=True), reporter())
    in_session(run_demo, configuration(config, overrides), overwrite=True)
