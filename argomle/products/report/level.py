"""The pictures of one variable at one level."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from argomle.field.calendar import YEAR, to_times
from argomle.gp.status import Status
from argomle.products.report.atlas import Panel, View, draw_maps
from argomle.products.report.canvas import GREY, INK, ORANGE, Scale
from argomle.products.report.charts import TIME, Chart, Curve, draw_charts
from argomle.products.report.parts import Picture, Table, capital, number, place, with_units
from argomle.products.report.reading import Layer

_COLOURS = {"phi": "thermal", "theta_t": "dense", "theta": "deep", "sigma": "matter"}  # by how a name begins
_MEANINGS = {
    "phi": "How strongly the field varies about its mean. ",
    "theta_lat": "How far north and south an anomaly reaches. ",
    "theta_lon": "How far east and west an anomaly reaches. ",
    "theta_t": "How long an anomaly lasts. ",
    "sigma": "What the profiles do not resolve: small scales and measurement error. ",
    "nu": "The lower, the heavier the tails. ",
}
_STATUS_COLOURS = "#2a7fb8", "#b9d8ea", "#f0a030", "#ffffff", "#d0c9bc", "#c1272d", "#b08fc7"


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


def parameter_panel(fit: Layer, name: str) -> Panel:
    values, doubtful = fit.read(name), fit.doubtful(name)
    scale = Scale.robust(colours_of(name), _sound(values, doubtful), log=True)
    return Panel(
        f"{capital(fit.description(name))}, {name}", fit.product.grid, values, scale, fit.units(name), doubtful
    )


def _sound(values: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
    """The values that set a colour scale."""
    return values[~doubtful] if np.isfinite(values[~doubtful]).any() else values


@dataclass(frozen=True)
class Level:
    name: str  # begins the name of each file
    label: str
    view: View

    def _maps(self, key: str, title: str, caption: str, panels: Sequence[Panel], columns: int = 2) -> Picture:
        return Picture(f"{self.name}-{key}", title, caption, partial(draw_maps, self.label, self.view, panels, columns))

    def glance(self, fit: Layer) -> Picture:
        panels = [parameter_panel(fit, name) for name in ("phi", "theta_lon") if name in fit]
        caption = "How strongly the field varies, and how far east and west an anomaly reaches. Hatched: undetermined."
        return self._maps("overview", "Variance and reach", caption, panels, 2 if self.view.shape > 0.6 else 1)

    def recovery(self, fit: Layer, truth: Layer) -> Picture:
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
        return self._maps(
            "truth", "True against recovered parameters", caption, panels, 2 + (truth.product.grid == grid)
        )

    def summary(self, fit: Layer) -> Table:
        rows, fitted = [], fit.fitted
        for name in fit.parameters:
            low, median, high = map(number, np.percentile(fit.read(name)[fitted], [10, 50, 90]))
            error = np.median(np.nan_to_num(fit.read(f"{name}_log_se")[fitted], nan=np.inf))
            precision = "not fitted" if error == 0 else number(error, 2) if error <= 10 else "over 10"
            spread = [median, f"{low} to {high}", precision]
            rows.append([name, with_units(fit.description(name), fit.units(name)), *spread])
            rows[-1].append(f"{fit.doubtful(name)[fitted].mean():.0%}")
        head = "parameter", "meaning", "median", "10th to 90th percentile", "median log s.e.", "undetermined"
        caption = (
            f"Cells fitted: {fitted.sum():,}. A parameter is undetermined where it is at a bound, the standard "
            "error of its logarithm is over 1, or the fit did not converge."
        )
        return Table("Covariance parameters", caption, head, rows, labels=2)

    def parameters(self, fit: Layer) -> Iterator[Picture]:
        for name in fit.parameters:
            panels, error = [parameter_panel(fit, name)], fit.read(f"{name}_log_se")
            caption = "It was given, not fitted, so it has no standard error."
            if (error[fit.fitted] != 0).any():
                panels.append(
                    Panel(f"Standard error of log {name}", fit.product.grid, error, Scale("amp", 0.02, 3, log=True))
                )
                caption = "Right: an error of 0.2 is about ±20%. Over 1, or at a bound, the value is hatched."
            yield self._maps(name, panels[0].title, _MEANINGS.get(name, "") + caption, panels)

    def shape(self, fit: Layer) -> Picture:
        grid, names = fit.product.grid, fit.parameters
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
        if fit.product.recorded("config")["model"]["noise"] in ("student-t", "cauchy"):
            caption += " This noise has heavy tails, which sigma² leaves out."
        return self._maps("shape", "Anisotropy and noise share", caption, panels)

    def support(self, fit: Layer) -> Picture:
        grid, status, counts = fit.product.grid, fit.read("status"), fit.read("n_obs")
        counts[(counts == 0) | (status == Status.LAND)] = np.nan
        totals = [int((status == s).sum()) * (s != Status.LAND) for s in Status]
        names = [f"{s.name.lower().replace('_', ' ')} {n:,}" if n else "" for s, n in zip(Status, totals, strict=True)]
        flags = Scale(_STATUS_COLOURS, -0.5, len(Status) - 0.5, names=[n.replace(" observations", "") for n in names])
        panels = [
            Panel("Observations in the window", grid, counts, Scale.robust("deep_r", counts, log=True)),
            Panel(
                "Status of the fit, with counts of cells", grid, np.where(status == Status.LAND, np.nan, status), flags
            ),
        ]
        caption = (
            "A weakly identified cell has converged, but its data leave phi or a range undetermined. "
            "More years or a wider window help."
        )
        return self._maps("status", "Data density and status", caption, panels)

    def mean(self, fit: Layer) -> Iterator[Picture]:
        if "mean" not in fit or not np.isfinite(mean := fit.read("mean")).any():
            return
        grid, trend = fit.product.grid, fit.read("trend")
        panels = [Panel("Mean", grid, mean, Scale.robust("thermal", mean), fit.units("mean"))]
        caption = "What is subtracted to leave the anomalies, in the middle of the record."
        if np.nan_to_num(trend).any():
            scale = Scale.robust("balance", trend, centred=True)
            panels.append(Panel("Trend of the mean", grid, trend, scale, fit.units("trend") or "per decade"))
            caption += " Its trend has no error bar, and over a few years is mostly natural variability."
        else:
            caption += " It was given no trend."
        yield self._maps("mean", "Mean field", caption, panels, len(panels))

    def anomaly(self, maps: Layer) -> Iterator[Picture]:
        days, grid = maps.product.axis("time"), maps.product.grid
        time = len(days) // 2
        anomaly, error = (maps.read(field, time=time) for field in ("anomaly", "error"))
        if not np.isfinite(anomaly).any():
            return
        date, units = to_times(days[time]).astype("datetime64[D]"), maps.units("anomaly")
        borrowed = maps.read("borrowed") == 1
        panels = [
            Panel(f"Anomaly on {date}", grid, anomaly, Scale.robust("balance", anomaly, centred=True), units, borrowed),
            Panel("Its standard error", grid, error, Scale.robust("amp", error, log=True), units, borrowed),
        ]
        caption = (
            f"{f'The middle one of {len(days):,} maps. ' * (len(days) > 1)}The error is least near floats and where "
            f"the ocean is quiet.{' Hatched cells use the parameters of their neighbours.' * bool(borrowed.any())}"
        )
        yield self._maps("anomaly", "A map with its error", caption, panels)

    def trends(self, trends: Layer) -> Iterator[Picture]:
        grid, units = trends.product.grid, trends.units("trend") or "per decade"
        trend, width, significant = (trends.read(field) for field in ("trend", "trend_ci95", "significant"))
        if not np.isfinite(trend).any():
            return
        tested, scale = np.isfinite(significant), Scale.robust("balance", trend, centred=True)
        panels = [
            Panel("Trend of the mapped field", grid, trend, scale, units, ~tested, significant == 1),
            Panel("Half-width of its 95% interval", grid, width, Scale.robust("amp", width), units, ~tested),
        ]
        caption = (
            f"Dots: the 95% interval excludes zero, as in {(significant == 1).sum():,} of {tested.sum():,} cells. "
            f"{'Hatched cells have no sound test. ' * bool((np.isfinite(trend) & ~tested).any())}"
            "Mapping error is not part of these intervals."
        )
        yield self._maps("trend", "Trend in each cell", caption, panels)
        years, series = 1950 + trends.product.axis("time") / YEAR, trends.read("regional_series")
        rate, margin = (float(trends.read(f"regional_{field}")) for field in ("trend", "trend_ci95"))
        model, label = trends.read("regional_fit"), trends.units("regional_series")
        curves = [Curve(years, model, "model", GREY, "thin"), Curve(years, series, "mapped", style="joined")]
        charts, verdict = [Chart("Regional mean", TIME, with_units("mean", label), curves)], "It has no sound trend"
        if trends.read("regional_status") == 0:
            verdict = f"Trend: {number(rate)} ± {number(margin, 2)} {units} (95% interval)"
            line = rate * (years - years.mean()) / 10
            curves = [
                Curve(years, series - model + line, "mapped, less the seasons"),
                Curve(years, line, "trend", ORANGE),
            ]
            charts.append(Chart(verdict, TIME, with_units("departure", label), curves))
        caption = f"The area-weighted mean of the cells above, and the model fitted to it. {verdict}."
        yield Picture(
            f"{self.name}-series", "Regional series", caption, partial(draw_charts, self.label, charts, 1, 250)
        )

    def correlation(self, cells: Sequence[CellCorrelation]) -> Picture:
        charts: list[Chart] = []
        for row in zip(*(cell.lags for cell in cells), strict=True):
            for cell, (label, lag, empirical, fitted) in zip(cells, row, strict=True):
                names = ("", "") if charts else ("fitted", "empirical")
                curves = [
                    Curve([0, lag.max(initial=1)], [0, 0], colour=GREY, style="guide"),
                    Curve(lag, fitted, names[0]),
                    Curve(lag, empirical, names[1], INK, "points"),
                ]
                charts.append(Chart(f"{place(cell.lat, cell.lon)}, n = {cell.n_obs:,}", label, "correlation", curves))
        caption = (
            "Cells of low, middling and high variance. Points: the correlation of pairs of anomalies, in bins. Line: "
            "what the model expects of the same pairs. Removing the mean from a short record pulls the points down."
        )
        draw = partial(draw_charts, self.label, charts, max(len(cells), 2), 260)
        return Picture(f"{self.name}-correlation", "Fitted against empirical correlation", caption, draw)
