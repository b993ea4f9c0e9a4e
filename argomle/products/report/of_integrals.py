"""The pictures and the table of the regions' series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from argomle.field.calendar import YEAR
from argomle.products.report.canvas import GREY, ORANGE
from argomle.products.report.charts import TIME, Chart, Curve
from argomle.products.report.frame import Frame
from argomle.products.report.parts import Picture, Table, number, pressures, with_units
from argomle.products.report.reading import Fields

MOST_REGIONS = 6
_Z95 = 1.96


def regions(integrals: Fields) -> list[str]:
    return [str(name) for name in np.atleast_1d(integrals.product.data["region"].values)]


def _trend(integrals: Fields, prefix: str, region: int) -> str:
    """With its 95% interval; for heat content, in W m⁻². Empty if there is none."""
    rate, error, margin = (
        float(integrals.read(prefix + f, region=region)) for f in ("trend", "trend_se", "trend_ci95")
    )
    units = integrals.units(f"{prefix}trend") or "per decade"
    if f"{prefix}trend_w_m2" in integrals and error > 0:
        rate, own = (float(integrals.read(prefix + f, region=region)) for f in ("trend_w_m2", "trend_w_m2_se"))
        margin, units = margin * own / error, "W m⁻²"
    return f"{number(rate)} ± {number(margin, 2)} {units}" if np.isfinite(rate + margin) else ""


def series(
    frame: Frame, integrals: Fields, summed: bool = False, chosen: Sequence[int] | None = None
) -> Iterator[Picture]:
    """A chart for each of the `chosen` regions, by default the first few; with `summed`, of the sum of the layers."""
    names, prefix, years = regions(integrals), "sum_" * summed, 1950 + integrals.product.axis("time") / YEAR
    in_zj, charts = f"{prefix}total_zj" in integrals, list[Chart]()
    choices = ["total_anomaly_zj", "total_zj"] if in_zj else ["mean_anomaly", "mean"]
    # Anomalies from the seasonal cycle need two years.
    field = prefix + next((f for f in choices if np.isfinite(integrals.read(prefix + f)).any()), choices[0])
    what = ("total" if in_zj else "mean") + " anomaly" * ("anomaly" in field[len(prefix) :])
    for region in range(min(len(names), MOST_REGIONS)) if chosen is None else chosen:
        values, error = (np.ravel(integrals.read(name, region=region)) for name in (field, f"{field}_error"))
        if not (known := np.isfinite(values)).any():
            continue
        band, first = values + _Z95 * np.array([[-1], [1]]) * error, not charts
        curves = [Curve(years, values, "mapped, with its 95% band" * first, style="joined", band=band)]
        if len(years) == 1:
            curves.append(Curve([years[0]] * 2, band[:, 0], colour=GREY, style="thin"))
        if trend := _trend(integrals, prefix, region):
            rate = float(integrals.read(prefix + ("total_trend" if in_zj else "trend"), region=region))
            line = rate / (1e21 if in_zj else 1) * (years - years[known].mean()) / 10 + values[known].mean()
            curves.append(Curve(years, line, "trend" * first, ORANGE, "thin"))
        y_label = with_units(what, "ZJ" if in_zj else integrals.units(field))
        charts.append(Chart(names[region] + f": trend {trend}" * bool(trend), TIME, y_label, curves))
    caption = (
        f"The {'total' if in_zj else 'area-weighted mean'} over each region's mapped cells"
        f"{', less its seasonal cycle' * what.endswith('anomaly')}. The band is the mapping error, from the ensemble. "
        "The trend's 95% interval also allows for the series' own variability."
    )
    caption += " Watts are for each square metre of the region's own mapped area." * in_zj
    caption += f" These are the first {MOST_REGIONS} of {len(names)} regions." * (len(names) > MOST_REGIONS)
    if charts:
        frame = replace(frame, label=frame.label + ", all layers together" * summed)
        yield frame.charts("integrals", frame.label, caption, charts, 1, 250)


def trends(levels: Sequence[Fields]) -> Table:
    """Of one variable."""
    cases = [(fields, "", f"{pressures(fields.level)} dbar" * (fields.level is not None)) for fields in levels]
    cases += [(levels[0], "sum_", "all layers")] * ("sum_mean" in levels[0])
    rows = []
    for region, name in enumerate(regions(levels[0])):
        for fields, prefix, where in cases:
            area, share = (np.nan_to_num(fields.read(prefix + f, region=region)) for f in ("area", "mapped_share"))
            trend = _trend(fields, prefix, region) or "none"
            rows.append([name, where, number(area / 1e12), f"{share.mean():.0%}", trend])
    head = "region", "level", "mapped area (million km²)", "share of its sea mapped", "trend, with its 95% interval"
    caption = "A trend needs two years of maps. What is not mapped is not counted, and has no part in the errors."
    return Table("Trends of the regions", caption, head, rows, labels=2, folded=len(rows) > 16)
