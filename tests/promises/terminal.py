"""argomle's command line, run inside this process so that the imports are paid for once."""

import contextlib
import io
import runpy
import sys


class CommandFailed(Exception):
    pass


def argomle(*words):
    """Do what `python -m argomle WORDS` does, and return what it printed."""
    printed, theirs = io.StringIO(), sys.argv
    sys.argv = ["argomle", *map(str, words)]
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            runpy.run_module("argomle", run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise CommandFailed(f"`{' '.join(sys.argv)}` ended with {end.code}:\n{printed.getvalue()}") from None
    finally:
        sys.argv = theirs
    return printed.getvalue()
