"""The command line."""

import gc
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from argomle import __version__
from argomle.cli import stages, starters
from argomle.cli.doctor import doctor
from argomle.cli.submit import submit
from argomle.cluster import last_word
from argomle.errors import ArgomleError, InputError, Stopped

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"argomle {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
def _argomle(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Fit local space-time covariances to Argo floats by maximum likelihood, and map with them.

    Exit status: 0 done; 2 bad configuration or input; 75 stopped early, run again to go on; 1 anything else.
    """


_COMMANDS: list[Callable[..., None]] = [
    starters.demo,
    starters.init,
    starters.simulate,
    *stages.COMMANDS,
    submit,
    doctor,
]
for _command in _COMMANDS:
    app.command()(_command)


def main() -> None:
    # Looking for garbage among the libraries' objects, as they load and as Python ends, would double a short run.
    gc.set_threshold(50_000)
    try:
        with last_word.recorded():
            _run_command()
    finally:
        gc.freeze()


def _run_command() -> None:
    try:
        app(prog_name="argomle")
    except ArgomleError as error:
        if isinstance(error, InputError):
            from argomle.cluster.launch import leave_to_rank_0

            leave_to_rank_0(error)
        if not getattr(error, "silent", False):
            print(f"argomle: {'' if isinstance(error, Stopped) else 'error: '}{error}", file=sys.stderr, flush=True)
        sys.exit(error.exit_status)
    except OSError as error:
        sys.exit(f"argomle: error: {error}. Check free disk space, quota and permissions, then run again.")
