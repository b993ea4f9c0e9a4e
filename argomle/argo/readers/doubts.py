"""Signs that a table is not what it is being read as, which stop the reading with a question."""

import re
from collections.abc import Iterable

import numpy as np

from argomle.argo.profiles import PRES, Profiles, hashed
from argomle.argo.readers import cells
from argomle.argo.readers.flags import flag_subject
from argomle.argo.readers.names import SYNONYMS, usual_name
from argomle.argo.readers.placing import Placing
from argomle.argo.readers.reading import Unsettled
from argomle.argo.readers.spelling import as_yaml, bare_key
from argomle.argo.readers.table import Chunk


class UnusedFlags:
    """Columns that look like the flags of a variable that has none."""

    def __init__(self, layout: Placing, unflagged: dict[str, str], used: Iterable[str | None]) -> None:
        self.layout, settings = layout, layout.settings
        self.columns: dict[str, str] = {}  # each with the variable that it may judge
        self._seen: dict[str, set[str]] = {}
        columns = [column for column in layout.table.columns if column not in {*used}]
        others = {bare_key(column) for column in columns}
        for name, own in unflagged.items():
            if settings.columns.get(f"{name}_qc", "") is None or name in layout.reading.request.errors.values():
                continue
            stems = [bare_key(own), *SYNONYMS.get(usual_name(name) or "", ())]
            for column in columns:
                subject = flag_subject(column)
                if subject is None or subject in others - {""}:
                    continue
                about = any(stem.startswith(subject) or subject.startswith(stem) for stem in stems)
                if about and (subject or settings.columns.get("some_flag", "") is not None):
                    self.columns.setdefault(column, name)

    def check(self, chunk: Chunk, valued: np.ndarray) -> None:
        """One flag that means good on some scale, in every row, can change nothing."""
        for column, name in self.columns.items():
            texts, index = cells.distinct(chunk[column])
            seen = self._seen.setdefault(column, set())
            seen.update(cells.whole_number(texts[place]).lower() for place in np.unique(index[valued]))
            mend = f"input.columns: {{{name}_qc: {as_yaml(column)}}}"
            if len(seen) > 1 or seen - {"", "0", "1", "2", "good", "ok", "pass"}:
                raise Unsettled(
                    f"column {column!r} looks like quality flags, and nothing says what it judges. Use it with {mend} "
                    f"(and input.flag_scale, if 1 is not good), or go on without it with {{{name}_qc: null}}"
                )
            self.layout.reading.notes[f"column {column!r} is not used; if it holds flags, set {mend}"] = ""


def check_repeats(layout: Placing, rows: Profiles) -> None:
    """Stop if many rows would be lost as copies of others, while an unused column tells them apart."""
    settings, vertical = layout.settings, PRES in rows.values
    name = next((name for name in rows.values if name != PRES), None)
    waived = settings.columns.get("variable" if vertical else "pres", "") is None
    if not name or waived or not (vertical or layout.reading.request.policy.unique):
        return
    head, values = rows.head, rows.values[name]
    keys = [head[key] for key in ("time", "lat", "lon", "float_code", "cycle", "direction", "mode", "secondary")]
    keys += [rows.values[PRES], head["cast"]] if vertical else []
    mixed = hashed(key.astype(float).view(np.uint64) for key in keys)
    order = np.flatnonzero(np.isfinite([values, *keys[:3], *keys[8:9]]).all(axis=0))
    if np.diff(np.sort(mixed[order])).all():
        return
    order = order[np.argsort(mixed[order], kind="stable")]
    clash = (np.diff(mixed[order]) == 0) & (np.diff(values[order]) != 0)
    if not clash.any() or clash.sum() < (0.4 if vertical else 0.1) * len(order):
        return
    first, second = order[:-1][clash], order[1:][clash]
    unused = [column for column in dict.fromkeys(layout.table.columns) if column not in layout.needed]
    unused = [
        column for column in unused if bare_key(column) and not usual_name(column) and flag_subject(column) is None
    ]
    chunk = next(layout.table.chunks([layout.lat, *unused]))
    profiles = vertical and np.ptp(rows.values[PRES][order]) > 0
    telling = [column for column in unused if _tells_apart(column, chunk[column], first, second, profiles)]
    if not telling:
        return
    telling.sort(key=lambda column: not re.search("dep|pr[ef]|lev|tief|time|date", column.lower()))
    best = as_yaml(telling[0])
    found = f"{len(first):,} of {len(order):,} rows repeat the time and place of another with a different `{name}`"
    found += f", and {' and '.join(map(repr, telling[:3]))} would tell them apart. "
    if vertical:
        raise Unsettled(
            f"{found}Say what that is with input.columns, as {{time: {best}}}, or {{variable: {best}, "
            "value: NAME} if it names each row's variable. With {variable: null} the first of such rows is kept"
        )
    raise Unsettled(
        f"{found}If that is the vertical, set input.columns: {{pres: {best}}} (or {{depth: ...}} for a depth). "
        "With {pres: null} the first of such rows is kept"
    )


def _tells_apart(name: str, column: object, first: np.ndarray, second: np.ndarray, profiles: bool) -> bool:
    texts, index = cells.distinct(column)
    filled = np.array([bool(cell) for cell in texts], bool)[index]
    if ((index[first] != index[second]) & filled[first] & filled[second]).mean() < 0.9:
        return False
    numbers = cells.numbers(column, name, ".")[0]
    if profiles:  # replicates and rounded pressures differ in other measurements too
        return bool(re.search("time|date", name.lower())) or (np.isnan(numbers).all() and len(texts) <= 30)
    return not np.array_equal(numbers - (numbers[0] == 1), np.arange(len(numbers))) or bool(
        re.search("dep|pr|lev", name.lower())
    )  # not a row number
