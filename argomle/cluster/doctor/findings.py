"""What the checks are given, and what they give back."""

import socket
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

OK, WARNING, FAULT = "ok", "warning", "FAULT"
Value = TypeVar("Value")


class Plan(NamedTuple):
    """What the checks need to know of a run: its folder, and the settings under `run`."""

    output: Path
    backend: str = "auto"
    workers: int | None = None
    scheduler: str | None = None


class Finding(NamedTuple):
    """With a warning a run works, though slowly or at some risk. With a fault it does not."""

    verdict: str
    topic: str
    text: str
    mend: str = ""

    def __str__(self) -> str:
        return f"{self.verdict:8}{self.topic:15}{self.text}" + (f"\n{'':23}{self.mend}" if self.mend else "")


class Ranks:
    """The processes that make the checks: those of an MPI communicator, or this one alone."""

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.is_mpi = communicator is not None
        self.number: int = communicator.rank if self.is_mpi else 0
        self.hosts = self.share(socket.gethostname())  # one for each rank
        self.first_on_host = self.hosts.index(self.hosts[self.number]) == self.number

    def share(self, value: Value) -> list[Value]:
        """Every rank's value, once all have given theirs."""
        if not self.is_mpi:
            return [value]
        arrival = self._communicator.Ibarrier()
        while not arrival.Test():  # a blocking call would spin, on cores that the late ranks may need
            time.sleep(0.002)
        return list(self._communicator.allgather(value))

    def by_host(self, value: Value) -> dict[str, Value]:
        """The value of the first rank on each host."""
        values = self.share(value)
        return {host: values[self.hosts.index(host)] for host in dict.fromkeys(self.hosts)}


def named(hosts: Iterable[str]) -> str:
    """Hosts in a sentence, however many there are."""
    names = list(dict.fromkeys(hosts))
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")
