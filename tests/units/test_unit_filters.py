"""The block and ensemble filters, and proposals, against exact filters."""

import math

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import EnsembleKalmanFilter
from linear_units import (
    alone,
    brownian,
    brownian_matrices,
    in_blocks,
    kalman,
    misses,
    precise,
    profile_intervals,
    ring,
    ring_matrices,
    simulated,
)
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi

MATRICES = brownian_matrices(5)
Y = simulated(MATRICES, 12, seed=1)
Y[3, 1] = Y[5, :2] = np.nan


def assert_unbiased(logliks, exact):
    ratios = np.exp(np.array(logliks) - exact)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.5


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_block_filter_tends_to_kalmans_with_blocks_made_independent(size):
    model = brownian(Y)
    pieces, means = kalman(Y, *MATRICES, in_blocks(5, size))
    runs = [
        pm.pfilter(model, blocks=size, particles=3000, rng=k, filter_mean=True) for k in range(20)
    ]
    assert_unbiased([run.loglik for run in runs], pieces.sum())
    found = np.array([run.filter_mean[-1] for run in runs])
    assert (np.abs(found.mean(axis=0) - means[-1]) < 4.5 * stats.sem(found)).all()
    assert ("approximate" in str(runs[0])) == (size < 5)


def test_threads_and_the_order_of_blocks_leave_the_result_alone():
    model, blocks = brownian(Y), [["u0", "u3"], ["u1"], ["u4", "u2"]]
    one = pm.pfilter(model, blocks=blocks, particles=9000, rng=1, workers=1)
    two = pm.pfilter(model, blocks=blocks[::-1], particles=9000, rng=1, workers=2)
    np.testing.assert_array_equal(one.block_loglik, two.block_loglik)
    f = pm.loglik_simulator(model, 9000, blocks=blocks)
    np.testing.assert_array_equal(f.by_block({}, 1).sum(axis=1), f({}, 1))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2])
def test_the_coupled_block_filter_has_the_same_limit_and_steadier_differences(size):
    # Strong coupling through the drift would show any dependence that sorting left behind.
    matrices = ring_matrices(5, a=0.1, c=0.8, tau=2.0)
    y = simulated(matrices, 30, seed=2)
    y[3, 1] = np.nan
    plain = pm.loglik_simulator(ring(y), 800, fixed={"a": 0.1, "c": 0.8, "tau": 2.0}, blocks=size)
    coupled = plain.with_coupling(plain.coupled({}, 1)[0])
    before, after = (
        np.array([[f({"sigma": x}, k).sum() for x in (1.0, 1.05)] for k in range(100)])
        for f in (plain, coupled)
    )
    assert_unbiased(after[:, 0], kalman(y, *matrices, in_blocks(5, size))[0].sum())
    assert np.diff(after).var() < np.diff(before).var() / 4


def test_the_ensemble_filter_tends_to_kalmans():
    model, (pieces, means) = brownian(Y), kalman(Y, *MATRICES)
    runs = [pm.pfilter(model, method="ensemble", rng=k, filter_mean=True) for k in range(30)]
    assert_unbiased([run.loglik for run in runs], pieces.sum())
    found = np.array([run.filter_mean[[3, -1]] for run in runs])
    assert (np.abs(found.mean(axis=0) - means[[3, -1]]) < 4.5 * stats.sem(found)).all()


@pytest.mark.slow
def test_the_ensemble_filter_agrees_with_filterpy_on_a_nonlinear_model(monkeypatch):
    y, rng = np.random.default_rng(1).normal(1, 1, (8, 2)), np.random.default_rng(2)
    monkeypatch.setattr(
        "filterpy.kalman.ensemble_kalman_filter.multivariate_normal", rng.multivariate_normal
    )

    def drift(x, dt=1):
        return 0.5 * x + np.sin(x[::-1])

    def seen(x):
        return x + 0.2 * x**2

    def theirs():
        peer = EnsembleKalmanFilter(np.zeros(2), np.eye(2), 2, 1, 400, seen, drift)
        total = 0.0
        for row in y:
            peer.predict()
            expected = seen(peer.sigmas).mean(axis=0)
            peer.update(row)
            total += stats.multivariate_normal.logpdf(row, expected, peer.S)
        return total, *peer.x

    model = pm.Model(
        {"y": y},
        states={"x": 2},
        params={},
        rinit=lambda rng: rng.standard_normal(2),
        rprocess=lambda x, rng: rng.normal(drift(x)),
        rmeasure=lambda x, rng: rng.normal(seen(x)),
    )
    runs = [
        pm.pfilter(model, method="ensemble", particles=400, rng=k, filter_mean=True)
        for k in range(40)
    ]
    ours, peers = [(x.loglik, *x.filter_mean[-1]) for x in runs], [theirs() for _ in range(40)]
    assert (np.abs(stats.ttest_ind(ours, peers, equal_var=False).statistic) < 4).all()


def test_the_ensemble_filter_explains_that_counts_do_not_suit_it():
    model = pm.Model(
        {"y": [4.0, 3.0]},
        states=["n"],
        params={},
        rinit=lambda: 10,
        rprocess=lambda n, rng: rng.binomial(n, 0.5),
        rmeasure=lambda n, rng: rng.poisson(n),
    )
    with pytest.raises(pm.ModelError, match=r"(?s)whole number.*suits continuous"):
        pm.pfilter(model, method="ensemble", rng=1)


def _levels(y, rprocess):
    return pm.Model(
        {"y": y},
        units=["a", "b", "c"],
        states=["x"],
        params={"level": 0.0, "own": 0.0},
        specific=["own"],
        rinit=lambda: np.zeros(3),
        rprocess=rprocess,
        dmeasure=lambda y, x: pm.normal_logpdf(y, x),
    )


def _untraceable(level, rng):
    try:
        return math.sinh(level) + rng.standard_normal(3)
    except OverflowError:
        return np.zeros(3)


@pytest.mark.filterwarnings("ignore::pomp_models.SlowModelWarning")
@pytest.mark.parametrize(
    ("rprocess", "particles"),
    [
        (lambda level, rng: math.sinh(level) + rng.standard_normal(3), 1000),
        pytest.param(_untraceable, 50, marks=pytest.mark.slow),
    ],
)
def test_the_iterated_block_filter_pools_the_units_for_a_shared_parameter(rprocess, particles):
    # The units disagree, so only their pooled data put the maximum at the mean of all.
    y = np.random.default_rng(1).normal([-1.0, 1.0, 3.0], np.sqrt(2), (40, 3))
    options = {"iterations": 30, "cooling": 0.1, "evaluations": 1, "particles": particles}
    found = pm.mif(_levels(y, rprocess), {"level": -1}, rw_sd={"level": 0.05}, rng=1, **options)
    assert abs(math.sinh(found.estimate["level"]) - y.mean()) < 2 * np.sqrt(2 / y.size)


def test_the_iterated_block_filter_finds_each_units_own_parameter():
    y = np.random.default_rng(1).normal([-1.0, 1.0, 3.0], np.sqrt(2), (40, 3))
    model = _levels(y, lambda own, rng: rng.normal(own))
    found = pm.mif(model, rw_sd={"own": 0.1, "own[a]": 0}, iterations=30, cooling=0.1, rng=1)
    assert found.names == ("own[b]", "own[c]")
    assert found.trace[-1] == pytest.approx(y.mean(axis=0)[1:], abs=np.sqrt(2 / len(y)))


@pytest.mark.parametrize("method", ["block", "bootstrap"])
def test_a_proposal_for_units_is_unbiased_with_missing_values(method):
    y = simulated(alone(3), 15, seed=1)
    y[4] = y[8, 1] = np.nan
    model = precise(y, 1e-5, units=["a", "b", "c"])
    logliks = [pm.pfilter(model, method=method, particles=200, rng=k).loglik for k in range(30)]
    assert_unbiased(logliks, kalman(y, *alone(3))[0].sum())


def test_a_proposals_weights_add_up_over_its_steps():
    def proposal(x, y, dt, rng):
        step = rng.normal(mean := 0.5 * (y - x) * dt, np.sqrt(dt))
        weight = pm.normal_logpdf(step, 0, np.sqrt(dt)) - pm.normal_logpdf(step, mean, np.sqrt(dt))
        return {"x": x + step, "log_weight": weight}

    y = np.array([1.0, np.nan, 2.5, 2.0])
    model = pm.Model(
        {"y": y},
        states=["x"],
        params={},
        dt=0.25,
        rinit=lambda: 0.0,
        rprocess=lambda x, dt, rng: rng.normal(x, np.sqrt(dt)),
        dmeasure=lambda y, x: pm.normal_logpdf(y, x),
        proposal=proposal,
    )
    pieces, means = kalman(y[:, None], np.eye(1), np.eye(1), 1.0)
    runs = [pm.pfilter(model, rng=k, pred_mean=True) for k in range(30)]
    assert_unbiased([run.loglik for run in runs], pieces.sum())
    found = [run.pred_mean[-1, 0] for run in runs]
    assert abs(np.mean(found) - means[-2, 0]) < 4 * stats.sem(found)


@pytest.mark.slow
def test_a_proposal_gives_kalmans_intervals_where_the_plain_filter_collapses():
    y, start = simulated(alone(1), 200, seed=1), {"a": 0.3, "sigma": 2.0}
    with pytest.warns(pm.NoisyFilterWarning, match="proposal="):
        pm.pfilter(precise(y[:, 0], 1e-5, guided=False), rng=1)
    fit = sbi.infer(pm.loglik_simulator(precise(y[:, 0], 1e-5)), start, rng=1, workers=1)
    assert max(misses(fit, profile_intervals(y, alone, {"a": 0.6, "sigma": 1})).values()) < 0.02


def test_a_collapse_of_many_units_names_the_block_filter():
    with pytest.warns(pm.NoisyFilterWarning, match="method='block'"):
        pm.pfilter(ring(simulated(ring_matrices(30), 5, seed=1)), method="bootstrap", rng=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pomp_models.ApproximationWarning")
@pytest.mark.parametrize("rho", [1e-6, 0.7])
def test_infer_says_how_far_larger_blocks_would_move_an_interval(rho, tmp_path):
    # The units' errors are shared too, which one block of both mistakes for the process's noise.
    y = simulated(brownian_matrices(2, rho, tau=0.5), 100, seed=1)
    y += np.random.default_rng(2).normal(size=(100, 1))
    f = pm.loglik_simulator(brownian(y), fixed={"rho": rho})
    fit = sbi.infer(f, {"tau": 1.5}, method="profile", rng=1, workers=1)

    def change(tau):
        whole, apart = (
            kalman(y, *brownian_matrices(2, rho, tau=tau), x)[0] for x in (None, np.eye(2))
        )
        return (whole - apart).sum()

    rises = [change(end) - change(fit.estimate["tau"]) for end in fit.interval("tau")]
    exact, found = np.abs(rises).max() / (2 * stats.chi2.ppf(0.95, 1)), fit.approximate_filter
    # The comparison is made at the profile's points nearest to the ends.
    assert abs(found["movement"]["tau"] - exact) < 4 * found["movement_se"]["tau"] + 0.2 * exact
    assert [x.kind for x in fit.doubts] == ["approximation"] * (rho > 0.5)
    fit.save(tmp_path / "fit.npz")
    assert "likelihood is approximate" in str(fit) == str(sbi.read_fit(tmp_path / "fit.npz"))


@pytest.mark.slow
def test_infer_through_the_ensemble_gives_kalmans_interval():
    y = simulated(brownian_matrices(4), 40, seed=3)
    fit = sbi.infer(
        pm.loglik_simulator(brownian(y), method="ensemble"), {"rho": 0.2}, rng=1, workers=1
    )
    assert misses(fit, profile_intervals(y, brownian_matrices, {"rho": 0.4}))["rho"] < 0.25
    assert "ensemble" in str(fit)
    assert not fit.doubts


@pytest.mark.filterwarnings("ignore::pomp_models.StuckChainWarning")
def test_mcmc_warns_of_a_biased_filter():
    options = {"prior": {"tau": stats.expon()}, "draws": 5, "warmup": 5, "chains": 1, "rng": 1}
    with pytest.warns(pm.ApproximationWarning, match="biased"):
        pm.pmcmc(pm.loglik_simulator(brownian(Y), 50), {"tau": 1.0}, **options)
    exact = pm.pmcmc(pm.loglik_simulator(brownian(Y), 50, blocks=5), {"tau": 1.0}, **options)
    assert "approximation" not in [x.kind for x in exact.doubts]


def _smoothed(y, transition, noise, error):
    """The mean and variance of each state given all the data, from their joint normal law."""
    n, units = y.shape
    spread = np.linalg.inv(np.eye(n * units) - np.kron(np.eye(n, k=-1), transition))
    prior, seen = spread @ np.kron(np.eye(n), noise) @ spread.T, ~np.isnan(y.ravel())
    gain = np.linalg.solve(prior[seen][:, seen] + error**2 * np.eye(seen.sum()), prior[seen]).T
    return (gain @ y.ravel()[seen]).reshape(y.shape), np.diag(prior - gain @ prior[seen]).reshape(
        y.shape
    )


@pytest.mark.parametrize(("method", "rho"), [("ensemble", 0.4), ("block", 1e-9)])
def test_smoothed_paths_and_forecasts_follow_the_exact_law(method, rho):
    model, options = brownian(Y), {"method": method, "particles": 4000, "rng": 1}
    mean, variance = _smoothed(np.r_[Y, np.full((1, 5), np.nan)], *brownian_matrices(5, rho))
    with pytest.warns(pm.ApproximationWarning, match="paths"):
        past = pm.smooth(model, {"rho": rho}, filters=20, **options)
    with pytest.warns(pm.ApproximationWarning, match="start from"):
        ahead = pm.forecast(model, {"rho": rho}, horizon=1, **options)
    scores = (np.hstack([past.paths["x"], ahead.paths["x"]]) - mean) / np.sqrt(variance)
    size = min(past.effective_paths.min(), 400)
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(size)
    assert np.abs(scores.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / size)
    assert [x.get_ylabel() for x in ahead.plot().axes] == [f"y[u{k}]" for k in range(5)]
    assert [x.get_ylabel() for x in ahead.plot("u2").axes] == ["x[u2]", "y[u2]"]
    assert str(ahead).index("y[u4]") < str(ahead).index("x[u0]")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
def test_check_finds_coupling_that_the_model_lacks():
    model = brownian(simulated(brownian_matrices(7, rho=0.5), 60, seed=1))
    wrong = pm.check(model, {"rho": 1e-9, "sigma": 1.29}, nsim=99, particles=200, rng=1)
    assert "synchrony of y" in wrong.flagged
    table = str(wrong).split("\n\n")[1]
    assert "synchrony of y" in table and table.count("\n") == 12
    assert len(wrong.plot().axes) == 7 + 1
    assert (
        "synchrony of y" not in pm.check(model, {"rho": 0.5}, nsim=99, particles=200, rng=1).flagged
    )


@pytest.mark.slow
def test_uncoupled_towns_agree_with_their_own_filters():
    model = pm.coupled_measles(["Hastings", "Leeds", "Consett"], weeks=30)
    ours = np.array([pm.pfilter(model, rng=k).block_loglik.sum(axis=0) for k in range(12)])
    towns = [pm.measles(u, cases=model.data["cases"][:, k]) for k, u in enumerate(model.units)]
    apart = [[pm.pfilter(town, rng=100 + k).loglik for town in towns] for k in range(12)]
    assert (np.abs(stats.ttest_ind(ours, apart, equal_var=False).statistic) < 4).all()


@pytest.mark.slow
def test_infection_travels_as_the_gravity_model_says():
    # With two towns the distance cancels. Hastings has no infection of its own, and no recoveries.
    model = pm.coupled_measles(["London", "Hastings"], weeks=1)
    own = {"I_0[Hastings]": 0.0, "E_0[Hastings]": 0.0, "iota[Hastings]": 0.0, "sigmaSE": 0.0}
    still = {"sigma": 0.0, "gamma": 0.0, "mu": 1e-9, "R0[London]": 0.0, "R0[Hastings]": 1e15}
    params = model.space.resolve(own | still | {"g": 5000.0, "amplitude": 0.0})
    drawn = pm.simulate(model, params, nsim=2000, rng=1)
    years = pd.read_csv(pm.data_path("measles/demography.csv")).groupby("town")["pop"].mean()
    sizes, pop = years[list(model.units)], model.covariates.at([model.t0])["pop"][0]
    share = (drawn["I[London]"][0] / pop[0]) ** params["alpha[London]"]
    force = 1e15 * 1e-9 * 5000 * sizes.prod() / sizes.mean() ** 2 * share / pop[1]
    exposed = drawn["E[Hastings]"]
    expected = drawn["S[Hastings]"].mean() * force * 7 / 365.25
    assert abs(exposed.mean() - expected) < 4 * stats.sem(exposed) < 0.1 * expected
