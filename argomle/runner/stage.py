"""What a stage has to say about itself, and the one way in which every stage is run."""

import abc
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

from argomle.products.gridfile import read_keys
from argomle.runner.session import Session

OTHER_SHARDS = "This shard is done. The last one to finish writes the product."


class Stage(abc.ABC):
    """`__init__` checks the settings and finds what the stage builds on, `work` makes checkpoints, `write` merges."""

    product: ClassVar[str]  # the name of its file
    always_works: ClassVar[bool] = False  # the checkpoints matter even when the product is up to date

    def __init__(self, session: Session) -> None:
        self.session = session
        self.config = session.config

    def __getstate__(self) -> dict[str, Any]:
        """A stage is sent to other processes with its methods, and its session stays behind."""
        return vars(self) | {"session": None}

    @property
    def path(self) -> Path:
        return self.session.output / self.product

    def keys(self) -> dict[str, str] | None:
        """What the product depends on, to be recorded in it as `argomle_keys`. None: it is always written anew."""
        return None

    @abc.abstractmethod
    def work(self) -> bool:
        """Give the tasks to `session.run`. False if some are left to other shards."""

    @abc.abstractmethod
    def write(self) -> None:
        """Merge the checkpoints into the product."""

    @abc.abstractmethod
    def summary(self) -> list[str]:
        """What to tell the user."""

    def discard_other_variants(self, pattern: str, folder: Path, kept: Iterable[Path]) -> None:
        """With --overwrite, remove the checkpoints that other settings of this stage have left in `folder`."""
        output = self.session.output
        if self.session.overwrite:
            for other in set((output / folder).glob(pattern)) - {output / own for own in kept}:
                shutil.rmtree(other, ignore_errors=True)


def complete(stage: Stage) -> bool:
    """Do whatever of a stage is not done. False if other shards have yet to finish."""
    session = stage.session
    keys = stage.keys()

    def is_up_to_date() -> bool:
        return keys is not None and read_keys(stage.path) == keys

    if (stage.always_works or not is_up_to_date()) and not stage.work():
        session.reporter.say(OTHER_SHARDS)
        return False
    with session.exclusive_lock():
        if not is_up_to_date():
            stage.write()
            session.note_progress("merge")
        session.reporter.say(*stage.summary())
        session.note_time("summary")
    return True
