"""How the stages tell whoever is watching how far they are."""

import contextlib
from collections.abc import Callable, Iterator

Advance = Callable[[int, int, float | None], None]  # done, total, and the share of this run's work that is done


class Reporter:
    """Says nothing. The command line has one that draws a bar, and one that writes a log."""

    def say(self, *lines: str) -> None:
        pass

    @contextlib.contextmanager
    def stage(self, name: str, unit: str) -> Iterator[Advance]:
        yield lambda done, total, share: None


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
