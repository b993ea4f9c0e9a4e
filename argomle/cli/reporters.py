"""Progress as a bar on a terminal, and as plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Iterator

from argomle.cluster.launcher import find_launcher
from argomle.runner.progress import Advance, Reporter, duration

_LOG_EVERY = 30.0  # seconds


def _time_left(started: float, share: float | None) -> str:
    return f", about {duration((time.monotonic() - started) * (1 - share) / share)} left" if share and share < 1 else ""


class Log(Reporter):
    def say(self, *lines: str) -> None:
        print(*lines, sep="\n", flush=True)

    @contextlib.contextmanager
    def stage(self, name: str, unit: str) -> Iterator[Advance]:
        started, state = time.monotonic(), ""
        due = started + _LOG_EVERY * (not unit)  # a step with nothing to count is mentioned only if it is slow

        def advance(done: int, total: int, share: float | None) -> None:
            nonlocal due, state
            state = f"{done:,} of {total:,} {unit}" if unit else ""
            text = (state or f"{done / max(total, 1):.0%}") + _time_left(started, share)
            self.show(name, text, done / max(total, 1), time.monotonic() >= due)
            if time.monotonic() >= due:
                due = time.monotonic() + _LOG_EVERY

        with self.display():
            yield advance
        if state:
            self.say(f"{name}: {state} done in {duration(time.monotonic() - started)}")

    def display(self) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()

    def show(self, name: str, text: str, fraction: float, due: bool) -> None:
        if due:
            self.say(f"{name}: {text}")


class Bar(Log):
    def display(self) -> contextlib.AbstractContextManager[object]:
        from rich.progress import BarColumn, Progress, TextColumn

        self._bar = Progress(TextColumn("{task.description}"), BarColumn(), "{task.fields[text]}", transient=True)
        self._row = self._bar.add_task("", total=1, text="")
        return self._bar

    def show(self, name: str, text: str, fraction: float, due: bool) -> None:
        self._bar.update(self._row, description=name, completed=fraction, text=text)


def reporter() -> Log:
    """Under a launcher a terminal says nothing: Open MPI gives its ranks one even when it writes to a job's log."""
    return Bar() if sys.stdout.isatty() and not find_launcher() else Log()
