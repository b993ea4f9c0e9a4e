"""What an ingest read, kept and left out, and why it may have nothing to show."""

import dataclasses
import difflib
from collections import Counter

from argomle.argo.batches import Contents
from argomle.argo.derived import definition, measured
from argomle.argo.gather import Gathered
from argomle.argo.readers.reading import DEPTH_NOTE, Request
from argomle.argo.variables import origins
from argomle.errors import InputError
from argomle.field.levels import Level, describe_level

_LISTED = 10  # reasons for skipping files in a summary; observations.nc names every file
_LEFT_OUT = {
    "no_good_samples": "with no good samples",
    "does_not_span_it": "not spanning it",
    "gap_too_wide": "with too wide a gap",
    "excluded": "by input.exclude",
}
_ROWS = {
    "flagged": "flagged",
    "impossible_value": "with a value that no ocean has",
    "repeated_pressure": "repeating a pressure of their profile",
    "no_pressure": "with no pressure",
    "not_data": "that are not data",
    "no_value": "with no value",
    "other_variable": "of other variables",
    "merged": "joined to another variable's row",
    "dropped_profile": "in dropped profiles",
}


@dataclasses.dataclass(frozen=True)
class IngestReport:
    """What was read, kept and dropped. observations.nc holds the same, as JSON."""

    files: int
    read: int
    kept: int
    floats: int
    dropped: dict[str, int]  # reason -> profiles
    skipped: dict[str, str]  # file -> reason
    ignored: dict[str, int]  # kind of GDAC file that holds no profiles -> files
    notes: list[str]
    left_out: dict[str, dict[str, int]] = dataclasses.field(default_factory=dict)  # layer -> reason -> profiles
    rows: dict[str, int] = dataclasses.field(default_factory=dict)  # of tables: "read", "kept", and the rest by reason

    def lines(self) -> list[str]:
        files = self.files - len(self.skipped) - sum(self.ignored.values())
        floats = f", from {_count(self.floats, 'float')}" if self.floats else ""
        lines = [f"Read {_count(self.read, 'profile')} in {_count(files, 'file')}; kept {self.kept:,}{floats}."]
        lines += [f"  dropped {count:,}: {reason.replace('_', ' ')}" for reason, count in self.dropped.items()]
        if self.rows.keys() - {"read", "kept", "dropped_profile"}:
            reasons = ", ".join(f"{self.rows[key]:,} {words}" for key, words in _ROWS.items() if key in self.rows)
            lines.append(
                f"Of {_count(self.rows['read'], 'row')} of samples, kept {self.rows['kept']:,}; the rest: {reasons}."
            )
        for layer, counts in self.left_out.items():
            reasons = ", ".join(f"{count:,} {_LEFT_OUT[reason]}" for reason, count in counts.items())
            lines.append(f"Left out of {layer}: {reasons}.")
        if self.ignored:
            lines.append("Passed over: " + ", ".join(f"{count:,} {kind}" for kind, count in self.ignored.items()) + ".")
        if self.skipped:
            lines.append(f"Skipped {_count(len(self.skipped), 'unreadable file')}:")
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.skipped.items():
            by_reason.setdefault(reason, []).append(name)
        for reason, (name, *others) in list(by_reason.items())[:_LISTED]:
            lines.append(f"  {name}{f' and {len(others):,} like it' * bool(others)}: {reason}.")
        if unlisted := sum(map(len, list(by_reason.values())[_LISTED:])):
            lines.append(f"  and {unlisted:,} more, named in observations.nc's argomle_ingest.")
        return lines + [f"Note: {note}." for note in self.notes]


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def report_of(
    files: int, contents: list[Contents], gathered: Gathered, notes: list[str], levels: dict[str, list[Level]]
) -> IngestReport:
    places: dict[str, str] = {}
    counts, ignored = Counter[str](), Counter[str]()
    for batch in contents:
        ignored.update(batch.ignored)
        for note, (place, count) in batch.notes.items():
            places.setdefault(note, place)
            counts[note] += count
    for note, place in places.items():
        more = f", and {_count(counts[note] - 1, 'more file')}" if counts[note] > 1 else ""
        notes.append(f"{note} ({place}{more})")
    if gathered.joined:
        notes.append(f"{_count(gathered.joined, 'secondary profile')} gave their variables to the primary ones")
    if kept := len(gathered.rows):
        variables = gathered.request.settings.variables
        notes += [f"no profile has a value of {name}" for name in variables if not gathered.profiles_with(name)]
    skipped = {name: reason for batch in contents for _, name, reason in batch.skipped}
    left_out = {
        describe_level(name, level): reasons
        for name in gathered.request.summarised
        if "computed" in origins(name, contents)
        for level, reasons in zip(levels[name], gathered.left_out(name, len(levels[name])), strict=True)
        if reasons
    }
    for name in gathered.request.settings.variables:
        if count := gathered.barred(name):
            left_out.setdefault(name, {})["excluded"] = count
    return IngestReport(
        files,
        gathered.read,
        kept,
        gathered.floats(),
        gathered.dropped,
        skipped,
        dict(ignored),
        notes,
        left_out,
        gathered.table_rows(),
    )


def _cannot_compute(name: str, contents: list[Contents]) -> str:
    held = {part for batch in contents for part in batch.units}
    words = {"temp": "temperature", "psal": "salinity"}
    needs = " and ".join(words.get(part, part) for part in measured(name)[::-1])
    start = f"input.variables: `{name}` is computed from profiles of {needs}, and no input holds "
    lacking = next((part for part in measured(name, held) if part not in held), None)
    if not lacking:
        return start + f"{needs} together with pressure. If a column is not recognised, name it in input.columns."
    instead = " Without salinity, temp and temp_layer_mean can still be mapped." * (
        lacking == "psal" and "temp" in held
    )
    return (
        start
        + f"{words.get(lacking, lacking)}. If it is there, name it with input.columns: {{{lacking}: NAME}}.{instead}"
    )


def require_data(report: IngestReport, contents: list[Contents], request: Request, units: dict[str, str]) -> None:
    if report.files == len(report.skipped) == 1:
        raise InputError("{}: {}.".format(*report.skipped.popitem()))
    if report.read:
        offered = list(dict.fromkeys(name for batch in contents for name in batch.offered))
        for name in request.stored:
            if name not in units and definition(name):
                raise InputError(_cannot_compute(name, contents))
            if name not in units:
                key = "input.variables" if name in request.settings.variables else "model.sigma"
                near = difflib.get_close_matches(name, offered, 1)
                raise InputError(
                    f"{key}: no input holds `{name}`. "
                    + (f"Did you mean `{near[0]}`? " if near else "")
                    + (f"There are: {', '.join(name[:40] for name in offered[:30])}. " if offered else "")
                    + f"Set {key} to what the files hold, or name its column with input.columns: {{{name}: NAME}}."
                )
        settled = {key for batch in contents for key in batch.settled}
        for key, column in request.settings.columns.items():
            if column and key not in settled:
                raise InputError(
                    f"input.columns: `{key}: {column}` was of no use. Either no table has a column {column!r}, or "
                    f"`{key}` is neither among input.variables nor a role such as time, lat, lon, pres or float_id."
                )
    if not report.kept:
        keys = "input.levels, layers, years, months, times, lat, lon and policy"
        advice = f"Check {keys} against these counts." if report.read else ""
        if "no_value_at_levels" in report.dropped and any(DEPTH_NOTE in batch.notes for batch in contents):
            advice += " Lone samples at standard depths lie on no level: input.depth_units: dbar takes them as given."
        raise InputError("\n".join(["No usable data in the input.", *report.lines(), advice]).strip())
