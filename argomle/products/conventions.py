"""What CDO, NCO and other readers of CF need from a product: a fill value, bounds, links to errors, and time first."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from argomle.field import calendar

if TYPE_CHECKING:
    import xarray

FILL = -9e33  # CDO's own. NCO's arithmetic cannot skip a NaN
CDO_PREFIX = "cdo_"
_ERROR_ENDINGS = ("_error", "_se")
_LONGEST_STEP = 31.0  # days


def fill_value(dtype: Any) -> Any:
    """What stands in a file for NaN; None for a type that has no NaN."""
    dtype = np.dtype(dtype)
    return dtype.type(FILL) if dtype.kind == "f" else None


def time_bounds(days: np.ndarray) -> np.ndarray:
    """The calendar months, if every time is the middle of one. Otherwise equal spans that do not overlap."""
    months = calendar.month_number(days)
    if np.allclose(days, calendar.mid_month(months), rtol=0, atol=1e-6):
        return np.column_stack([calendar.month_start(months), calendar.month_start(months + 1)])
    step = min(np.diff(days).min(), _LONGEST_STEP) if len(days) > 1 else 1.0
    return np.column_stack([days - step / 2, days + step / 2])


def pressure_bounds(pres: np.ndarray) -> np.ndarray:
    """Halfway to the neighbouring levels, and no further than the outermost: the weights of the trapezoidal rule.

    A lone level gets one dbar, since a mean cannot be weighted by no thickness.
    """
    if len(pres) == 1:
        return np.array([[max(pres[0] - 0.5, 0.0), pres[0] + 0.5]])
    rising = np.sort(pres)
    edges = np.concatenate([rising[:1], (rising[:-1] + rising[1:]) / 2, rising[-1:]])
    rank = np.searchsorted(rising, pres)
    return np.column_stack([edges[rank], edges[rank + 1]])


def linked_to_errors(described: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each variable's attributes, with NAME naming its NAME_error or NAME_se, which takes its standard name."""
    linked = {name: dict(attributes) for name, attributes in described.items()}
    for name, attributes in linked.items():
        errors = [name + ending for ending in _ERROR_ENDINGS if name + ending in linked]
        if errors:
            attributes.setdefault("ancillary_variables", " ".join(errors))
        if "standard_name" in attributes:
            for error in errors:
                linked[error].setdefault("standard_name", f"{attributes['standard_name']} standard_error")
    return linked


def with_conventions(data: "xarray.Dataset") -> "xarray.Dataset":
    """The same values, described so that they are written as every product is."""
    data = data.copy()
    bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
    linked = linked_to_errors({str(name): array.attrs for name, array in data.data_vars.items()})
    for name, variable in data.variables.items():
        if name in data.coords or name in bounds:
            variable.encoding = variable.encoding | {"_FillValue": None}
        elif variable.dtype.kind == "f":
            variable.encoding = variable.encoding | {"_FillValue": fill_value(variable.dtype)}
        variable.attrs = linked.get(str(name), variable.attrs)
    return data


def with_copies_for_cdo(data: "xarray.Dataset") -> "xarray.Dataset":
    """Add `cdo_NAME` for each variable that does not have time first, which CDO skips.

    CDO has no axis of names, and none of members. So names become numbers, and each member of a map becomes a variable.
    Members of a series get no copy, and neither does a variable that is too large to be in memory.
    """
    copies = {}
    for name, array in data.data_vars.items():
        variable = array.variable
        if "time" not in variable.dims[1:] or variable.chunks:
            continue
        if "member" not in variable.dims:
            copies[f"{CDO_PREFIX}{name}"] = variable
        elif "lat" in variable.dims:
            for member in range(variable.sizes["member"]):
                copies[f"{CDO_PREFIX}{name}_member_{member}"] = variable.isel(member=member)
    named_axes = [str(axis) for axis in data.dims if data[axis].dtype.kind in "OU"]
    data = data.assign({name: _time_first(variable, named_axes) for name, variable in copies.items()})
    for axis in named_axes:
        if f"{axis}_number" in data.dims:
            names = "; ".join(f"{number}: {name}" for number, name in enumerate(data[axis].values, 1))
            numbers = np.arange(1, data.sizes[axis] + 1, dtype="i4")
            data.coords[f"{axis}_number"] = f"{axis}_number", numbers, {"long_name": f"{axis}", "comment": names}
    return data


def _time_first(variable: "xarray.Variable", named_axes: Collection[str]) -> tuple[list[str], Any, dict[str, Any]]:
    variable = variable.transpose("time", ..., *(axis for axis in named_axes if axis in variable.dims))
    dims = [f"{axis}_number" if axis in named_axes else str(axis) for axis in variable.dims]
    attributes = {key: value for key, value in variable.attrs.items() if key != "ancillary_variables"}
    return dims, variable.values, attributes
