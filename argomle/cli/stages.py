"""The commands that work on a configuration. Each imports what it needs when it runs, so that --help is quick."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from argomle.cli.options import AsJson, ConfigPath, Overrides, Overwrite, ShardOf, configuration, in_session
from argomle.cli.reporters import reporter
from argomle.stages import STAGES


def _command_for(name: str) -> Callable[..., None]:
    def command(
        config: ConfigPath, overrides: Overrides = None, overwrite: Overwrite = False, shard: ShardOf = None
    ) -> None:
        settings = configuration(config, overrides)
        from argomle.runner.stage import complete

        stage = STAGES[name].load()
        in_session(lambda session: complete(stage(session)), settings, overwrite, shard)

    command.__name__, command.__doc__ = name, STAGES[name].help
    return command


def fetch(config: ConfigPath, overrides: Overrides = None) -> None:
    """Download profiles from a GDAC. Only what the region and years need is fetched."""
    settings, log = configuration(config, overrides), reporter()
    from argomle.runner.session import counting
    from argomle.stages.fetch import fetch as download

    with counting(log, "fetch", "files") as progress:
        found = download(settings, progress)
    log.say(*found.lines())


def ingest(config: ConfigPath, overrides: Overrides = None, overwrite: Overwrite = False) -> None:
    """Read and check the profiles, into observations.nc."""
    settings = configuration(config, overrides)
    from argomle.stages import climatology

    in_session(climatology.ingest, settings, overwrite)


def fit(config: ConfigPath, overrides: Overrides = None, overwrite: Overwrite = False, shard: ShardOf = None) -> None:
    """Fit the mean and the covariance, into tiles/."""
    settings = configuration(config, overrides)
    from argomle.stages import climatology

    in_session(climatology.fit, settings, overwrite, shard)


def merge(
    config: ConfigPath,
    overrides: Overrides = None,
    partial: Annotated[bool, Option("--partial", help="Merge an unfinished run; missing cells are pending.")] = False,
) -> None:
    """Merge the tiles into climatology.nc."""
    settings = configuration(config, overrides)
    from argomle.stages import climatology

    in_session(lambda session: climatology.merge(session, partial), settings)


def predict(
    config: ConfigPath,
    table: Annotated[Path, Argument(help="Rows of time and position, and pres if the run has several levels.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write: .csv, .tsv, .csv.gz, .parquet or .nc.")],
    coverage: Annotated[float, Option(help="Of the interval for a new float's measurement.")] = 0.95,
    overrides: Overrides = None,
    shard: ShardOf = None,
) -> None:
    """Predict at any places and times, such as a ship's section or a mooring."""
    settings = configuration(config, overrides)
    from argomle.runner.stage import complete
    from argomle.stages.predict_table import PredictTable

    in_session(lambda session: complete(PredictTable(session, table, out, coverage)), settings, shard=shard)


def plan(config: ConfigPath, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Estimate the cost of a run, and suggest nodes and wall time."""
    settings = configuration(config, overrides)
    from argomle.stages.plan import show_plan

    in_session(lambda session: show_plan(session, as_json), settings)


def status(
    config: ConfigPath,
    overrides: Overrides = None,
    as_json: AsJson = False,
    quick: Annotated[bool, Option("--quick", help="Read no tiles, and so count none.")] = False,
) -> None:
    """Show what is done, left and failed, and the time to go."""
    settings = configuration(config, overrides)
    from argomle.stages.status import describe_status

    reporter().say(*describe_status(settings, as_json, quick))


def report(config: ConfigPath, overrides: Overrides = None) -> None:
    """Draw whatever has been made so far, into report.html."""
    settings = configuration(config, overrides)
    from argomle.stages.report import make_report

    in_session(make_report, settings)


COMMANDS: list[Callable[..., None]] = [fetch, *map(_command_for, STAGES), predict, report]
COMMANDS += [ingest, fit, merge, plan, status]
