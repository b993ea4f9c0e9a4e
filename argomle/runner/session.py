"""One command's hold on an output folder: its lock, its backend, and the loop that every stage runs its tasks in."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from argomle.cluster import lock, stop
from argomle.cluster.backend import Backend, Serial
from argomle.cluster.launch import open_backend
from argomle.cluster.visible import wait_for_file
from argomle.config import Config
from argomle.errors import ArgomleError, InputError
from argomle.files import PARTIAL_SUFFIX
from argomle.runner.compiling import compile_now
from argomle.runner.progress import Reporter
from argomle.runner.tasks import Order, Task, carry_out

LOCK = ".lock"
JOURNAL = Path("work", "journal.jsonl")
_WORTH_WORKERS = 5.0  # seconds of work in memory below which starting processes would cost more than it saves
_WORTH_CHECKERS = 500e6  # bytes of checkpoints
_MANY_WORKERS = 5  # on one machine
T = TypeVar("T")
Item = TypeVar("Item")


class Shard(NamedTuple):
    number: int = 0
    of: int = 1


@dataclass
class Session:
    config: Config
    backend: Backend
    reporter: Reporter = field(default_factory=Reporter)
    overwrite: bool = False
    shard: Shard = field(default_factory=Shard)
    in_memory: bool = False
    _alone_since: float = field(default_factory=time.thread_time)

    @property
    def output(self) -> Path:
        return self.config.resolve(self.config.output)

    @property
    def spreads(self) -> bool:
        """Whether the light work on each level goes to other processes too, since many would wait for it."""
        return not self.in_memory and (self.backend.name != "local" or self.backend.size >= _MANY_WORKERS)

    def exclusive_lock(self) -> contextlib.AbstractContextManager[None]:
        """Shards take turns at the work that is not shared out."""
        return lock.hold(self.output / "work" / LOCK, wait=True) if self.shard.of > 1 else contextlib.nullcontext()

    def note_progress(self, stage: str, **facts: float) -> None:
        """Record a finished unit of work."""
        stop.made_progress()
        self._write_journal(stage, **facts)

    def note_time(self, step: str) -> None:
        """Record the driver's own work, where that finishes nothing."""
        self._write_journal(step, passing=True)

    def _write_journal(self, stage: str, **facts: float) -> None:
        """The journal serves `status` and the benchmarks, so losing it loses nothing.

        `alone` is the processor's time that the driver has spent since the last entry, on work that is not shared out.
        """
        facts["alone"] = round(time.thread_time() - self._alone_since, 4)
        self._alone_since = time.thread_time()
        if not self.in_memory:
            entry = {"stage": stage, "workers": self.backend.size * self.shard.of, **facts}
            with contextlib.suppress(OSError), (self.output / JOURNAL).open("a") as journal:
                journal.write(json.dumps(entry) + "\n")

    def counting(self, stage: str, unit: str) -> contextlib.AbstractContextManager[Callable[[int, int], None]]:
        return counting(self.reporter, stage, unit, lambda: self.note_progress(stage))

    def timed(self, step: str) -> Backend:
        """For a stage that runs its own tasks: the backend, whose tasks are entered in the journal."""
        return _Journalled(self, step, self.backend.name, self.backend.size)

    def run(
        self,
        step: str,
        unit: str,
        tasks: Sequence[Task],
        share: bool = False,
        uses_engine: bool = False,
    ) -> bool:
        """Do the tasks that are not done, costliest first; with `share`, this shard's part. True if all are done.

        With `uses_engine`, the engine is compiled first, so that the workers find it on disk.
        """
        ordered = sorted(tasks, key=lambda task: -task.cost)
        mine = ordered[self.shard.number :: self.shard.of] if share else ordered
        left = self._not_done(mine)
        if left:
            if uses_engine:
                compile_now(self.config, self.reporter)
            done = len(mine) - len(left)
            spent = 0.0
            total = sum(task.cost for task in left)
            here = self.in_memory and (total < _WORTH_WORKERS or not all(task.load for task in left))
            backend = Serial() if here else self.backend
            orders = [Order(task, self.in_memory) for task in left]
            with self.reporter.stage(step, unit) as advance:
                advance(done, len(mine), 0.0)
                for order, (times, found) in self._not_alone(backend.run(carry_out, orders)):
                    if found is not None:
                        order.task.keep(found)
                    else:
                        _await_checkpoints(order.task, backend)
                    done = done + 1
                    spent = spent + order.task.cost
                    self.note_progress(step, cost=round(order.task.cost, 4), **times)
                    advance(done, len(mine), spent / total)
        return len(mine) == len(ordered) or not self._not_done(ordered)

    def _not_done(self, tasks: Sequence[Task]) -> list[Task]:
        """Large checkpoints are checked by the workers."""
        if not self.spreads or sum(map(_stored_bytes, tasks)) < _WORTH_CHECKERS:
            return [task for task, done in zip(tasks, _are_done(tasks), strict=True) if not done]
        shares = min(self.backend.size, len(tasks))
        bare = [Task(task.store, task.name, bool) for task in tasks]  # without their arguments, which may be large
        parts = [(first, bare[first::shares]) for first in range(shares)]
        is_done = [False] * len(tasks)
        for (first, _), done in self.each("", lambda part: _are_done(part[1]), parts):
            is_done[first::shares] = done
        return [task for task, done in zip(tasks, is_done, strict=True) if not done]

    def each(self, step: str, function: Callable[[Item], T], levels: Sequence[Item]) -> Iterator[tuple[Item, T]]:
        """`function(level)` in any order, for work that leaves no checkpoint. It is shown if its `step` has a name."""
        timed = partial(_timed, function)
        shown = self.reporter if step else Reporter()
        results = self.backend.run(timed, levels) if self.spreads else ((level, timed(level)) for level in levels)
        with shown.stage(step, "levels" * (len(levels) > 1)) as advance:
            advance(0, len(levels), 0.0)
            for done, (level, (cpu, found)) in enumerate(self._not_alone(results), 1):
                self._write_journal(step or "checking", cost=1.0, cpu=round(cpu, 4), passing=True)
                yield level, found
                advance(done, len(levels), done / len(levels))

    def _not_alone(self, results: Iterator[T]) -> Iterator[T]:
        """The same results. The time spent in waiting for them is not the driver's own."""

        def waited() -> float:
            return time.thread_time() - getattr(self.backend, "own_seconds", 0.0)

        before = waited()
        for result in results:
            self._alone_since += waited() - before
            yield result
            before = waited()


@dataclass
class _Journalled:
    session: Session
    step: str
    name: str
    size: int

    def run(self, function: Callable[[Item], T], tasks: Sequence[Item]) -> Iterator[tuple[Item, T]]:
        results = self.session.backend.run(partial(_timed, function), tasks)
        for task, (cpu, result) in self.session._not_alone(results):
            self.session._write_journal(self.step, cost=1.0, cpu=round(cpu, 4), passing=True)
            yield task, result


def _timed(function: Callable[[Item], T], level: Item) -> tuple[float, T]:
    stop.check()
    started = time.thread_time()
    found = function(level)
    return time.thread_time() - started, found


def _are_done(tasks: Sequence[Task]) -> list[bool]:
    done = []
    for task in tasks:
        stop.check()
        done.append(task.is_done())
    return done


def _stored_bytes(task: Task) -> int:
    with contextlib.suppress(OSError):
        return task.store.path(task.names[0]).stat().st_size
    return 0


def _await_checkpoints(task: Task, backend: Backend) -> None:
    """What another host has just written may be unseen here for a while."""
    for path in map(task.store.path, task.names):
        if not wait_for_file(path, backend, partial(task.store.has_arrived, path.stem)):
            raise ArgomleError(f"{path} was written but cannot be read. `output` must be shared by every worker.")


def read_journal(output: Path) -> list[dict[str, Any]]:
    entries = []
    with contextlib.suppress(OSError), (output / JOURNAL).open(errors="replace") as lines:
        for line in lines:
            with contextlib.suppress(ValueError):  # a killed run may have left half a line
                entries.append(json.loads(line))
    return entries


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
    run = config.run
    shard = shard or Shard()
    with open_backend(run.backend, run.workers, run.scheduler, run.time_limit, started) as backend:
        if backend is None:
            yield None
            return
        session = Session(config, backend, reporter or Reporter(), overwrite, shard)
        if session.output.exists() and not session.output.is_dir():
            raise InputError(f"output: {session.output} is a file. Name a folder.")
        with lock.hold(session.output / LOCK, shared=shard.of > 1):
            if shard.of == 1:
                _remove(_leftovers(session.output))
            yield session
            if shard.of == 1:  # a worker that was lost may have left something
                _remove(_leftovers(session.output))
        if shard.of > 1:  # what was there before a moment when no shard ran is a killed one's
            found = _leftovers(session.output)
            _remove([] if lock.is_held(session.output / LOCK) else found)


def _leftovers(output: Path) -> list[Path]:
    """What a killed process was in the middle of writing."""
    pattern = f".*{PARTIAL_SUFFIX}"
    places = pattern, f"figures/{pattern}", f"tiles/*/{pattern}", f"work/**/{pattern}", f"work/{LOCK}.holders/*"
    return [path for place in places for path in output.glob(place)]


def _remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
