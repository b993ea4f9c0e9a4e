"""Whether today's products hold the release's numbers. They may hold more, but never less."""

import json

import numpy as np
import pandas as pd
import xarray as xr

PRODUCTS = ("observations.nc", "climatology.nc", "maps.nc", "validation.nc", "validation.json", "trends.nc")
PRODUCTS += ("integrals.nc", "ensemble_sample.nc")
# The first release's errors of trends left out the mapping error, and its significance ignored the number of cells.
CORRECTED = ("_trend_se", "_trend_ci95", "_significant")
# What follows from the ensemble. With several variables or levels in a run, it may be another draw of the members.
DRAWN = {
    "integrals.nc": ("_error", "_se", "_ci95", "_members"),
    "trends.nc": ("_se", "_ci95", "_p_value", "_significant", "_significant_fdr"),
    "ensemble_sample.nc": ("",),
}
VERDICTS = ("_p_value", "_significant", "_significant_fdr")  # they follow from a trend and its error
ROUNDING = 1e-6  # relative; products are stored in single precision
ASTRAY = 0.02  # the share of values that may differ more, since a few small windows have several optima


def differences(release, today, exact):
    """How the products in the folder `today` fall short of those in `release`, as sentences.

    With `exact` they must agree to rounding. Otherwise a fit may have stopped elsewhere within its tolerance.
    """
    found = []
    for name in PRODUCTS:
        if not (release / name).exists():
            continue
        if not (today / name).exists():
            found.append(f"{name} is missing")
        else:
            found += [f"{name}: {text}" for text in compare(name, *_load(release / name, today / name), exact)]
    return found


def _load(old, new):
    if old.suffix == ".nc":
        return [xr.load_dataset(path, decode_timedelta=False) for path in (old, new)]
    old, new = (pd.DataFrame(json.loads(path.read_text())) for path in (old, new))
    if "layer" in old:
        old, new = (scores.assign(layer=scores.layer.map(str)) for scores in (old, new))
    keys = [key for key in ("variable", "pres", "layer", "scheme", "model") if key in old and old[key].notna().any()]
    return old.to_xarray(), old[keys].merge(new, how="left", on=keys).to_xarray()


def compare(product, old, new, exact):
    """The same, for two Datasets that hold `product`."""
    lacks_mapping_error = product == "trends.nc" and not any(name.endswith("_mapping_se") for name in old)
    corrected = CORRECTED if lacks_mapping_error else ()
    channels = len(json.loads(old.attrs.get("argomle_keys", "{}")))
    drawn = DRAWN.get(product, ()) if channels > 1 else ()
    for name, was in old.variables.items():
        now = new.variables.get(name)
        if now is None:
            yield f"{name} is missing"
        elif (now.dims, now.shape) != (was.dims, was.shape):
            yield f"{name} is on {dict(now.sizes)}, not {dict(was.sizes)}"
        elif now.attrs.get("units") != was.attrs.get("units"):
            yield f"{name} is in {now.attrs.get('units')}, not {was.attrs.get('units')}"
        elif name.endswith(corrected) or (name.endswith("_n_eval") and not exact):
            continue
        elif name.endswith(drawn) and name in old.data_vars and not name.endswith("_bnds"):
            members = old.sizes.get("member") or json.loads(old.argomle_config)["ensemble"]["members"]
            yield from _compare_draws(name, was, now, members)
        elif was.dtype.kind not in "fiu":
            if not now.equals(was):
                yield f"{name} differs"
        else:
            slack = 0 if exact or name in old.coords else _slack(product, name, old)
            if product == "integrals.nc" and name in old.data_vars:
                slack = slack + _slack_at_coasts(was, old, new)
            a, b = was.values.astype(float), now.values.astype(float)
            apart = ~np.isclose(b, a, ROUNDING, np.nan_to_num(slack) + 1e-9 * _size(a), equal_nan=True)
            if apart.sum() > (0 if exact or not np.any(slack) else ASTRAY * np.isfinite(a).sum()):
                first = np.flatnonzero(apart)[0]
                example = f"{b.flat[first]:.8g} for {a.flat[first]:.8g}"
                yield f"{name} differs in {apart.sum():,} of {a.size:,} values, such as {example}"


def _slack_at_coasts(was, old, new):
    """The releases counted a coastal cell whole. A value may move by a few times the share of the area that is land."""
    land = float((1 - new.area / old.area).max()) if "area" in old and "area" in new else 0
    return 3 * land * np.nanmax(np.abs(was.values), initial=0) if 0 < land < 0.05 else 0


def _compare_draws(name, was, now, members):
    """Errors from two draws of the members. The log of their ratio has a standard deviation of 1/sqrt(members - 1)."""
    if not was.isnull().equals(now.isnull()):
        yield f"{name} is missing in other places"
    elif not name.endswith(VERDICTS) and was.notnull().any():
        old, new = (_typical_error(values) for values in (was, now))
        most = np.exp(3.5 / np.sqrt(members - 1))
        if not old / most <= new <= old * most:
            yield f"{name} has a typical size or scatter of {new:.4g}, not {old:.4g}"


def _typical_error(values):
    if "member" in values.dims:
        values = values - values.mean("member")
    return float(np.sqrt((values**2).mean()))


def _size(values):
    known = np.abs(values[np.isfinite(values)])
    return np.median(known) if known.size else 0.0


def _slack(product, name, old):
    """How far a value may move when a fit stops elsewhere: a small part of its own uncertainty."""
    values = old[name].values.astype(float)
    if product == "observations.nc" or name.endswith(("_n_obs", "_n_years", "_approximate")) or name == "n":
        return 0
    if name.endswith(("_status", "_at_bound", "_borrowed")):
        return 0.5  # codes: the same, but in the few cells that go astray
    if product == "climatology.nc":
        if f"{name}_log_se" in old:
            return np.abs(values) * np.expm1(np.minimum(0.25 * old[f"{name}_log_se"].fillna(np.inf).values, 20))
        if name.endswith("_log_se"):
            return 0.25 * np.nan_to_num(values, posinf=0)
        return 0.02 if name.endswith(("_nll", "_aic")) else 0
    if product == "maps.nc":
        error = f"{name.removesuffix('_anomaly').removesuffix('_error')}_error"
        return 0.05 * old[error].fillna(0).values if error in old else 0
    if product == "validation.json":
        return 0.01 * np.abs(values) if "error" in name or name == "rmse" else 0.01
    if product == "trends.nc" and f"{name}_se" in old:
        return 0.1 * old[f"{name}_se"].fillna(0).values
    return 0.05 * np.maximum(np.nan_to_num(np.abs(values), posinf=0), _size(values))
