"""The report stage: whatever has been made so far, as figures and a page."""

import contextlib
from functools import partial
from pathlib import Path

import numpy as np

from argomle.config import Config, load_config
from argomle.errors import ArgomleError
from argomle.estimators.cellwise.group import CellwiseGroup
from argomle.estimators.cellwise.level import ANOMALIES, VariableLevel
from argomle.estimators.pooled.group import OVERVIEW, PooledGroup
from argomle.field.grid import Tile
from argomle.field.levels import Level
from argomle.gp.dense import covariance
from argomle.gp.sample import as_points, split
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.model.channel import Channel
from argomle.products.observations import stored_name
from argomle.products.report.canvas import render
from argomle.products.report.contents import Contents, Correlations
from argomle.products.report.of_fits import CellCorrelation
from argomle.products.report.page import FIGURES, REPORT, Page, write_report
from argomle.products.report.parts import Picture
from argomle.products.report.reading import Fields, Product
from argomle.products.report.sources import Sources, open_sources
from argomle.runner.session import Session, counting
from argomle.stages.groups import FitGroup
from argomle.stages.levels import OBSERVATIONS
from argomle.stages.observations import IngestedObservations
from argomle.stages.report_pairs import MOST_BLOCKS, MOST_POINTS, correlation_at_node, lags_of, pairs_of
from argomle.stages.up_to_date import as_stored, input_changes

SIMULATED_FLOATS, TRUTH = "dac/simulated", "truth.nc"
TEMPERATURE_ALONE = "temperature-alone"  # in the demo's output: the run whose parameters are compared with the truth
_NO_ANOMALIES = (
    "Fitted against empirical correlation is left out. It needs observations.nc, the checkpoints under work/, "
    "and the settings that climatology.nc was made with."
)


def make_report(session: Session, truth: Path | None = None) -> None:
    """`truth` is a file of the parameters that the data were simulated with; that of `argomle simulate` is found."""
    if session.config.input.paths == [SIMULATED_FLOATS] and (session.config.folder / TRUTH).exists():
        truth = session.config.folder / TRUTH
    with contextlib.ExitStack() as stack:
        sources = stack.enter_context(open_sources(session.output))
        sources.notes += _notes_on_inputs(session)
        known = stack.enter_context(contextlib.closing(Product.open(truth))) if truth else None
        alone = session.output / TEMPERATURE_ALONE / "climatology.nc"
        recovered = stack.enter_context(contextlib.closing(Product.open(alone))) if truth and alone.exists() else None
        contents = Contents(sources, correlations_in(sources, session.config), known, recovered=recovered)
        facts, sections = list(contents.facts()), contents.sections()
        notes = list(dict.fromkeys(sources.notes))
        page = Page(contents.title, bool(truth), facts, sections, notes, sources.absent, contents.config)
    pictures, pngs = page.pictures, dict[str, bytes]()
    with counting(session.reporter, "report", "figures") as progress:
        progress(0, len(pictures))
        for _, (name, png) in session.backend.run(_draw, pictures):
            pngs[name] = png
            progress(len(pngs), len(pictures))
    write_report(session.output, page, pngs)
    where = f"The report is {session.output / REPORT}, and its figures are also in {session.output / FIGURES}"
    session.reporter.say(*(f"Note: {note}" for note in notes), where)


def _notes_on_inputs(session: Session) -> list[str]:
    """The report shows what was made, and says if the configuration and its files would now give something else."""
    try:
        if not IngestedObservations.read(session.config, session.output / OBSERVATIONS):
            return []
        changes = input_changes(as_stored(session.config))
    except ArgomleError as error:
        return [f"This report may be out of date: {error}"]
    if not changes:
        return []
    return [f"This report is out of date: {'; '.join(changes)}. `argomle run --overwrite` redoes what depends on that."]


def _draw(picture: Picture) -> tuple[str, bytes]:
    return picture.name, render(picture.draw)


def correlations_in(sources: Sources, config: Config | None = None) -> Correlations:
    """Without `config`, the settings are those that the folder's climatology records."""
    groups = {}
    with contextlib.suppress(ArgomleError):
        if sources.folder and "climatology" in sources.products:
            recorded = sources.products["climatology"].recorded("config")
            config = config or load_config(recorded | {"output": str(sources.folder.absolute())})
            groups = {
                (stored_name(channel.variable), channel.level): (group, channel)
                for group in as_stored(config).groups
                for channel in group.channels
            }
    return partial(_correlations, groups, sources)


def _correlations(
    groups: dict[tuple[str, Level], tuple[FitGroup, Channel]], sources: Sources, fit: Fields
) -> list[CellCorrelation]:
    if (fit.variable, fit.level) in groups:
        group, channel = groups[fit.variable, fit.level]
        if sources.fit_keys("climatology").get(channel.name) == group.fit.key:
            if isinstance(group, CellwiseGroup) and group.level.mean.has(ANOMALIES):
                return [_cell_correlation(group.level, tile, fit) for tile in _typical_cells(fit)]
            if isinstance(group, PooledGroup) and group.cells.has(OVERVIEW) and all(group.finished_tiles() or [False]):
                at_nodes = (correlation_at_node(group, channel, tile) for tile in _typical_cells(fit))
                return list({(node.lat, node.lon): node for node in at_nodes if node}.values())
    sources.notes.append(_NO_ANOMALIES)
    return []


def _typical_cells(fit: Fields) -> list[Tile]:
    """Three sound cells with plenty of data, from low to high variance."""
    choices = fit.has_status("ok"), fit.has_status("weakly_identified"), fit.fitted
    sound, counts = next(cells for cells in choices if cells.any()), fit.read("n_obs")
    cells = np.flatnonzero(sound & (counts >= np.median(counts[sound])))
    cells = cells[np.argsort(fit.read("phi").ravel()[cells])][
        np.unique((np.array([0.1, 0.5, 0.9]) * len(cells)).astype(int))
    ]
    return [Tile(*divmod(int(cell), fit.product.grid.n_lon), 1, 1) for cell in cells]


def _cell_correlation(level: VariableLevel, tile: Tile, fit: Fields) -> CellCorrelation:
    parameters = {name: fit.read(name)[tile.cells].item() for name in fit.parameters}
    around, (lat, lon) = level.neighbourhood(tile), (centre.item() for centre in level.grid.centres(tile))
    cell, model = CellModel(around, lat, lon), around.model
    index = cell.index
    values = cell.treatment.unexplained(cell, parameters)
    points = as_points(model, cell.coordinates, values, **around.noise(index))
    slots, blocks, pairs = model._slot_values(model._log_free(parameters)), split(points, around.blocks[index]), []
    white = parameters["sigma"] ** 2 if model._noise.white or model.needs_errors else 0
    for members in sorted(blocks, key=len)[-MOST_BLOCKS:]:
        members = members[:MOST_POINTS]  # in order of time, so close pairs are kept
        expected = covariance(model, slots, points[:, members])
        variance = np.mean(values**2) if model.heavy_tailed else expected[0, 0] + white  # heavy tails may have none
        pairs.append(pairs_of(points[:, members], values[members], expected / variance))
    units = "km" if level.config.model.metric == "km" else "degrees"
    return CellCorrelation(lat, lon, len(index), lags_of(pairs, units, model.time))
