"""The report stage: whatever has been made so far, as figures and a page."""

import contextlib
from functools import partial
from pathlib import Path

import numpy as np

from argomle.config import Config, load_config
from argomle.errors import ArgomleError
from argomle.estimators.cellwise.group import CellwiseGroup
from argomle.estimators.cellwise.level import ANOMALIES, VariableLevel
from argomle.field.grid import Tile
from argomle.field.levels import Level
from argomle.gp.dense import covariance
from argomle.gp.sample import as_points, split
from argomle.mapping.cellwise.cell_model import CellModel
from argomle.products.observations import stored_name
from argomle.products.report.canvas import render
from argomle.products.report.contents import Contents, Correlations
from argomle.products.report.of_fits import CellCorrelation, Lags
from argomle.products.report.page import FIGURES, REPORT, Page, write_report
from argomle.products.report.parts import Picture, number
from argomle.products.report.reading import Fields, Product
from argomle.products.report.sources import Sources, open_sources
from argomle.runner.session import Session, counting
from argomle.stages.levels import OBSERVATIONS
from argomle.stages.observations import IngestedObservations, as_stored, input_changes

SIMULATED_FLOATS, TRUTH = "dac/simulated", "truth.nc"
TEMPERATURE_ALONE = "temperature-alone"  # in the demo's output: the run whose parameters are compared with the truth
_NO_ANOMALIES = (
    "Fitted against empirical correlation is left out. It needs observations.nc, the anomalies under work/, "
    "and the settings that climatology.nc was made with."
)
_MOST_BLOCKS, _MOST_POINTS = 24, 500  # of a cell, and of each block
_BINS, _FEWEST_PAIRS = 12, 10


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
    levels = {}
    with contextlib.suppress(ArgomleError):
        if sources.folder and "climatology" in sources.products:
            recorded = sources.products["climatology"].recorded("config")
            config = config or load_config(recorded | {"output": str(sources.folder.absolute())})
            cellwise = [group.level for group in as_stored(config).groups if isinstance(group, CellwiseGroup)]
            levels = {(stored_name(level.variable), level.vertical): level for level in cellwise}
    return partial(_correlations, levels, sources)


def _correlations(
    levels: dict[tuple[str, Level], VariableLevel], sources: Sources, fit: Fields
) -> list[CellCorrelation]:
    """At three sound cells with plenty of data, from low to high variance."""
    level = levels.get((fit.variable, fit.level))
    if not level or sources.fit_keys("climatology").get(level.name) != level.fit.key or not level.mean.has(ANOMALIES):
        sources.notes.append(_NO_ANOMALIES)
        return []
    choices = fit.has_status("ok"), fit.has_status("weakly_identified"), fit.fitted
    sound, counts = next(cells for cells in choices if cells.any()), fit.read("n_obs")
    cells = np.flatnonzero(sound & (counts >= np.median(counts[sound])))
    fields = {name: fit.read(name).ravel() for name in fit.parameters}
    cells = cells[np.argsort(fields["phi"][cells])][np.unique((np.array([0.1, 0.5, 0.9]) * len(cells)).astype(int))]
    tiles = [Tile(*divmod(int(cell), level.grid.n_lon), 1, 1) for cell in cells]
    return [
        _cell_correlation(level, tile, {name: float(values[cell]) for name, values in fields.items()})
        for cell, tile in zip(cells, tiles, strict=True)
    ]


def _cell_correlation(level: VariableLevel, tile: Tile, parameters: dict[str, float]) -> CellCorrelation:
    around, (lat, lon) = level.neighbourhood(tile), (centre.item() for centre in level.grid.centres(tile))
    cell, model = CellModel(around, lat, lon), around.model
    index = cell.index
    values = cell.treatment.unexplained(cell, parameters)
    points = as_points(model, cell.coordinates, values, **around.noise(index))
    slots, blocks, pairs = model._slot_values(model._log_free(parameters)), split(points, around.blocks[index]), []
    white = parameters["sigma"] ** 2 if model._noise.white or model.needs_errors else 0
    for members in sorted(blocks, key=len)[-_MOST_BLOCKS:]:
        members = members[:_MOST_POINTS]  # in order of time, so close pairs are kept
        (north, east, days), y = points[:3, members], values[members]
        expected, (i, j) = covariance(model, slots, points[:, members]), np.triu_indices(len(members), 1)
        variance = np.mean(values**2) if model.heavy_tailed else expected[0, 0] + white  # heavy tails may have none
        separations = np.hypot(north[i] - north[j], east[i] - east[j]), abs(days[i] - days[j])
        pairs.append([*separations, y[i] * y[j], (y[i] ** 2 + y[j] ** 2) / 2, expected[i, j] / variance])
    distance, lag, *moments = np.concatenate(pairs, axis=1)
    units = "km" if level.config.model.metric == "km" else "degrees"
    if not model.time or not len(lag):
        return CellCorrelation(
            lat, lon, len(index), [_binned(f"distance ({units})", distance, *moments)] * (1 + model.time)
        )
    soon, near = np.quantile(lag, 0.15), np.quantile(distance, 0.1)
    lags = [
        _binned(f"{units} apart, within {number(soon, 2)} days", *(v[lag <= soon] for v in (distance, *moments))),
        _binned(f"days apart, within {number(near, 2)} {units}", *(v[distance <= near] for v in (lag, *moments))),
    ]
    return CellCorrelation(lat, lon, len(index), lags)


def _binned(label: str, lag: np.ndarray, product: np.ndarray, square: np.ndarray, fitted: np.ndarray) -> Lags:
    """Bins are narrowest at short lags, and end before the few pairs that span the whole window."""
    edges = (np.quantile(lag, 0.85) if len(lag) else 0) * np.linspace(0, 1, _BINS + 1)[1:] ** 1.5
    bins = np.searchsorted(edges, lag)
    sums = np.array([np.bincount(bins, v, _BINS + 1)[:_BINS] for v in (None, lag, product, square, fitted)])
    count, lag, product, square, fitted = sums[:, (sums[0] >= _FEWEST_PAIRS) & (sums[3] > 0)]
    return Lags(label, lag / count, product / square, fitted / count)
