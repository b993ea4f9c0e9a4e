"""One command's hold on an output folder: its lock, its backend, and the loop that every stage runs its tasks in."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from argomle.cluster import lock, stop
from argomle.cluster.backend import Backend
from argomle.cluster.launch import open_backend
from argomle.config import Config
from argomle.errors import InputError
from argomle.files import PARTIAL_SUFFIX
from argomle.runner.progress import Reporter

LOCK = ".lock"
JOURNAL = Path("work", "journal.jsonl")


class Shard(NamedTuple):
    number: int = 0
    of: int = 1


class Task(NamedTuple):
    """`function(*arguments)` writes a checkpoint, and is needed unless `is_done()`."""

    arguments: tuple[Any, ...]
    is_done: Callable[[], bool]
    cost: float = 1.0


@dataclass
class Session:
    config: Config
    backend: Backend
    reporter: Reporter = field(default_factory=Reporter)
    overwrite: bool = False
    shard: Shard = field(default_factory=Shard)

    @property
    def output(self) -> Path:
        return self.config.resolve(self.config.output)

    def alone(self) -> contextlib.AbstractContextManager[None]:
        """Shards take turns at the work that is not shared out."""
        return lock.hold(self.output / "work" / LOCK, wait=True) if self.shard.of > 1 else contextlib.nullcontext()

    def note_progress(self, stage: str, **facts: float) -> None:
        """Record a finished unit of work. The journal serves `status` alone, so losing it loses nothing."""
        stop.made_progress()
        with contextlib.suppress(OSError), (self.output / JOURNAL).open("a") as journal:
            journal.write(json.dumps({"stage": stage, "workers": self.backend.size * self.shard.of, **facts}) + "\n")

    def counting(self, stage: str, unit: str) -> contextlib.AbstractContextManager[Callable[[int, int], None]]:
        return counting(self.reporter, stage, unit, lambda: self.note_progress(stage))

    def run(
        self, stage: str, unit: str, function: Callable[..., Any], tasks: Sequence[Task], share: bool = False
    ) -> bool:
        """Do the tasks that are not done, costliest first; with `share`, this shard's part. True if all are done."""
        ordered = sorted(tasks, key=lambda task: -task.cost)
        mine = ordered[self.shard.number :: self.shard.of] if share else ordered
        left = []
        for task in mine:
            stop.check()
            if not task.is_done():
                left.append(task)
        if left:
            done, spent, total = len(mine) - len(left), 0.0, sum(task.cost for task in left)
            with self.reporter.stage(stage, unit) as advance:
                advance(done, len(mine), 0.0)
                work = [(task.arguments, task.cost) for task in left]
                for (_, cost), seconds in self.backend.run(partial(_timed, function), work):
                    done, spent = done + 1, spent + cost
                    self.note_progress(stage, cost=round(cost, 4), seconds=round(seconds, 4))
                    advance(done, len(mine), spent / total)
        return len(mine) == len(ordered) or all(task.is_done() for task in ordered)


def read_journal(output: Path) -> list[dict[str, Any]]:
    entries = []
    with contextlib.suppress(OSError), (output / JOURNAL).open(errors="replace") as lines:
        for line in lines:
            with contextlib.suppress(ValueError):  # a killed run may have left half a line
                entries.append(json.loads(line))
    return entries


def _timed(function: Callable[..., Any], work: tuple[tuple[Any, ...], float]) -> float:
    """The seconds that the task took; one that has compiling to leave out returns its own."""
    started = time.perf_counter()
    return function(*work[0]) or time.perf_counter() - started


@contextlib.contextmanager
def counting(
    reporter: Reporter, stage: str, unit: str, on_progress: Callable[[], None] = lambda: None
) -> Iterator[Callable[[int, int], None]]:
    """A `progress(done, total)` for the stages that run their own tasks."""
    seen: list[int] = []
    with reporter.stage(stage, unit) as advance:

        def progress(done: int, total: int) -> None:
            if seen and done > seen[-1]:
                on_progress()
            seen[1:] = [done]
            advance(done, total, (done - seen[0]) / max(total - seen[0], 1))

        yield progress


@contextlib.contextmanager
def open_session(
    config: Config,
    reporter: Reporter | None = None,
    overwrite: bool = False,
    shard: Shard | None = None,
    started: float | None = None,
) -> Iterator[Session | None]:
    """Yield a session in the driver. The other MPI ranks serve it, and get None when it has ended."""
    run, shard = config.run, shard or Shard()
    with open_backend(run.backend, run.workers, run.scheduler, run.time_limit, started) as backend:
        if backend is None:
            yield None
            return
        session = Session(config, backend, reporter or Reporter(), overwrite, shard)
        if session.output.exists() and not session.output.is_dir():
            raise InputError(f"output: {session.output} is a file. Name a folder.")
        with lock.hold(session.output / LOCK, shared=shard.of > 1):
            if shard.of == 1:
                _sweep(session.output)
            yield session


def _sweep(output: Path) -> None:
    """Remove what a killed run was in the middle of writing."""
    pattern = f".*{PARTIAL_SUFFIX}"
    for place in (pattern, f"figures/{pattern}", f"tiles/*/{pattern}", f"work/**/{pattern}"):
        for path in output.glob(place):
            path.unlink(missing_ok=True)
