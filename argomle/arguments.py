"""Arrays as Python callers pass them: masked, nullable, or of dates in any form."""

from typing import Any

import numpy as np

from argomle.errors import InputError
from argomle.field import calendar

_LIKE_YEARS = (1800, 2200)
_WIDEST_DAYS = 150_000  # about 400 years either side of 1950


def as_numbers(values: Any, name: str) -> np.ndarray:
    """Floats, with NaN for whatever is masked, missing or infinite."""
    try:
        if hasattr(values, "isna") and hasattr(values, "to_numpy"):
            values = values.to_numpy(float, na_value=np.nan)
        numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} should hold numbers: {error}.") from None
    return np.where(np.isfinite(numbers), numbers, np.nan)


def as_days(time: Any) -> np.ndarray:
    """Days since 1950-01-01 UTC, with NaN where there is no time. A month such as "2016-02" stands for its middle."""
    import pandas as pd

    given = np.ma.asarray(time.to_numpy() if hasattr(time, "to_numpy") else time)
    kind = pd.api.types.infer_dtype(given.compressed(), skipna=True)
    if given.dtype.kind in "fiu" or kind in ("floating", "integer", "mixed-integer-float"):
        return _checked_days(as_numbers(time, "time"))
    flat = given.data
    if np.ma.is_masked(given):
        flat = flat.astype(str).astype(object)
        flat[given.mask] = None
    try:
        days = calendar.to_days(pd.to_datetime(flat.ravel(), utc=True, format="ISO8601").tz_convert(None))
    except (ValueError, TypeError):
        raise InputError("time should hold dates, ISO 8601 text, or days since 1950-01-01.") from None
    if kind == "string":
        months = pd.Series(flat.ravel()).str.fullmatch(r"\d{4}-\d\d", na=False).to_numpy(bool)
        days[months] = calendar.mid_month(calendar.month_number(days[months]))
    return days.reshape(given.shape)


def _checked_days(days: np.ndarray) -> np.ndarray:
    known = days[np.isfinite(days)]
    if len(known) and _LIKE_YEARS[0] <= known.min() and known.max() <= _LIKE_YEARS[1]:
        raise InputError(
            f"time runs from {known.min():g} to {known.max():g}, which look like decimal years, and numbers are taken "
            "as days since 1950-01-01. Give dates, or (years - 1950) * 365.2425."
        )
    if len(known) and np.abs(known).max() > _WIDEST_DAYS:
        raise InputError(f"time holds {np.abs(known).max():g}, too large for days since 1950-01-01. Give dates.")
    return days
