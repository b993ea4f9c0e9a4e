"""The commands that work on a configuration. Each imports what it needs when it runs, so that --help is quick."""

from typing import Annotated

from typer import Option

from argomle.cli.options import AsJson, ConfigPath, Overrides, Overwrite, ShardOf, configuration, in_session
from argomle.cli.reporters import reporter


def run(config: ConfigPath, overrides: Overrides = None, overwrite: Overwrite = False, shard: ShardOf = None) -> None:
    """Ingest, fit and merge, skipping what is done. The same line works under mpiexec or srun."""
    settings = configuration(config, overrides)
    from argomle.stages import commands

    in_session(commands.run, settings, overwrite, shard)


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
    from argomle.stages import commands

    in_session(commands.ingest, settings, overwrite)


def fit(config: ConfigPath, overrides: Overrides = None, overwrite: Overwrite = False, shard: ShardOf = None) -> None:
    """Fit the mean and the covariance, into tiles/."""
    settings = configuration(config, overrides)
    from argomle.stages import commands

    in_session(commands.fit, settings, overwrite, shard)


def merge(
    config: ConfigPath,
    overrides: Overrides = None,
    partial: Annotated[bool, Option("--partial", help="Merge an unfinished run; missing cells are pending.")] = False,
) -> None:
    """Merge the tiles into climatology.nc."""
    settings = configuration(config, overrides)
    from argomle.stages import commands

    in_session(lambda session: commands.merge(session, partial), settings)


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


def map_(config: ConfigPath, overrides: Overrides = None, overwrite: Overwrite = False, shard: ShardOf = None) -> None:
    """Krige with each cell's own parameters, into maps.nc."""
    settings = configuration(config, overrides)
    from argomle.stages.maps import make_maps

    in_session(make_maps, settings, overwrite, shard)


def validate(
    config: ConfigPath, overrides: Overrides = None, overwrite: Overwrite = False, shard: ShardOf = None
) -> None:
    """Cross-validate the fitted model. It is compared with a fixed covariance and the mean alone."""
    settings = configuration(config, overrides)
    from argomle.stages.validate import validate as cross_validate

    in_session(cross_validate, settings, overwrite, shard)


def trends(config: ConfigPath, overrides: Overrides = None) -> None:
    """Fit a trend to each cell's series in maps.nc, into trends.nc."""
    settings = configuration(config, overrides)
    from argomle.stages import commands

    in_session(commands.trends, settings)


def report(config: ConfigPath, overrides: Overrides = None) -> None:
    """Draw whatever has been made so far, into report.html."""
    settings = configuration(config, overrides)
    from argomle.stages.report import make_report

    in_session(make_report, settings)
