"""What the nodes say of the mean and the errors at the cells of a grid."""

from collections.abc import Sequence

import numpy as np

from argomle.field import calendar, seasons
from argomle.field.seaways import Seaways
from argomle.field.sphere import project, unit_vectors
from argomle.model.cellwise import EVERY_MONTH
from argomle.pooled.blending import Fit, Say, normalised, says
from argomle.pooled.fitted import side_shares
from argomle.pooled.mean import TREND

_AS_THEY_ARE = ("n_obs", "n_years", "score", "scale_doubt")


def _of_sheet(fit: Fit, say: Say, channels: np.ndarray, offsets: np.ndarray, epoch: float) -> dict[str, np.ndarray]:
    """Each is (…, channel, place), and NaN where the node cannot say. The mean is that at the time `epoch`."""
    settings = fit.settings
    node = say.node
    columns = node.columns(channels[0])
    count = offsets.shape[1]
    fields = {name: getattr(node, name)[channels, None] * np.ones(count) for name in _AS_THEY_ARE}
    fields["radius_km"] = np.full((len(channels), count), node.radius_km)
    deviation = (side_shares(settings) * node.deviation).sum(axis=1)
    fields["deviation"] = deviation[channels, None] * np.ones(count)
    if not settings.has_mean:
        return fields

    def stated(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and the error of each of (…, place, column) combinations of the coefficients."""
        value = np.moveaxis(rows @ node.mean_coefficients(settings, channels), -1, -2)
        error = np.zeros(value.shape)
        for band in settings.bands_of(channels):
            mean = node.in_band(settings, band)
            size = np.linalg.norm(rows @ mean.root, axis=-1)
            error[..., band.columns, :] += (band.shares * mean.deviation)[:, None] * size[..., None, :]
        return value, error

    usual = np.tile(columns.usual_covariates, (count, 1))
    days = (epoch // calendar.YEAR + seasons.MID_MONTHS) * calendar.YEAR
    monthly = np.array([columns.at(settings, np.vstack([offsets, np.full(count, day)]), usual) for day in days])
    steady = columns.at(settings, np.vstack([offsets, np.full(count, epoch)]), usual, seasonal=False)
    monthly[..., TREND] = steady[:, TREND]
    covered = node.covers(channels[0], np.arange(12))
    annual = steady if node.months[channels[0]] == EVERY_MONTH else monthly[covered].mean(axis=0)
    centre = node.centre[channels, None]
    mean, fields["mean_se"] = stated(annual)
    fields["mean"] = mean + centre
    mean, error = stated(monthly)
    fields["monthly_mean"] = np.where(covered[:, None, None], mean + centre, np.nan)
    fields["monthly_mean_se"] = np.where(covered[:, None, None], error, np.nan)
    unit = np.eye(steady.shape[1])[:, None].repeat(count, axis=1)
    fields["trend"], fields["trend_se"] = stated(unit[TREND] * (1 if columns.has_trend else np.nan))
    if settings.n_covariates:
        scales = np.where(columns.covariate_scales > 0, columns.covariate_scales, np.nan)
        fields["coefficient"], fields["coefficient_se"] = stated(
            unit[columns.covariate_columns] * scales[:, None, None]
        )
    return fields


def summarise(
    fit: Fit, seas: Sequence[Seaways], lat: np.ndarray, lon: np.ndarray, epoch: float
) -> dict[str, np.ndarray]:
    """Each is (…, channel, place). Without a node, it is empty."""
    totals: dict[str, np.ndarray] = {}
    weights: dict[str, np.ndarray] = {}
    for say in says(fit, seas, lat, lon):
        offsets = np.array(project(unit_vectors(lat[say.places], lon[say.places]), say.node.lat, say.node.lon))
        for channels in say.node.sheets():
            place = ..., channels[:, None], say.places
            for name, values in _of_sheet(fit, say, channels, offsets, epoch).items():
                if name not in totals:
                    totals[name], weights[name] = np.zeros((2, *values.shape[:-2], fit.settings.n_channels, len(lat)))
                known = np.isfinite(values)
                totals[name][place] += np.where(known, values, 0) * say.weights[channels]
                weights[name][place] += known * say.weights[channels]
    return {name: normalised(total, weights[name]) for name, total in totals.items()}
