"""An oceanographer's pictures: a section, a T–S diagram, depth against time, currents and transports."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from argomle.config.derive import Derive, Line
from argomle.errors import InputError
from argomle.field.calendar import YEAR
from argomle.products.report.atlas import Panel, View
from argomle.products.report.canvas import GREY, Scale
from argomle.products.report.charts import TIME, Chart, Curve, Slice, draw_charts
from argomle.products.report.parts import Picture, latitude, longitude, number, place
from argomle.products.report.reading import Product
from argomle.products.report.slices import Along, Samples, draw_currents, draw_slices, draw_ts
from argomle.products.report.volume import Volume
from argomle.seawater.derivation import Derivation
from argomle.seawater.pair import Pair
from argomle.seawater.patch import EQUATORIAL_BAND, Patch
from argomle.seawater.sections import SIGN, Stations

MOST_SECTIONS = 6
_COLOURS = {"psal": "haline", "sa": "haline", "sigma0": "dense", "n2": "matter", "u": "balance", "v": "balance"}
_MOST_COLUMNS = 500  # of the map, and of the floats, in a T–S diagram
_SAME_SEASON = 45.0  # days
_FEWEST_PROFILES = 30
_Z95 = 1.96


def _slices(volume: Volume, title: str, values: np.ndarray, error: np.ndarray | None, signed: bool) -> list[Slice]:
    colours = "balance" if signed else _COLOURS.get(volume.name, "thermal")
    slices = [Slice(title, values, Scale.robust(colours, values, centred=colours == "balance"), volume.units())]
    if error is not None:
        slices.append(Slice("Its standard error", error, Scale.robust("amp", error, log=True), volume.units("error")))
    return slices


def longest_meridian(volume: Volume, time: int) -> Line:
    """The line of longitude with the most values, from its first mapped cell to its last; in one row, that row."""
    grid = volume.product.grid
    depth = volume.depth_in_levels(time)
    if grid.n_lat == 1:
        return Line(lat=[grid.lat[0]], lon=np.linspace(grid.lon[0], grid.lon[-1], 4).tolist())
    totals = depth.sum(axis=0)
    best = np.flatnonzero(totals == totals.max())
    column = best[len(best) // 2]
    rows = np.flatnonzero(depth[:, column])
    ends = rows[[0, -1]] if len(rows) > 1 else [0, -1]
    return Line(lat=grid.lat[ends].tolist(), lon=[grid.lon[column]])


def section(volume: Volume, line: Line, time: int) -> Iterator[Picture]:
    """The cells that the line passes through, as they are."""
    grid = volume.product.grid
    stations = Stations.along(line, grid.step / 4)
    rows, columns, inside = grid.locate(stations.lat, stations.lon)
    if not inside.any():
        raise InputError(f"the section is outside the grid ({grid}). Give its lat and lon within that.")
    cells = np.where(inside, rows * grid.n_lon + columns, -1)
    crossing = np.r_[0, np.cumsum(np.diff(cells) != 0)]  # counts the cells along the way
    first = np.unique(crossing, return_index=True)[1]
    first = first[np.flatnonzero(inside[first])[0] : np.flatnonzero(inside[first])[-1] + 1]
    rows, columns, inside = rows[first], columns[first], inside[first]

    def read(field: str) -> np.ndarray:
        south, west = rows.min(), columns.min()
        box = volume.read(field, time=time, lat=slice(south, rows.max() + 1), lon=slice(west, columns.max() + 1))
        return np.where(inside, box[:, rows - south, columns - west], np.nan)

    if np.ptp(stations.lon) == 0 and (np.diff(rows) * np.diff(rows)[:1] > 0).all():
        along = Along("lat", grid.lat[rows])
        where = f"along {longitude(grid.lon[columns[0]])}"
    elif np.ptp(stations.lat) == 0 and inside.all() and abs(np.sign(np.diff(stations.lon)).mean()) == 1:
        along = Along("lon", np.unwrap(grid.lon[columns], period=360))
        where = f"along {latitude(grid.lat[rows[0]])}"
    else:
        along = Along("km", (np.bincount(crossing, stations.km) / np.bincount(crossing))[crossing[first]])
        where = f"from {place(*line.corners[0])} to {place(*line.corners[-1])}"
    values = read("")
    if np.isfinite(values).any():
        error = read("error") if volume.has("error") else None
        slices = _slices(volume, f"Section {where} on {volume.date(time)}", values, error, signed=False)
        caption = "The cells that the line passes through. Pressure is stretched near the surface. Grey has no value."
        draw = partial(draw_slices, volume.label, along, volume.pres, slices, contoured=True)
        yield Picture(f"{volume.name}-section", f"A section of {volume.name}", caption, draw)


def central_cell(volume: Volume) -> tuple[int, int]:
    """Of the cells that are mapped deepest, the one nearest to their middle."""
    depth = volume.depth_in_levels(volume.middle_time())
    cells = np.argwhere(depth == depth.max())
    row, column = cells[np.linalg.norm(cells - cells.mean(axis=0), axis=1).argmin()]
    return int(row), int(column)


def depth_time(volume: Volume, row: int, column: int, anomaly: bool) -> Iterator[Picture]:
    grid = volume.product.grid
    order = np.argsort(volume.days)

    def read(field: str) -> np.ndarray:
        return volume.read(field, lat=row, lon=column)[order].T

    is_stored = anomaly and volume.has("anomaly")
    values = read("anomaly" if is_stored else "")
    if not np.isfinite(values).any():
        return
    what = "Anomaly from the mean field" if is_stored else "Maps"
    if anomaly and not is_stored:
        what = "Departure from each level's mean over these times"
        values = values - np.ma.masked_invalid(values).mean(axis=1, keepdims=True).filled(np.nan)
    title = f"{what} at {place(grid.lat[row], grid.lon[column])}"
    slices = _slices(volume, title, values, read("error") if volume.has("error") else None, signed=anomaly)
    along = Along("time", 1950 + volume.days[order] / YEAR)
    draw = partial(draw_slices, volume.label, along, volume.pres, slices, contoured=not anomaly)
    caption = "One cell through the record. The error falls when a float is near."
    yield Picture(f"{volume.name}-depth-time", f"Depth against time: {volume.name}", caption, draw)


def _evenly(indices: np.ndarray) -> np.ndarray:
    return indices[np.unique(np.linspace(0, len(indices) - 1, min(len(indices), _MOST_COLUMNS)).astype(int))]


def _samples(pair: Pair, values: Sequence[np.ndarray], pres: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> Samples:
    """From the pair's values as (level, column). They are shuffled, so that no level hides the others."""
    temperature, salinity = values
    sa = pair.salinity_scale(pres[:, None], lat, lon).absolute(salinity)
    ct = pair.conservative(temperature, sa, pres[:, None])
    level, column = np.random.default_rng(0).permutation(np.argwhere(np.isfinite(sa + ct))).T
    return Samples(sa[level, column], ct[level, column], pres[level])


def _floats_near(observations: Product, volume: Volume, time: int) -> tuple[Samples, str] | None:
    """Those in the grid and in the map's season or, if these are few, at any time; and words for which."""
    volumes = {str(name) for name, array in observations.data.items() if set(array.dims) == {"profile", "pres"}}
    pair = Pair.among(volumes)
    if pair is None:
        return None
    lat = observations.axis("lat")
    lon = observations.axis("lon")
    inside = volume.product.grid.locate(lat, lon)[2]
    in_season = inside & (np.abs(observations.axis("time") - volume.days[time]) <= _SAME_SEASON)
    is_seasonal = in_season.sum() >= _FEWEST_PROFILES
    chosen = _evenly(np.flatnonzero(in_season if is_seasonal else inside))
    pres = observations.axis("pres")
    values = [  # a level at a time, as they are stored
        np.array([observations.data[name].isel(pres=level).values[chosen] for level in range(len(pres))], float)
        for name in pair
    ]
    samples = _samples(pair, values, pres, lat[chosen], lon[chosen])
    when = f"within {_SAME_SEASON:g} days of it" if is_seasonal else "from the whole record"
    return (samples, f"{len(chosen)} profiles {when}") if len(samples.sa) else None


def ts_diagram(volumes: Mapping[str, Volume], pair: Pair, observations: Product | None, time: int) -> Iterator[Picture]:
    volume = volumes[pair.temperature]
    fields = [volumes[name].read(time=time).reshape(len(volume.pres), -1) for name in pair]
    cells = _evenly(np.flatnonzero(np.isfinite(fields[0] + fields[1]).any(axis=0)))
    if not len(cells):
        return
    lat, lon = (centres.ravel()[cells] for centres in volume.product.grid.centres())
    mapped = _samples(pair, [field[:, cells] for field in fields], volume.pres, lat, lon)
    titles = [f"{len(cells)} columns of the map on {volume.date(time)}"]
    floats = None
    if observations and (near := _floats_near(observations, volume, time)):
        floats, which = near
        titles = [f"{titles[0]}, over the floats in grey", f"The floats: {which}"]
    caption = "A sound map lies within the floats' cloud, and is narrower: it makes no water that they did not find."
    draw = partial(draw_ts, "Temperature against salinity", mapped, floats, titles)
    yield Picture("ts-diagram", "T–S diagram", caption, draw)


class Flow(NamedTuple):
    """At one level and time, each as (lat, lon)."""

    height: np.ndarray
    u: np.ndarray
    v: np.ndarray
    reference: float | None
    error: np.ndarray | None  # the length of the velocity's error


def stored_flow(volumes: Mapping[str, Volume], level: int, time: int) -> Flow:
    height, u, v = (volumes[name].read(time=time, level=level) for name in ("dynamic_height", "u", "v"))
    errors = [volumes[name].read("error", time=time, level=level) for name in ("u", "v") if volumes[name].has("error")]
    reference = volumes["u"].product.data["u"].attrs.get("reference_pres")
    return Flow(height, u, v, reference, np.hypot(*errors) if len(errors) == 2 else None)


def computed_flow(volumes: Mapping[str, Volume], pair: Pair, level: int, time: int, reference: float | None) -> Flow:
    """From maps of temperature and salinity. It has no error, which needs the members."""
    volume = volumes[pair.temperature]
    grid = volume.product.grid
    settings = Derive(variables=["dynamic_height", "u", "v"], reference_pres=reference)
    derivation = Derivation.of(settings, pair, volume.pres.tolist(), grid)
    patch = Patch(grid, grid.whole)
    water = derivation.water(patch, {name: patch.cut(volumes[name].read(time=time)) for name in pair})
    height, u, v = (field[level] for field in derivation.fields(water).values())
    return Flow(height, u, v, derivation.column.reference_pres, None)


def currents(volume: Volume, flow: Flow, level: int, time: int, view: View | None = None) -> Iterator[Picture]:
    """`volume` gives the grid, the levels and the times."""
    if not np.isfinite(flow.u + flow.v).any():
        return
    grid = volume.product.grid
    view = view or View.of(grid, np.isfinite(flow.height), land_on_top=False)
    title = f"Over dynamic height, on {volume.date(time)}"
    panels = [Panel(title, grid, flow.height, Scale.robust("light", flow.height), "m² s⁻²")]
    if flow.error is not None:
        error = 100 * flow.error
        panels.append(
            Panel("Standard error of the velocity", grid, error, Scale.robust("amp", error, log=True), "cm s⁻¹")
        )
    heading = f"Geostrophic currents at {volume.pres[level]:g} dbar"
    if flow.reference is not None:
        heading += f", relative to {flow.reference:g} dbar"
    caption = (
        "The flow keeps high dynamic height on its right in the north, and on its left in the south. There are no "
        f"arrows within {EQUATORIAL_BAND:g}° of the equator, nor beside a cell without a value."
    )
    yield Picture("currents", "Currents", caption, partial(draw_currents, heading, view, panels, flow.u, flow.v))


def section_names(derived: Product) -> list[str]:
    return [str(name) for name in np.atleast_1d(derived.data["section"].values)] if "transport" in derived.data else []


def transports(derived: Product, names: Sequence[str]) -> Iterator[Picture]:
    years = 1950 + derived.axis("time") / YEAR
    charts = []
    for name in names:
        index = {"section": section_names(derived).index(name)}
        values = np.ravel(derived.data["transport"].isel(index, missing_dims="ignore").values)
        if not np.isfinite(values).any():
            continue
        band = None
        if "transport_error" in derived.data:
            error = np.ravel(derived.data["transport_error"].isel(index, missing_dims="ignore").values)
            band = values + _Z95 * np.array([[-1], [1]]) * error
        curves = [Curve(years, values, style="joined", band=band)]
        if band is not None and len(years) == 1:
            curves.append(Curve([years[0]] * 2, band[:, 0], colour=GREY, style="thin"))
        title = f"{name}: mean {number(np.nanmean(values))} Sv" + ", with each map's 95% band" * (band is not None)
        charts.append(Chart(title, TIME, "transport (Sv)", curves))
    if charts:
        heading = "Geostrophic transport, positive to the left of the line"
        reference = derived.data["transport"].attrs.get("reference_pres")
        heading += "" if reference is None else f", relative to {reference:g} dbar"
        caption = f"It is {SIGN}. The band is the mapping error; the flow at the reference is not known."
        yield Picture("transport", "Transports", caption, partial(draw_charts, heading, charts, 1, 250))


def for_report(products: Mapping[str, Product], view: View, lines: Mapping[str, Line]) -> Iterator[Picture]:
    """Whatever the maps and the derived quantities allow. A section follows the first of `lines`, if there is one."""
    mapped = Volume.all_in(products["maps"]) if "maps" in products else {}
    mapped = {name: volume for name, volume in mapped.items() if len(volume.pres) > 1}
    derived = Volume.all_in(products["derived"]) if "derived" in products else {}
    pair = Pair.among(mapped)
    shown = [mapped[name] for name in pair or list(mapped)[:2]]
    if shown:
        time = shown[0].middle_time()
        grid = shown[0].product.grid
        if len(shown[0].pres) > 3 and max(grid.shape) > 1:
            on_grid = [line for line in lines.values() if grid.locate(*np.transpose(line.corners))[2].any()]
            line = on_grid[0] if on_grid else longest_meridian(shown[0], time)
            for volume in shown:
                yield from section(volume, line, time)
        if len(shown[0].pres) > 3 and len(shown[0].days) > 2:
            yield from depth_time(shown[0], *central_cell(shown[0]), anomaly=True)
        if pair:
            yield from ts_diagram(mapped, pair, products.get("observations"), time)
    if {"dynamic_height", "u", "v"} <= derived.keys():
        time = derived["u"].middle_time()
        yield from currents(derived["u"], stored_flow(derived, 0, time), 0, time, view)
    elif pair and len(shown[0].pres) > 3:
        yield from currents(shown[0], computed_flow(mapped, pair, 0, time, None), 0, time, view)
    if "derived" in products:
        yield from transports(products["derived"], section_names(products["derived"])[:MOST_SECTIONS])
