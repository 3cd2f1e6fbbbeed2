import numpy as np
import pytest
from examples import assert_unbiased, filter_logliks
from filterpy.kalman import KalmanFilter
from scipy import optimize, signal, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import pomp_models as pm
import sbi_meta as sbi

Y = np.array([[0.5, 1.0], [np.nan, 0.2], [np.nan, np.nan], [-0.3, np.nan], [0.1, 0.4]])


def test_filterpy_gives_the_kalman_pieces_with_missing_values():
    def build(theta):
        kf = KalmanFilter(2, 2)
        kf.F, kf.H, kf.P = np.array([[-0.3, theta], [theta, -0.3]]), np.eye(2), np.zeros((2, 2))
        return kf

    exact = pm.kalman(pm.linear_gaussian(Y), {"theta": 0.4}).cond_loglik
    np.testing.assert_allclose(pm.from_filterpy(build, Y)({"theta": 0.4}), exact, rtol=1e-10)


def test_statsmodels_gives_an_autoregressions_closed_form():
    y = np.random.default_rng(1).normal(size=30)
    f = pm.from_statsmodels(SARIMAX(y, order=(1, 0, 0)), defaults={"sigma2": 2.0})
    first = stats.norm.logpdf(y[0], 0, np.sqrt(2 / 0.75))
    exact = np.r_[first, stats.norm.logpdf(y[1:], 0.5 * y[:-1], np.sqrt(2))]

    s = sbi.simulate_loglik(f, {"ar.L1": [0.5], "sigma2": [2.0]}, workers=1)

    np.testing.assert_allclose(s.ll[:, 0], exact, rtol=1e-10)
    assert s.labels == ("ar.L1", "log(sigma2)")
    with pytest.raises(pm.ModelError, match="stationary"):
        f({"ar.L1": 1.5})
    with pytest.raises(ValueError, match=r"did you mean 'ar\.L1'"):
        f({"ar1": 0.5})


def test_filterpys_other_filters_are_refused_by_name():
    from filterpy import kalman

    for kind in (kalman.ExtendedKalmanFilter, kalman.InformationFilter, kalman.FixedLagSmoother):
        with pytest.raises(TypeError, match=f"returned a {kind.__name__}, and only"):
            pm.from_filterpy(lambda kind=kind: kind(2, 2), Y)({})


def with_gaps():
    noise = np.random.default_rng(1).normal(size=400)
    return signal.lfilter([1], [1, -1.1, 0, 0.3], noise)


@pytest.mark.parametrize(
    ("orders", "lags"),
    [
        ({"order": ([1, 3], 0, 0)}, (1, 3)),
        ({"order": ([1, 3], 1, 0), "hamilton_representation": False}, (1, 3)),
        ({"order": (0, 0, 0), "seasonal_order": ([1, 3], 0, 0, 2)}, (2, 6)),
    ],
)
def test_an_autoregression_with_gaps_has_a_likelihood_just_where_it_is_stationary(orders, lags):
    model = SARIMAX(with_gaps()[:40], **orders)
    f = pm.from_statsmodels(model, defaults={"sigma2": 1.0})
    for point in np.random.default_rng(1).uniform(-1.6, 1.6, (60, 2)):
        polynomial = np.r_[1, np.zeros(lags[1])]
        polynomial[list(lags)] = -point
        params = dict(zip(model.param_names, point, strict=False))
        if np.abs(np.roots(polynomial)).max() < 1:
            assert f(params).sum() == pytest.approx(model.loglike([*point, 1.0]))
        else:
            with pytest.raises(pm.ModelError, match="stationary"):
                f(params)


def test_a_moving_average_with_gaps_may_be_any_that_is_invertible():
    f = pm.from_statsmodels(SARIMAX(with_gaps()[:40], order=(0, 0, [1, 3])))
    assert f({"ma.L1": 1.1, "ma.L3": -0.3}).sum() < 0
    with pytest.raises(pm.ModelError, match="no likelihood"):
        f({"ma.L1": 2.5, "ma.L3": 0.0})


@pytest.mark.filterwarnings("ignore")
def test_infer_finds_the_maximum_of_an_autoregression_with_gaps():
    model = SARIMAX(with_gaps(), order=([1, 3], 0, 0))
    best = optimize.minimize(lambda x: -model.loglike(x), [1.1, -0.3, 1], method="Nelder-Mead")
    start = {"ar.L1": 0.5, "ar.L3": 0.1, "sigma2": 1.0}
    fit = sbi.infer(pm.from_statsmodels(model), start, rng=1, workers=1)
    for name, value in zip(model.param_names, best.x, strict=True):
        assert abs(fit.params[name] - value) < 0.1 * np.ptp(fit.interval(name))


def particles_model():
    ssm = pytest.importorskip("particles.state_space_models")
    from particles.distributions import Normal

    class Autoregression(ssm.StateSpaceModel):
        default_params = {"phi": 0.0, "noise": 1.0}  # noqa: RUF012

        def PX0(self):
            return Normal()

        def PX(self, t, xp):
            return Normal(loc=self.phi * xp)

        def PY(self, t, xp, x):
            return Normal(loc=x, scale=self.noise)

    return Autoregression


@pytest.mark.parametrize("as_instance", [False, True])
def test_particles_is_unbiased_like_our_filter_and_seeded(as_instance):
    kind, y = particles_model(), Y[:, 1]
    f = pm.from_particles(kind() if as_instance else kind, y, particles=100)
    ours = pm.linear_gaussian(y, transition=[[0.7]])
    before = np.random.get_state()[1].copy()

    runs = [sbi.simulate_loglik(f, {"phi": np.full(150, 0.7)}, rng=1, workers=w) for w in (1, 2)]

    assert_unbiased(runs[0].loglik, pm.kalman(ours).loglik)
    assert stats.ks_2samp(runs[0].loglik, filter_logliks(ours, 1000, 100)).pvalue > 1e-4
    np.testing.assert_array_equal(runs[0].ll, runs[1].ll)
    np.testing.assert_array_equal(np.random.get_state()[1], before)
    assert not runs[0].ll[2:4].any()


def test_particles_mistakes_are_not_silent():
    f = pm.from_particles(particles_model(), Y[:, 1])
    with pytest.raises(ValueError, match="did you mean 'phi'"):
        f({"ph": 0.5})
    with pytest.raises(pm.ModelError, match="NaN or"):
        f({"noise": -1})
