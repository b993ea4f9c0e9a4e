"""The errors that argomle reports without a traceback, each with its exit status."""


class ArgomleError(Exception):
    """A failure whose message names the cause and the mend. A command ends with its `exit_status`.

    Examples
    --------
    >>> import argomle
    >>> try:
    ...     argomle.Mapper().map()
    ... except argomle.ArgomleError as error:
    ...     print(error)
    this Mapper has not been fitted. Call its `fit` first.
    """

    exit_status = 1


class InputError(ArgomleError, ValueError):
    """The configuration, an argument or an input file cannot be used. It is a ValueError too.

    Examples
    --------
    >>> import argomle
    >>> argomle.Mapper(step=2)
    Traceback (most recent call last):
    argomle.errors.InputError: configuration: unknown key `step`. Did you mean `grid.step`?
    """

    exit_status = 2


class Stopped(ArgomleError):
    """The run reached its time limit or was told to stop. Running it again goes on from there.

    Examples
    --------
    >>> import argomle
    >>> table = argomle.simulate_profiles(floats=2, years=(2016, 2016))
    >>> try:
    ...     argomle.run({"output": "out", "run": {"time_limit": 0.001, "workers": 1}}, data=table)
    ... except argomle.Stopped as stop:
    ...     print(stop.exit_status)
    75
    """

    exit_status = 75
