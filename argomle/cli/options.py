"""The arguments that several commands share, and opening a session from them."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from argomle.cli.reporters import reporter
from argomle.errors import InputError

if TYPE_CHECKING:
    from argomle.config import Config
    from argomle.runner.session import Session

STARTED = time.time()

ConfigPath = Annotated[Path, Argument(metavar="CONFIG", help="The YAML configuration.", show_default=False)]
Overrides = Annotated[list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Change a setting.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Redo finished work whose settings or inputs have changed.")]
ShardOf = Annotated[str | None, Option(metavar="I/N", help="Do part I of N, as in a job array; 0…N-1 or 1…N.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]


def configuration(path: Path, overrides: list[str] | None) -> "Config":
    from argomle.config import load_config

    return load_config(path, overrides or ())


def in_session(
    action: Callable[["Session"], object], config: "Config", overwrite: bool = False, shard: str | None = None
) -> None:
    from argomle.runner.session import Shard, open_session

    match = re.fullmatch(r"(\d{1,9})/([1-9]\d{0,8})", "0/1" if shard is None else shard)
    if not match or int(match[1]) > int(match[2]):
        raise InputError(f"--shard {shard}: write it as I/N, such as 3/8, with I from 0 to N-1 or from 1 to N.")
    part = Shard(int(match[1]) % int(match[2]), int(match[2]))
    with open_session(config, reporter(), overwrite, part, STARTED) as session:
        if session:
            action(session)
