"""For `plan`: what the stages cost beside their arithmetic. The seconds are those of a typical core."""

import itertools

from argomle.runner.session import Session, read_journal
from argomle.stages.observations import IngestedObservations

STARTING = 1.2  # for a command's imports, and loading the engine
_MAPPED_VALUE = 1.5e-7  # with its anomaly and error, through a checkpoint into maps.nc
_READ_VALUE = 6e-8  # of maps.nc, as `integrate` reads it
_SCORED_VALUE = 1.2e-6  # an observation's scores, through a checkpoint into validation.nc
_DESCRIBED_CELL = 2e-5  # of a channel, in climatology.nc
_CHANNEL = 0.03  # in each product
_FIGURES = 8.0  # of the report
_FIGURES_OF_VARIABLE = 2.5
_REPORTED_VALUE = 3e-7  # an observation's scores, for the histograms


def ingest_seconds(session: Session) -> float:
    """As they were when the inputs were last read, which `plan` sees to."""
    backwards = itertools.dropwhile(lambda entry: entry["stage"] != "ingest", reversed(read_journal(session.output)))
    entries = itertools.takewhile(lambda entry: entry["stage"] in ("ingest", "checking"), backwards)
    return STARTING + sum(entry.get("cpu", 0) + entry.get("alone", 0) for entry in entries)


def overheads(observations: IngestedObservations, cells: int, times: int) -> dict[str, float]:
    """By stage, for so many mapped `cells`."""
    channels = len(observations.channels)
    values = channels * cells * times
    scored = channels * float(observations.profiles_in_cells.sum())
    each = STARTING + _CHANNEL * channels
    variables = len(observations.verticals)
    return {
        "run": each + _DESCRIBED_CELL * cells * channels,
        "map": each + _MAPPED_VALUE * values,
        "validate": each + _SCORED_VALUE * scored,
        "integrate": 2 * each + _READ_VALUE * values,
        "report": each + _FIGURES + _FIGURES_OF_VARIABLE * variables + _REPORTED_VALUE * scored,
    }
