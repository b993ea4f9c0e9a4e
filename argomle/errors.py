"""The errors that argomle reports without a traceback, each with its exit status."""


class ArgomleError(Exception):
    """A failure whose message names the cause and the mend."""

    exit_status = 1


class InputError(ArgomleError, ValueError):
    """The configuration, an argument or an input file cannot be used."""

    exit_status = 2


class Stopped(ArgomleError):
    """The run reached its time limit or was told to stop. Running it again goes on from there."""

    exit_status = 75
