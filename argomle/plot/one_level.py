"""The figures of one variable at one level, and all of a report's figures by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from argomle.errors import InputError
from argomle.plot.docstrings import documented
from argomle.products.report import inputs, of_fits, of_integrals, of_maps, of_means, skill
from argomle.products.report.choosing import (
    Figures,
    choose_level,
    choose_region,
    choose_time,
    choose_variable,
    chosen,
    missing,
    opened,
    shown,
)
from argomle.products.report.contents import Contents
from argomle.products.report.parts import Picture
from argomle.products.report.subject import Subject


@documented
def profiles(observations: Any) -> Figure:
    """Map the number of profiles in each cell.

    Parameters
    ----------
    observations : Dataset or folder
        What `argomle.read_profiles` or `argomle.ingest` returns, on (profile, pres).

    Examples
    --------
    {table}
    >>> figure = argomle.plot.profiles(argomle.read_profiles(table, levels=[300]))
    >>> figure.savefig("profiles.png")
    """
    with opened([observations]) as sources:
        if "observations" not in sources.products:
            raise missing(sources, "observations")
        subject = Subject(sources)
        return shown(inputs.sampling(sources.products["observations"], subject.grid, subject.view))


@documented
def parameters(
    climatology: Any, variable: str | None = None, level: Any = None, *, names: str | Sequence[str] | None = None
) -> Figure:
    """Map the fitted covariance parameters, in their own units. Cells where one is undetermined are hatched.

    Parameters
    ----------
    climatology : Dataset or folder
        What `Mapper.climatology` or `argomle.run` gives, on (pres, lat, lon).
    {which}
    names : str or list
        By default, all but the mean's. A single one is drawn beside the standard error of its logarithm.

    Examples
    --------
    {fitted}
    >>> figure = argomle.plot.parameters(mapper.climatology, names=["phi", "theta_t"])
    >>> figure.axes[0].get_title("left")
    'Signal variance, phi'
    """
    with chosen(climatology, "climatology", variable, level) as (frame, fit):
        asked = [names] if isinstance(names, str) else list(names or fit.anomaly_parameters)
        if unknown := [name for name in asked if name not in fit.parameters]:
            raise InputError(f"there is no parameter {unknown[0]!r}. Choose from {', '.join(fit.parameters)}.")
        picture = of_fits.overview(frame, fit, asked) if len(asked) > 1 else of_fits.parameter(frame, fit, asked[0])
        return shown([picture] if fit.fitted.any() else [], "no cell was fitted. `argomle.plot.status` shows why")


@documented
def status(climatology: Any, variable: str | None = None, level: Any = None) -> Figure:
    """Map the number of observations in each cell's window, how far that grew, and the verdict on the fit.

    Parameters
    ----------
    climatology : Dataset or folder
        What `Mapper.climatology` or `argomle.run` gives, on (pres, lat, lon).
    {which}

    Examples
    --------
    {fitted}
    >>> figure = argomle.plot.status(mapper.climatology)
    """
    with chosen(climatology, "climatology", variable, level) as (frame, fit):
        return shown([of_fits.support(frame, fit)])


@documented
def mean(climatology: Any, variable: str | None = None, level: Any = None) -> Figure:
    """Map the mean field in the middle of the record, and its trend per decade, with any standard errors.

    Parameters
    ----------
    climatology : Dataset or folder
        What `Mapper.climatology` or `argomle.run` gives, on (pres, lat, lon).
    {which}

    Examples
    --------
    {fitted}
    >>> figure = argomle.plot.mean(mapper.climatology, "temp", level=300)
    """
    with chosen(climatology, "climatology", variable, level) as (frame, fit):
        return shown(of_means.mean(frame, fit), "no cell has a mean. Check mean.method")


@documented
def map(
    maps: Any, variable: str | None = None, level: Any = None, *, time: Any = None, anomaly: bool = False
) -> Figure:
    """Draw one map beside its standard error, in the variable's units.

    Parameters
    ----------
    maps : Dataset or folder
        What `Mapper.map` or `argomle.map` returns, on (time, pres, lat, lon).
    {which}
    time : a date, or a month such as "2016-02"
        The nearest map in that month is drawn. By default, the middle one.
    anomaly : bool
        Draw the departure from the mean field, in place of the whole field.

    Examples
    --------
    {fitted}
    >>> figure = argomle.plot.map(mapper.map(["2016-02", "2016-08"]), time="2016-02")
    >>> figure.axes[0].get_title("left")
    'Map on 2016-02-15'
    """
    with chosen(maps, "maps", variable, level) as (frame, fields):
        index = None if time is None else choose_time(fields.product.axis("time"), time)
        return shown(of_maps.one_map(frame, fields, index, anomaly), "that map has no value in any cell")


@documented
def validation(scores: Any, variable: str | None = None, level: Any = None) -> Figure:
    """Chart each model's RMSE, and how often its 68% and 95% intervals hold what was left out, fairest test first.

    Parameters
    ----------
    scores : DataFrame or folder
        What `Mapper.validate` or `argomle.validate` returns: a row for each level, scheme and model.
    {which}

    Examples
    --------
    {fitted}
    >>> figure = argomle.plot.validation(mapper.validate(folds=2))
    """
    with opened([scores]) as sources:
        if not sources.rows:
            raise missing(sources, "validation")
        subject = Subject(sources)
        variable = choose_variable([name for name in subject.variables if subject.scores(name)], variable)
        rows = subject.scores(variable)
        level = choose_level(list(dict.fromkeys(skill.level_of(row) for row in rows)), level)
        rows = [row for row in rows if skill.level_of(row) == level]
        return shown([skill.scores_picture(*subject.titles(variable, level), subject.units_of_errors(variable), rows)])


@documented
def trends(trends: Any, variable: str | None = None, level: Any = None) -> Figure:
    """Map each cell's trend per decade and the half-width of its 95% interval. Significant trends are dotted.

    Parameters
    ----------
    trends : Dataset or folder
        What `argomle.trends` returns, on (pres, lat, lon).
    {which}

    Examples
    --------
    {table}
    >>> config = {"input": {"paths": [], "levels": [300]}, "grid": {"step": 3}, "output": "out"}
    >>> results = argomle.run(config, data=table), argomle.map(config), argomle.trends(config)
    >>> figure = argomle.plot.trends("out")
    """
    with chosen(trends, "trends", variable, level) as (frame, fields):
        return shown(of_maps.trends(frame, fields), "no cell has a trend")


@documented
def series(source: Any, variable: str | None = None, level: Any = None, *, region: str | None = None) -> Figure:
    """Chart regional series through time, with their 95% bands and trends. Heat content is in ZJ and W m⁻².

    Parameters
    ----------
    source : Dataset or folder
        What `integrate` returns, on (region, time, pres). What `trends` returns gives the whole region, with no band.
    variable : str
        By default, the first.
    level : float or (top, bottom)
        A pressure or a layer, in dbar. By default the sum of the layers if there is one, or else the shallowest.
    region : str
        By default, the first six.

    Examples
    --------
    {fitted}
    >>> integrals = mapper.integrate({"north": {"lat": [21, 24]}}, members=10)
    >>> figure = argomle.plot.series(integrals, region="north")
    """
    with chosen(source, "integrals", variable, level, otherwise="trends") as (frame, fields):
        if "regional_series" in fields:
            choose_region(["all"], region)
            return shown(of_maps.regional_series(frame, fields), "the region has no series")
        which, summed = choose_region(of_integrals.regions(fields), region), level is None and "sum_mean" in fields
        frame = replace(frame, label=frame.label.rpartition(" over ")[0]) if summed else frame
        return shown(of_integrals.series(frame, fields, summed, which), "no cell of the region is mapped")


@documented
def figures(*results: Any) -> Mapping[str, Figure]:
    """All the figures that a report of these results would have, by their names there. Each is drawn when asked for.

    Parameters
    ----------
    *results : an output folder, or any Datasets and scores of one run
        `correlation` needs the folder, `calibration` needs validation.nc, and `members` an ensemble and its maps.

    Examples
    --------
    {fitted}
    >>> figures = argomle.plot.figures(mapper.climatology, mapper.map("2016-02"))
    >>> list(figures)[:3]
    ['temp-300-overview', 'temp-300-phi', 'temp-300-theta_lat']
    >>> figures["temp-300-shape"].savefig("anisotropy.pdf")
    """
    from argomle.stages.report import correlations_in

    with opened(results) as sources:
        sections = Contents(sources, correlations_in(sources), in_full=True).sections()
    return Figures(part for section in sections for part in section.parts if isinstance(part, Picture))
