"""The parts that the figures' docstrings share."""

from typing import Any

_WHICH = """variable : str
        By default, the first.
    level : float or (top, bottom)
        A pressure or a layer, in dbar. By default, the shallowest."""
_TABLE = """>>> import argomle
    >>> table = argomle.simulate_profiles(floats=6, years=(2015, 2017), lat=(18, 24), lon=(-48, -42))"""
_FITTED = f"""{_TABLE}
    >>> mapper = argomle.Mapper(grid={{"step": 3}}).fit(table, "temp", level=300)"""
_COLUMN = """>>> import argomle
    >>> table = argomle.simulate_profiles(floats=4, years=(2016, 2016), lat=(18, 24), lon=(-48, -42), layered=True)
    >>> mapper = argomle.Mapper(grid={"step": 2}, input={"variables": ["temp", "psal"]}, run={"workers": 1})
    >>> maps = mapper.fit(table, level=[10, 300, 1000]).map(["2016-02", "2016-03", "2016-04"])"""
_TIME = """time : a date, or a month such as "2016-02"
        The nearest map in that month is drawn. By default, the middle one."""


def documented(function: Any) -> Any:
    """Fill in the parts that the docstrings share."""
    for name, text in {"which": _WHICH, "table": _TABLE, "fitted": _FITTED, "column": _COLUMN, "time": _TIME}.items():
        function.__doc__ = (function.__doc__ or "").replace(f"{{{name}}}", text)
    return function
