"""The pictures of the mean field of one variable at one level."""

from collections.abc import Iterator

import numpy as np

from argomle.products.report.atlas import Panel
from argomle.products.report.canvas import Scale
from argomle.products.report.frame import Frame
from argomle.products.report.parts import Picture
from argomle.products.report.reading import Fields


def _with_error(fit: Fields, field: str, title: str, colours: str, units: str) -> list[Panel]:
    """A field, and beside it its standard error if it has one. On `balance`, what differs from zero is dotted."""
    grid, values, centred = fit.product.grid, fit.read(field), colours == "balance"
    panel = Panel(title, grid, values, Scale.robust(colours, values, centred=centred), units)
    if f"{field}_se" not in fit:
        return [panel]
    error = fit.read(f"{field}_se")
    return [
        panel._replace(dotted=np.abs(values) > 2 * error if centred else None),
        Panel("Its standard error", grid, error, Scale.robust("amp", error, log=True), fit.units(f"{field}_se")),
    ]


def mean(frame: Frame, fit: Fields) -> Iterator[Picture]:
    if "mean" not in fit or not np.isfinite(fit.read("mean")).any():
        return
    panels = _with_error(fit, "mean", "Mean", "thermal", fit.units("mean"))
    caption = "What is subtracted to leave the anomalies, in the middle of the record. "
    if np.nan_to_num(fit.read("trend")).any():
        panels += _with_error(fit, "trend", "Trend of the mean", "balance", fit.units("trend") or "per decade")
        caption += "Dots: its trend is over twice its error" if "trend_se" in fit else "Its trend has no error bar"
        caption += ". Over a few years, a trend is mostly natural variability."
    else:
        caption += "It was given no trend."
    yield frame.maps("mean", "Mean field", caption, panels, min(len(panels), 2))


def coefficients(frame: Frame, fit: Fields) -> Iterator[Picture]:
    panels = []
    for field in fit.names:
        if field.endswith("_coefficient") and np.isfinite(fit.read(field)).any():
            title = f"Change for each unit of {field.removesuffix('_coefficient')}"
            panels += _with_error(fit, field, title, "balance", fit.units(field))
    caption = "How the variable follows each covariate, locally. Dots: the coefficient is over twice its error."
    if panels:
        yield frame.maps("coefficients", "Coefficients of the covariates", caption, panels)
