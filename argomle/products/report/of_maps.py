"""The pictures of the maps of one variable at one level, and of their trends."""

from collections.abc import Iterator

import numpy as np

from argomle.field.calendar import YEAR, to_times
from argomle.products.report.atlas import Panel
from argomle.products.report.canvas import GREY, ORANGE, Scale
from argomle.products.report.charts import TIME, Chart, Curve
from argomle.products.report.frame import Frame
from argomle.products.report.parts import Picture, number, with_units
from argomle.products.report.reading import Fields

_BORROWED = 1, 3  # VAR_borrowed: from the neighbours, or from the region


def one_map(frame: Frame, maps: Fields, time: int | None = None, anomaly: bool = True) -> Iterator[Picture]:
    """`time` counts the maps. By default it is the middle one of those that have values."""
    days, grid, field = maps.product.axis("time"), maps.product.grid, "anomaly" if anomaly else ""
    from_middle = np.argsort(np.abs(np.arange(len(days)) - len(days) // 2), kind="stable").tolist()
    for index in from_middle[:12] if time is None else [time]:
        if np.isfinite(values := maps.read(field, time=index)).any():
            break
    else:
        return
    date, error = to_times(days[index]).astype("datetime64[D]"), maps.read("error", time=index)
    borrowed = np.zeros(grid.shape, bool)
    if "borrowed" in maps and not maps.product.is_pooled:  # there, every cell has its region's parameters
        borrowed = np.isin(maps.read("borrowed", time=index), _BORROWED)
    title, scale = ("Anomaly", "balance") if anomaly else ("Map", "thermal")
    panels = [
        Panel(
            f"{title} on {date}",
            grid,
            values,
            Scale.robust(scale, values, centred=anomaly),
            maps.units(field),
            borrowed,
        ),
        Panel("Its standard error", grid, error, Scale.robust("amp", error, log=True), maps.units("error"), borrowed),
    ]
    caption = (
        f"{f'One from the middle of {len(days):,} maps. ' * (len(days) > 1)}The error is least near floats and where "
        f"the ocean is quiet.{' Hatched cells borrow their parameters from around them.' * bool(borrowed.any())}"
    )
    yield frame.maps("anomaly", "A map with its error", caption, panels)


def members(frame: Frame, ensemble: Fields, maps: Fields) -> Iterator[Picture]:
    """As anomalies, since the mean field would hide how they differ."""
    days, times, grid = ensemble.product.axis("time"), maps.product.axis("time"), maps.product.grid
    day = days[own := len(days) // 2]
    if abs(times[index := int(np.abs(times - day).argmin())] - day) > 1e-3 or ensemble.product.grid != grid:
        return
    anomaly, units = maps.read("anomaly", time=index), maps.units("anomaly")
    mean, count = maps.read("", time=index) - anomaly, min(ensemble.product.data.sizes["member"], 3)
    drawn = [ensemble.read("", time=own, member=member) - mean for member in range(count)]
    if np.isfinite(drawn).any():
        scale = Scale.robust("balance", np.array(drawn), centred=True)
        panels = [Panel(f"Mapped anomaly on {to_times(day).astype('datetime64[D]')}", grid, anomaly, scale, units)]
        panels += [Panel(f"Member {n}", grid, values, scale, units) for n, values in enumerate(drawn, 1)]
        caption = (
            "Each member is an ocean that agrees with the floats. They are alike where floats were, and differ in "
            "the gaps, where the map itself fades to the mean. Their spread gives the regional series their errors."
        )
        yield frame.maps("members", "The map beside members of the ensemble", caption, panels)


def trends(frame: Frame, trends: Fields) -> Iterator[Picture]:
    grid, units = trends.product.grid, trends.units("trend") or "per decade"
    trend, width, significant = (trends.read(field) for field in ("trend", "trend_ci95", "significant"))
    if not np.isfinite(trend).any():
        return
    tested, scale = np.isfinite(significant), Scale.robust("balance", trend, centred=True)
    dotted, counted = significant == 1, f"in {(significant == 1).sum():,} of {tested.sum():,} cells"
    caption = f"Dots: the 95% interval excludes zero, as {counted}. "
    if "significant_fdr" in trends:
        dotted = trends.read("significant_fdr") == 1
        caption = (
            f"The 95% interval excludes zero {counted}, some of them by chance. Dots mark the {dotted.sum():,} that "
            "remain significant when the false discovery rate over the map is controlled. "
        )
    caption += "Hatched cells have no sound test. " * bool((np.isfinite(trend) & ~tested).any())
    caption += f"Mapping error is {'not ' * ('trend_mapping_se' not in trends)}part of these intervals."
    panels = [
        Panel("Trend of the mapped field", grid, trend, scale, units, ~tested, dotted),
        Panel("Half-width of its 95% interval", grid, width, Scale.robust("amp", width), units, ~tested),
    ]
    yield frame.maps("trend", "Trend in each cell", caption, panels)


def regional_series(frame: Frame, trends: Fields) -> Iterator[Picture]:
    if not np.isfinite(series := trends.read("regional_series")).any():
        return
    years, units = 1950 + trends.product.axis("time") / YEAR, trends.units("trend") or "per decade"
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
    yield frame.charts("series", "Regional series", caption, charts, 1, 250)
