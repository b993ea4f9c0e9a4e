"""Finding the picture that a caller of `argomle.plot` asks for, or saying what there is to choose from."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from argomle.arguments import as_days
from argomle.errors import InputError
from argomle.field.calendar import month_number, to_times
from argomle.field.levels import Layer, Level
from argomle.products.observations import stored_name
from argomle.products.report.canvas import drawn
from argomle.products.report.frame import Frame
from argomle.products.report.parts import Picture, pressures
from argomle.products.report.reading import Fields
from argomle.products.report.sources import COMMANDS, Sources, open_sources
from argomle.products.report.subject import Subject


@contextlib.contextmanager
def opened(results: Sequence[Any]) -> Iterator[Sources]:
    """An output folder, or any of the results that are in memory."""
    if len(results) == 1 and isinstance(results[0], str | os.PathLike):
        if not (folder := Path(results[0]).expanduser()).is_dir():
            raise InputError(f"{folder} is not a folder. Give a run's output folder, or open a product with xarray.")
        with open_sources(folder) as sources:
            yield sources
    else:
        sources = Sources()
        for result in results:
            sources.add(result)
        yield sources


def missing(sources: Sources, kind: str) -> InputError:
    held = ", ".join(sources.products) or "validation scores"
    advice = f"Give what `{COMMANDS[kind]}` makes."
    return InputError(" ".join([f"this figure needs the {kind}, and was given: {held}.", advice, *sources.notes]))


@contextlib.contextmanager
def chosen(
    source: Any, kind: str, variable: str | None, level: Any, otherwise: str = ""
) -> Iterator[tuple[Frame, Fields]]:
    """One variable at one level of the product `kind` or, failing that, of the product `otherwise`."""
    with opened([source]) as sources:
        kind = otherwise if otherwise in sources.products and kind not in sources.products else kind
        if kind not in sources.products:
            raise missing(sources, kind)
        subject = Subject(sources)
        variable = choose_variable(subject.variables, variable)
        all_levels = subject.at_all_levels(kind, variable)
        if not all_levels:
            raise InputError(f"{variable} is not in the {kind}. Run `argomle {COMMANDS[kind]}` again.")
        levels = [fields.level for fields in all_levels]
        fields = all_levels[levels.index(choose_level(levels, level))]
        yield subject.frame(variable, fields.level), fields


def choose_variable(held: Sequence[str], asked: str | None) -> str:
    if not held:
        raise InputError("there is no variable to draw. Give the whole result, as argomle made it.")
    name = held[0] if asked is None else asked if asked in held else stored_name(str(asked).strip().lower())
    if name not in held:
        raise InputError(f"there is no variable {asked!r}. Choose from {', '.join(held)}.")
    return name


def choose_level(held: Sequence[Level], asked: Any) -> Level:
    if asked is None:
        return held[0]
    with contextlib.suppress(TypeError, ValueError):
        level = Layer(*map(float, asked)) if np.ndim(asked) else float(asked)
        if level in held:
            return level
    if held[0] is None:
        raise InputError(f"level is {asked!r}, but this variable has no levels. Leave it out.")
    choices = [f"({each.top:g}, {each.bottom:g})" if isinstance(each, Layer) else pressures(each) for each in held]
    raise InputError(f"there is no level {asked!r}. Choose from {', '.join(choices)} (dbar).")


def choose_region(held: Sequence[str], asked: str | None) -> list[int] | None:
    if asked is not None and asked not in held:
        raise InputError(f"there is no region {asked!r}. Choose from {', '.join(held)}.")
    return None if asked is None else [held.index(asked)]


def choose_time(days: np.ndarray, asked: Any) -> int:
    """The nearest map, which has to lie in the month that is asked for."""
    day = as_days(asked)
    if day.size != 1 or not np.isfinite(day).all():
        raise InputError(f"time is {asked!r}. Give one date, or a month such as '2016-02'.")
    in_month = np.flatnonzero(month_number(days) == month_number(day.item()))
    if not len(in_month):
        first, last = to_times([days.min(), days.max()]).astype("datetime64[D]")
        raise InputError(f"no map lies in the month of {asked}. There are {len(days):,}, from {first} to {last}.")
    return int(in_month[np.abs(days[in_month] - day.item()).argmin()])


def shown(pictures: Iterable[Picture], otherwise: str = "") -> Figure:
    """The first picture, as a figure of pyplot's, so that a notebook and `pyplot.show` display it."""
    picture = next(iter(pictures), None)
    if picture is None:
        raise InputError(f"there is nothing to draw: {otherwise}.")
    figure = drawn(picture.draw).figure
    return pyplot.figure(FigureClass=lambda *_, **__: figure)  # type: ignore[arg-type]


class Figures(Mapping[str, Figure]):
    """Figures by name. Each is drawn when it is asked for."""

    def __init__(self, pictures: Iterable[Picture]) -> None:
        self._pictures = {picture.name: picture for picture in pictures}

    def __getitem__(self, name: str) -> Figure:
        return shown([self._pictures[name]])

    def __contains__(self, name: object) -> bool:
        return name in self._pictures

    def __iter__(self) -> Iterator[str]:
        return iter(self._pictures)

    def __len__(self) -> int:
        return len(self._pictures)

    def __repr__(self) -> str:
        return f"<figures {', '.join(self)}>"
