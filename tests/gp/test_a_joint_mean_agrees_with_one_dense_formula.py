import numpy as np
import pytest
from plain import TRUTH, Window, differences, signal
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from argomle import InputError, gp

WAVES = gp.SineBasis(900, 20)
STANDING = [
    gp.Parameter(name, kind, name)
    for name, kind in [("standing", "variance"), ("north", "distance"), ("east", "distance")]
]
GROUPS = [
    gp.MeanGroup.given([0.7]),
    gp.MeanGroup.flat(3),
    gp.MeanGroup.shrunk(3, gp.Parameter("season", "variance", "season"), [1, 0.5, 2]),
    gp.MeanGroup.standing_field(WAVES, *STANDING),
]
VALUES = TRUTH | {"season": 0.6, "standing": 0.9, "north": 300.0, "east": 450.0}
PRIOR = gp.Prior({name: 1.3 * value for name, value in VALUES.items()}, dict.fromkeys(VALUES, 0.5))
WIDE = 1e6  # the variance that stands in for a flat prior
MODELS = [gp.Model(), gp.Model("matern32", "arma11"), gp.Model("two-scale", "known"), gp.Model("gaussian", "arma11")]
MODELS += [gp.Model(noise="ar1", time=False, fixed={"theta_lat": 130})]


def basis(x):
    north, east, angle = x[:, 0] / 500, x[:, 1] / 500, x[:, 2] / 58
    return np.column_stack(
        [north * east, north**0, north, east, np.cos(angle), np.sin(angle), 0 * north, WAVES.at(x[:, 0], x[:, 1])]
    )


class Joint(Window):
    """Shuffled, with a mean added, and floats that span years."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        random = np.random.default_rng(1)
        order = random.permutation(len(self.y))
        for name in ("x", "y", "blocks", "floats", "errors"):
            setattr(self, name, getattr(self, name)[order])
        self.floats %= max(7, len(order) // 25)
        self.mean = gp.MeanTerms(basis(self.x), GROUPS)
        self.variances = np.minimum(self.mean.variances(VALUES), WIDE)
        self.y += self.mean.basis @ (
            random.normal(size=27) * np.sqrt(np.where(self.variances < WIDE, self.variances, 4))
        )

    def joint(self, **options):
        return self.likelihood(mean=self.mean, **options)

    def by_year(self):
        back = np.argsort(np.concatenate(self.years()))
        return block_diag(*(self.covariance(VALUES, rows) for rows in self.years()))[back][:, back]

    def whole(self):
        return self.by_year() + self.mean.basis * self.variances @ self.mean.basis.T


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_value_gradient_and_information(model):
    window = Joint(model, size=37)
    likelihood = window.joint()
    z = likelihood.logarithms(VALUES)
    expected = -multivariate_normal.logpdf(window.y, cov=window.whole(), allow_singular=False) - 1.5 * np.log(WIDE)
    assert likelihood.value(z) == pytest.approx(expected, abs=1e-4)
    assert likelihood.gradient(z) == pytest.approx(differences(likelihood.value, z), abs=1e-6)

    def covariance(z):
        values = VALUES | dict(zip(likelihood.free, np.exp(z), strict=True))
        variances = np.nan_to_num(window.mean.variances(values), posinf=0)
        matrix = window.mean.basis * variances @ window.mean.basis.T
        for rows in window.years():
            matrix[np.ix_(rows, rows)] += window.covariance(values, rows)
        return matrix

    inverse = np.linalg.inv(window.whole())
    pushed = differences(covariance, z) @ (inverse @ window.y)
    assert likelihood.information(z) == pytest.approx(0.5 * pushed @ inverse @ pushed.T, rel=1e-4, abs=1e-4)


def test_the_standing_field_tends_to_a_matern():
    waves, x = gp.SineBasis(2500, 3000), np.random.default_rng(0).uniform(-400, 400, (12, 3)) * [1, 1, 0]
    mean = gp.MeanTerms(waves.at(x[:, 0], x[:, 1]), [gp.MeanGroup.standing_field(waves, *STANDING)])
    matern = signal(gp.Model("matern32"), {"phi": 0.9, "theta_lat": 300, "theta_lon": 450, "theta_t": 1}, x, x)
    assert mean.basis * mean.variances(VALUES) @ mean.basis.T == pytest.approx(matern, abs=0.004)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_predictions_and_the_mean(model):
    window, random = Joint(model, size=37), np.random.default_rng(2)
    posterior, inverse = gp.Posterior(window.joint(), VALUES), np.linalg.inv(window.whole())
    loaded = window.mean.basis * window.variances
    assert posterior.mean.coefficients == pytest.approx(loaded.T @ inverse @ window.y, abs=1e-3, rel=1e-4)
    v = np.linalg.solve(window.by_year(), window.mean.basis)
    assert posterior.mean.weighted_basis == pytest.approx(v, abs=1e-7)
    a = np.diag(1 / window.mean.variances(VALUES)) + window.mean.basis.T @ v
    assert posterior.mean.covariance == pytest.approx(np.linalg.inv(a), rel=1e-6, abs=1e-6)
    targets, years = random.uniform([-400, -400, 0], [400, 400, 365], (21, 3)), np.arange(21) % 4  # one has no data
    cross = signal(model, VALUES, targets, window.x) * (years[:, None] == window.blocks) + basis(targets) @ loaded.T
    prior = model.field_variance(VALUES) + basis(targets) ** 2 @ window.variances
    found = posterior.predict(targets, years, basis(targets))
    assert found.mean == pytest.approx(cross @ inverse @ window.y, abs=1e-4)
    explained = (cross.T * np.linalg.solve(window.whole(), cross.T)).sum(axis=0)
    assert found.error**2 == pytest.approx(prior - explained, abs=1e-4)


@pytest.mark.parametrize("model", MODELS[:3], ids=str)
def test_cross_validation_equals_really_leaving_out(model):
    window, rows = Joint(model, size=37), np.array([50, 3, 99, 4])
    posterior, whole = gp.Posterior(window.joint(), VALUES), window.whole()
    for groups, found in (
        (np.arange(111), posterior.leave_one_out(rows)),
        (window.floats, posterior.leave_group_out(rows, window.floats)),
    ):
        for row, mean, variance in zip(rows, found.mean, found.variance, strict=True):
            rest = groups != groups[row]
            weights = np.linalg.solve(whole[np.ix_(rest, rest)], whole[rest, row])
            assert mean == pytest.approx(weights @ window.y[rest], abs=1e-4)
            assert variance == pytest.approx(whole[row, row] - weights @ whole[rest, row], abs=1e-4)
    rest, out = window.floats != window.floats[50], [50]
    data = window.x[rest], window.y[rest], window.blocks[rest], model
    noise = {"floats": window.floats[rest], "errors": window.errors[rest]}
    without = gp.Posterior(gp.Likelihood(*data, **noise, mean=gp.MeanTerms(basis(window.x[rest]), GROUPS)), VALUES)
    unseen = without.unseen(window.x[out], window.blocks[out], basis(window.x[out]), window.errors[out])
    assert (unseen.mean[0], unseen.variance[0]) == pytest.approx((found.mean[0], found.variance[0]))


def test_a_flat_column_that_only_the_left_out_data_determine_gives_no_forecast():
    window = Window(size=30)
    only = np.column_stack([np.ones(90), window.floats == 2, np.arange(90) == 0])
    posterior = gp.Posterior(window.likelihood(mean=gp.MeanTerms(only, [gp.MeanGroup.flat(3)])), TRUTH)
    assert np.isnan(posterior.leave_one_out([0, 25]).mean).tolist() == [True, False]
    assert np.isnan(posterior.leave_group_out([25, 45], window.floats).variance).tolist() == [True, False]


def test_flat_columns_that_add_nothing_do_no_harm():
    window = Window(size=30)
    line = np.column_stack([np.ones(90), window.x[:, 0]])
    padded = np.column_stack([0 * window.y, line[:, 0], 3 * line[:, 0], line[:, 1], line @ [2, 5]])
    a, b = (window.likelihood(mean=gp.MeanTerms(m, [gp.MeanGroup.flat(m.shape[1])])) for m in (line, padded))
    z = a.logarithms(TRUTH)
    assert b.mean.dropped.tolist() == [True, False, True, False, True]
    assert b.value(z) == pytest.approx(a.value(z))
    assert padded @ b.mean_posterior(z).coefficients == pytest.approx(line @ a.mean_posterior(z).coefficients)


def test_vecchia_has_its_own_gradient_and_stays_near_the_exact_answers():
    window = Joint(gp.Model(noise="arma11"), size=1100, years=1)
    exact, near = window.joint(prior=PRIOR), window.joint(prior=PRIOR, vecchia_above=300)
    z, rows = exact.logarithms(VALUES), np.arange(0, 1100, 50)
    way = np.random.default_rng(0).normal(size=len(z))
    assert near.gradient(z) @ way == pytest.approx(
        differences(lambda t: near.value(z + t * way), np.zeros(1))[0], rel=1e-5
    )
    assert 0 < abs(near.value(z) - exact.value(z)) < 15
    a, b = gp.Posterior(exact, VALUES), gp.Posterior(near, VALUES)
    targets = window.x[rows] + 20
    for ask in (
        lambda posterior: posterior.leave_one_out(rows),
        lambda posterior: posterior.leave_group_out(rows, window.floats),
        lambda posterior: posterior.unseen(targets, 0 * rows, basis(targets)),
    ):
        ours, theirs = ask(b), ask(a)
        assert np.sqrt(np.mean((ours.mean - theirs.mean) ** 2 / theirs.variance)) < 0.2
        assert ours.variance == pytest.approx(theirs.variance, rel=0.1)


def test_a_fit_with_a_prior_finds_the_posterior_mode_in_any_units():
    window = Joint(gp.Model(noise="arma11"), size=30, years=8)
    likelihood = window.joint(prior=PRIOR)
    fit = gp.fit(likelihood)
    z = likelihood.logarithms(fit.parameters)
    other = gp.fit(likelihood, method="l-bfgs-b", tolerance=1e-5)
    assert (fit.status, fit.n_eval < 15) == (gp.Status.OK, True)
    assert likelihood.value(z) < likelihood.value(likelihood.logarithms(other.parameters)) + 0.005
    alone = window.joint()
    assert fit.nll == pytest.approx(alone.value(z))
    assert fit.gradient == pytest.approx(alone.gradient(z), abs=1e-8)
    assert fit.information == pytest.approx(alone.information(z), abs=1e-8)
    assert fit.prior_share["phi"] < 0.5 < fit.prior_share["east"] <= 1
    assert gp.fit(alone).nll <= fit.nll

    powers = {p.name: {"variance": 2, "deviation": 1}.get(p.kind, 0) for p in likelihood.parameters}
    scaled = gp.Prior({name: PRIOR.centre[name] * 1e9 ** powers.get(name, 0) for name in VALUES}, PRIOR.sd)
    window.y = (window.y + 300) * 1e9
    window.mean = gp.MeanTerms(window.mean.basis, [gp.MeanGroup.given([0.7e18]), *GROUPS[1:]])
    large = gp.fit(window.joint(prior=scaled))
    assert {name: value / 1e9 ** powers[name] for name, value in large.parameters.items()} == pytest.approx(
        fit.parameters
    )


def test_with_fewer_observations_than_flat_columns_the_fit_is_the_prior():
    x = Window().x[:2]
    mean = gp.MeanTerms(basis(x), GROUPS, fixed={"east": 400})
    fit = gp.fit(gp.Likelihood(x, [3.0, 4.0], mean=mean, prior=PRIOR))
    assert fit.parameters == pytest.approx({name: PRIOR.centre[name] for name in fit.free} | {"east": 400})
    assert [fit.prior_share[name] for name in fit.free] == pytest.approx([1] * 8)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda w: w.joint(model=gp.Model(noise="cauchy")), "together with a mean"),
        (lambda w: gp.fit(w.joint(), method="trust-exact"), "use bfgs"),
        (lambda w: w.joint(prior=gp.Prior({"phi": 1}, {"phi": 1})), "lacks theta_lat"),
        (lambda w: gp.Prior({"phi": 0}, {"phi": 1}), "positive"),
        (lambda w: gp.MeanTerms(w.mean.basis, GROUPS[:2]), "cover 4 columns"),
        (lambda w: w.likelihood(mean=gp.MeanTerms(w.mean.basis[1:], GROUPS)), "119 rows"),
        (lambda w: gp.Posterior(w.likelihood(), VALUES), "no mean"),
    ],
)
def test_what_cannot_work_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make(Joint())
