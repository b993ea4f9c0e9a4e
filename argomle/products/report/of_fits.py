"""The pictures of the fit of one variable at one level: its parameters, and how sound it is."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from argomle.products.report.atlas import SHALLOW, Panel
from argomle.products.report.canvas import GREY, INK, Scale
from argomle.products.report.charts import Chart, Curve
from argomle.products.report.frame import Frame
from argomle.products.report.parts import Picture, Table, capital, number, place, with_units
from argomle.products.report.reading import SILENT, Fields

_COLOURS = {"phi": "thermal", "theta_t": "dense", "theta": "deep", "sigma": "matter"}  # by how a name begins
_MEANINGS = {
    "phi": "How strongly the field varies about its mean. ",
    "theta_lat": "How far north and south an anomaly reaches. ",
    "theta_lon": "How far east and west an anomaly reaches. ",
    "theta_t": "How long an anomaly lasts. ",
    "sigma": "What the profiles do not resolve: small scales and measurement error. ",
    "sigma_ar": "The part of a float's error that lasts from one profile to the next. ",
    "tau": "How long a float's error lasts. ",
    "nu": "The lower, the heavier the tails. ",
}
_STATUS_COLOURS = {
    "ok": "#2a7fb8",
    "weakly_identified": "#b9d8ea",
    "not_converged": "#f0a030",
    "too_few_observations": "#ffffff",
    "from_region": "#7fbf9b",
    "too_shallow": "#{:02x}{:02x}{:02x}".format(*SHALLOW),
    "failed": "#c1272d",
    "pending": "#b08fc7",
}
_SPARE_COLOURS = "#8c6d4f", "#e9d96b", "#55606b"


class Lags(NamedTuple):
    """Correlation in bins of separation."""

    label: str
    lag: np.ndarray
    empirical: np.ndarray
    fitted: np.ndarray


class CellCorrelation(NamedTuple):
    lat: float
    lon: float
    n_obs: int
    lags: Sequence[Lags]  # in space and, if the model has it, in time


def colours_of(parameter: str) -> str:
    return next((colours for start, colours in _COLOURS.items() if parameter.startswith(start)), "deep_r")


def parameter_panel(fit: Fields, name: str) -> Panel:
    values, doubtful = fit.read(name), fit.doubtful(name)
    scale = Scale.robust(colours_of(name), _sound(values, doubtful), log=True)
    return Panel(
        f"{capital(fit.description(name))}, {name}", fit.product.grid, values, scale, fit.units(name), doubtful
    )


def _sound(values: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
    """The values that set a colour scale."""
    return values[~doubtful] if np.isfinite(values[~doubtful]).any() else values


def overview(frame: Frame, fit: Fields, names: Sequence[str] = ("phi", "theta_lon")) -> Picture:
    panels = [parameter_panel(fit, name) for name in names if name in fit]
    caption = "How strongly the field varies, and how far east and west an anomaly reaches. Hatched: undetermined."
    return frame.maps("overview", "Variance and reach", caption, panels, frame.columns_for(len(panels)))


def recovery(frame: Frame, fit: Fields, truth: Fields) -> Picture:
    panels, grid = [], fit.product.grid
    for name in (name for name in fit.parameters if name in truth):
        found, true = parameter_panel(fit, name), truth.read(name)
        scale = Scale.robust(colours_of(name), np.append(true, found.values), log=True)
        panels.append(Panel(f"True {name}", truth.product.grid, true, scale, found.units))
        panels.append(found._replace(title=f"Recovered {name}", scale=scale))
        if truth.product.grid == grid:
            ratio, spread = found.values / true, Scale("balance", 0.5, 2, log=True)
            title = f"Ratio: median error {np.nanmedian(abs(ratio - 1)):.0%}"
            panels.append(Panel(title, grid, ratio, spread, "ratio", found.doubtful))
    caption = (
        "Left, the parameters that made the simulated ocean. Beside them, on the same colours, what was recovered "
        "from the floats alone. Neighbouring cells share most of their data, so errors come in patches."
    )
    caption += (
        " `pooled` fits ranges by regions of 12° × 24°, so it smooths what varies within one." * fit.product.is_pooled
    )
    return frame.maps("truth", "True against recovered parameters", caption, panels, 2 + (truth.product.grid == grid))


def summary(fit: Fields) -> Table:
    rows, fitted, has_prior = [], fit.fitted, "phi_prior_share" in fit
    for name in fit.parameters:
        low, median, high = map(number, np.percentile(fit.read(name)[fitted], [10, 50, 90]))
        error = np.median(np.nan_to_num(fit.read(f"{name}_log_se")[fitted], nan=np.inf))
        precision = "not fitted" if error == 0 else number(error, 2) if error <= 10 else "over 10"
        spread = [median, f"{low} to {high}", precision]
        rows.append([name, with_units(fit.description(name), fit.units(name)), *spread])
        rows[-1].append(f"{fit.doubtful(name)[fitted].mean():.0%}")
        if has_prior:
            share = fit.read(f"{name}_prior_share")[fitted] if error else np.empty(0)
            rows[-1].append(f"{np.median(share[np.isfinite(share)]):.0%}" if np.isfinite(share).any() else "")
    head = ["parameter", "meaning", "median", "10th to 90th percentile", "median log s.e.", "undetermined"]
    prior = f"the prior's share of it is over {SILENT:.0%}, " * has_prior
    caption = (
        f"Cells fitted: {fitted.sum():,}. A parameter is undetermined where it is at a bound, the standard "
        f"error of its logarithm is over 1, {prior}or the fit did not converge."
    )
    if fit.product.is_pooled:
        caption += (
            " Ranges and the shares of the variance are fitted by region, for all the variables and levels of a band"
            " of pressure. Only the size of the variance is each level's own."
        )
    if "interval_scale" in fit and np.isfinite(scale := fit.read("interval_scale")).any():
        caption += (
            f" Intervals for new measurements are Student's t, typically of {np.nanmedian(scale):.2f} standard "
            f"deviations and {number(np.nanmedian(fit.read('interval_freedom')), 2)} degrees of freedom."
        )
    return Table("Covariance parameters", caption, head + ["prior's share"] * has_prior, rows, labels=2)


def parameter(frame: Frame, fit: Fields, name: str) -> Picture:
    panels, error = [parameter_panel(fit, name)], fit.read(f"{name}_log_se")
    caption = "It was given, not fitted, so it has no standard error."
    if (error[fit.fitted] != 0).any():
        panels.append(Panel(f"Standard error of log {name}", fit.product.grid, error, Scale("amp", 0.02, 3, log=True)))
        caption = "Right: an error of 0.2 is about ±20%. Undetermined values are hatched."
    return frame.maps(name, panels[0].title, _MEANINGS.get(name, "") + caption, panels)


def prior_shares(frame: Frame, fit: Fields) -> Iterator[Picture]:
    names = [name for name in fit.anomaly_parameters if f"{name}_prior_share" in fit and name != "tau"]
    panels = [
        Panel(f"The prior's share of {name}", fit.product.grid, 100 * share, Scale("tempo", 0, 100), "%")
        for name in names
        if fit.read(f"{name}_log_se")[fit.fitted].any() and np.isfinite(share := fit.read(f"{name}_prior_share")).any()
    ]
    caption = (
        "Pale: the cell's own floats decide. Dark: they say little, and the estimate is that of the region, "
        "as learnt from this run's data."
    )
    if fit.product.is_pooled:
        caption = (
            "Pale: the region's floats decide. Dark: they say little, and the estimate is near a fixed, wide prior."
        )
    if panels:
        yield frame.maps("prior", "How much is the prior's", caption, panels[:6], frame.columns_for(len(panels)))


def shape(frame: Frame, fit: Fields) -> Picture:
    grid, names = fit.product.grid, fit.anomaly_parameters
    ratio, doubtful = fit.read("theta_lon") / fit.read("theta_lat"), fit.doubtful("theta_lon", "theta_lat")
    scale = Scale.robust("curl", _sound(ratio, doubtful), log=True, centred=True)
    signal = sum(fit.read(name) for name in names if name.startswith("phi"))
    noise = sum(fit.read(name) ** 2 for name in names if name.startswith("sigma"))
    share = np.asarray(100 * noise / (noise + signal))
    most = max(Scale.robust("", share).high, 1)
    panels = [
        Panel("Anisotropy, theta_lon / theta_lat", grid, ratio, scale, "ratio", doubtful),
        Panel("Noise share of the variance", grid, share, Scale("matter", 0, most), "%", fit.doubtful("phi")),
    ]
    caption = (
        "Left: red where anomalies are longer east to west, green where they are longer north to south. Right: "
        "sigma² over signal plus noise. Near 0, there are often too few close pairs to tell the two apart."
    )
    if fit.product.recorded("config").get("model", {}).get("noise") in ("student-t", "cauchy"):
        caption += " This noise has heavy tails, which sigma² leaves out."
    return frame.maps("shape", "Anisotropy and noise share", caption, panels)


def support(frame: Frame, fit: Fields) -> Picture:
    grid, status, counts, land = fit.product.grid, fit.read("status"), fit.read("n_obs"), fit.has_status("land")
    counts[(counts == 0) | land] = np.nan
    totals = {name: n for name in fit.flags("status") if name != "land" and (n := int(fit.has_status(name).sum()))}
    spare, places = itertools.cycle(_SPARE_COLOURS), np.full(status.shape, np.nan)
    for place_in_key, name in enumerate(totals):
        places[fit.has_status(name)] = place_in_key
    colours = [_STATUS_COLOURS.get(name) or next(spare) for name in totals] or ["#ffffff"]
    names = [f"{name.removesuffix('_observations').replace('_', ' ')} {n:,}" for name, n in totals.items()] or [""]
    panels = [
        Panel("Observations in the window", grid, counts, Scale.robust("deep_r", counts, log=True)),
        Panel("Status, with counts of cells", grid, places, Scale(colours, -0.5, len(names) - 0.5, names=names)),
    ]
    caption = (
        "A weakly identified cell has converged, but its data leave phi or a range undetermined. "
        "More years or a wider window help."
    )
    caption += " A cell whose data say next to nothing takes its ranges from its region." * ("from_region" in totals)
    caption += " Cells too shallow for this level are a darker shade of land on all its maps." * (
        "too_shallow" in totals
    )
    if "radius_km" in fit:
        radius = np.where(np.isfinite(counts), fit.read("radius_km"), np.nan)
        panels.insert(1, Panel("Radius of the window", grid, radius, Scale.robust("dense", radius), "km"))
        caption = "Where floats are few, a window grows until it holds enough. " + caption
    return frame.maps("status", "Data density and status", caption, panels, max(frame.columns_for(len(panels)), 2))


def correlation(frame: Frame, cells: Sequence[CellCorrelation]) -> Picture:
    charts: list[Chart] = []
    for row in zip(*(cell.lags for cell in cells), strict=True):
        for cell, (label, lag, empirical, fitted) in zip(cells, row, strict=True):
            names = ("", "") if charts else ("fitted", "empirical")
            curves = [
                Curve([0, lag.max(initial=1)], [0, 0], colour=GREY, style="guide"),
                Curve(lag, fitted, names[0]),
                Curve(lag, empirical, names[1], INK, "points"),
            ]
            charts.append(
                Chart(
                    f"{place(round(cell.lat, 2), round(cell.lon, 2))}, n = {cell.n_obs:,}", label, "correlation", curves
                )
            )
    caption = (
        "Windows of low, middling and high variance. Points: the correlation of pairs of anomalies, in bins. Line: "
        "what the model expects of the same pairs. Removing the mean from a short record pulls the points down."
    )
    return frame.charts("correlation", "Fitted against empirical correlation", caption, charts, max(len(cells), 2), 260)
