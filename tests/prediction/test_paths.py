"""Smoothed and forecast paths against statsmodels' Kalman smoother."""

import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import pomp_models as pm
import sbi_meta as sbi

pytestmark = pytest.mark.filterwarnings("error")

SYSTEMS = {
    "quick": {"A": [[-0.3]], "Q": [[1.0]], "R": [[1.0]], "P": [[0.0]]},
    "slow, from a vague start": {"A": [[0.99]], "Q": [[0.02]], "R": [[1.0]], "P": [[9.0]]},
    "coupled": {"A": [[0.8, 0.3], [-0.2, 0.7]], "Q": np.eye(2), "R": np.eye(2), "P": np.eye(2)},
}


def problem(name, n, ahead=0):
    """A model with data, and the exact means and deviations of its states, `ahead` included."""
    A, Q, R, P = map(np.array, SYSTEMS[name].values())
    matrices = {"transition": A, "process_cov": Q, "observation_cov": R, "initial_cov": P}
    blank = pm.linear_gaussian(n, dim=len(A), **matrices)
    y = pm.simulate(blank, rng=1)[list(blank.observed_names)].to_numpy(copy=True)
    y[n // 3 : n // 3 + 4] = np.nan
    exact = KalmanSmoother(len(A), len(A), tolerance=0)
    exact.bind(np.vstack([y, np.full((ahead, len(A)), np.nan)]))
    exact["transition"], exact["state_cov"], exact["obs_cov"] = A, Q, R
    exact["design"] = exact["selection"] = np.eye(len(A))
    exact.initialize_known(np.zeros(len(A)), A @ P @ A.T + Q)
    run = exact.smooth()
    sds = np.sqrt(np.diagonal(run.smoothed_state_cov))
    return pm.linear_gaussian(y, **matrices), run.smoothed_state.T, sds


def assert_matches(paths, means, sds, inflation=1.0):
    """Within the error of independent paths, at every time, with a false alarm in 1,000 runs."""
    paths = paths.reshape(len(paths), *means.shape)
    limit = stats.norm.isf(0.001 / (4 * means.size)) * np.sqrt(inflation / len(paths))
    assert np.abs((paths.mean(axis=0) - means) / sds).max() < limit
    assert np.abs(np.log(paths.std(axis=0, ddof=1) / sds)).max() < limit / np.sqrt(2)


@pytest.mark.parametrize(
    ("name", "n"), [("quick", 60), *(pytest.param(x, 300, marks=pytest.mark.slow) for x in SYSTEMS)]
)
def test_smoothed_paths_are_kalmans_at_every_time(name, n):
    model, means, sds = problem(name, n)
    found = pm.smooth(model, rng=2)
    assert_matches(found.paths["x"], means, sds, inflation=1.25)
    assert found.paths["x1"].shape == (400, n) and found.effective_paths.min() > 250


def test_paths_are_trajectories_and_pruning_changes_none(monkeypatch):
    model = problem("slow, from a vague start", 40)[0]
    paths = pm.smooth(model, particles=500, filters=10, paths=20, rng=1).paths["x"]
    assert np.std(paths[:, 1:] - 0.99 * paths[:, :-1]) == pytest.approx(0.02**0.5, rel=0.15)
    monkeypatch.setattr(sys.modules["pomp_models.prediction.smooth"], "_PRUNE_AT", 3000)
    again = pm.smooth(model, particles=500, filters=10, paths=20, rng=1).paths["x"]
    np.testing.assert_array_equal(again, paths)


def test_a_collapse_onto_few_ancestors_is_reported():
    model = problem("quick", 200)[0]
    with pytest.warns(pm.FewPathsWarning, match="share their ancestors"):
        found = pm.smooth(model, particles=400, filters=1, rng=1)
    assert found.effective_paths[0] <= len(np.unique(found.paths["x"][:, 0])) < 20


@pytest.mark.parametrize("name", SYSTEMS)
def test_forecasts_are_kalmans(name):
    model, means, sds = problem(name, 300, ahead=10)
    found = pm.forecast(model, horizon=10, paths=2000, particles=20_000, rng=2)
    assert_matches(found.paths["x"], means[300:], sds[300:], inflation=1.25)
    assert_matches(found.paths["y"], means[300:], np.hypot(sds[300:], 1), inflation=1.25)
    later = pm.forecast(model, times=[302, 310], particles=20_000, rng=3)
    assert_matches(later.paths["x"], means[[301, 309]], sds[[301, 309]])


WEEKS = pd.date_range("2021-01-04", periods=3, freq="7D")


def savings():
    """A balance that grows by rate * income, with nothing random."""
    return pm.Model(
        pd.DataFrame({"y": [0.0, 0.0, 0.0], "fee": [1.0, 1.0, 1.0]}, WEEKS),
        known=["fee"],
        states=["balance", "paid"],
        accumulators=["paid"],
        params={"rate": 2.0},
        covariates=pm.Covariates([0, 3], {"income": [1.0, 1.0]}),
        rinit=lambda: {"balance": 0.0},
        rprocess=lambda balance, paid, rate, income: {
            "balance": balance + rate * income,
            "paid": paid + rate * income,
        },
        dmeasure=lambda y: 0.0,
        rmeasure=lambda balance, fee: balance - fee,
    )


def test_covariates_known_values_and_a_scenario_apply_only_after_the_data():
    later = pm.Covariates(["2021-01-25", "2021-02-15"], {"income": [10.0, 10.0]})
    options = {"covariates": later, "known": {"fee": [1, 2]}, "paths": 3}
    found = pm.forecast(savings(), times=["2021-01-25", "2021-02-08"], **options)
    assert found.times.tolist() == [4, 6] and found.paths["paid"][0].tolist() == [2, 40]
    assert found.paths["y"][0].tolist() == [7, 46]
    for scenario in {"rate": 1.0}, lambda p: {"rate": p["rate"] / 2}:
        halved = pm.forecast(savings(), horizon=2, scenario=scenario, **options)
        assert halved.paths["balance"][0].tolist() == [7, 17]
    assert json.loads(found.to_json())["dates"] == ["2021-01-25", "2021-02-08"]
    assert "2021-02-08" in str(found) and found.to_frame().date.max() == pd.Timestamp("2021-02-08")
    assert found.plot().axes[-1].get_xlabel() == "date"


@pytest.mark.parametrize(
    ("own", "given", "expected"),
    [
        ("step", "linear", {"x": [0, 0, 10, 15], "z": [0, 0, 0, 0]}),
        ("linear", "step", {"x": [1, 5.5, 10, 10], "z": [1, 2, 3, 4]}),
    ],
)
def test_each_table_of_covariates_keeps_its_own_interpolation(own, given, expected):
    model = pm.Model(
        {"y": [0.0]},
        states=["x", "z"],
        params={"unused": 0.0},
        covariates=pm.Covariates([0, 8], {"u": [0, 8], "v": [0, 8]}, interpolation=own),
        rinit=lambda: {"x": 0.0, "z": 0.0},
        rprocess=lambda u, v: {"x": u, "z": v},  # As they are at the start of each step.
        dmeasure=lambda y: 0.0,
    )
    later = pm.Covariates([3, 5], {"u": [10, 20]}, interpolation=given)
    found = pm.forecast(model, horizon=4, covariates=later, paths=1, particles=2)
    assert {name: x[0].tolist() for name, x in found.paths.items()} == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "times or horizon"),
        ({"times": [3, 4]}, "data run to 3"),
        ({"horizon": 1}, "future values in known"),
        ({"horizon": 2, "known": {"fee": 1}}, "Extend the table"),
        ({"horizon": 2, "known": {"fee": [1, 2, 3]}}, "each of 2 times"),
    ],
)
def test_what_a_forecast_lacks_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        pm.forecast(savings(), **options)


def test_a_failed_filter_gives_no_paths():
    model = pm.gamma_poisson([1, 5, 2])
    for verb, options in (pm.smooth, {"filters": 2}), (pm.forecast, {"horizon": 1}):
        with pytest.raises(pm.ModelError, match="zero weight"):
            verb(model, {"shape": 1e-300}, particles=10, **options)


def level_model(y):
    return pm.Model(
        {"y": y},
        states=["x"],
        params={"level": 0.0, "sd": 5.0},
        transforms={"sd": "log"},
        rinit=lambda: 0.0,
        rprocess=lambda level: level,
        dmeasure=lambda y, x, sd: pm.normal_logpdf(y, x, sd),
        rmeasure=lambda x, sd, rng: rng.normal(x, sd),
        particles=1,
    )


Y = np.array([1.2, 3.1, 2.4, 0.9])


def test_a_fit_brings_its_uncertainty_and_its_fixed_values():
    model = level_model(Y)
    f = pm.loglik_simulator(model, fixed={"sd": 1.0})
    fit = sbi.infer(f, {"level": 0.0}, method="profile", rng=1, workers=1)
    found = pm.forecast(model, fit, horizon=1, rng=1)
    exact = np.array([[Y.mean(), Y.mean()]]), np.sqrt([[1 / 4, 1 + 1 / 4]])
    # 400 paths share 200 parameter values, which are themselves a little related.
    assert_matches(np.hstack([found.paths["x"], found.paths["y"]]), *exact, inflation=2.5)
    assert "with the uncertainty" in str(found) and pm.smooth(model, fit).params == fit.params


def test_smoothed_bands_include_the_uncertainty_of_a_fit_and_say_so():
    # x_t = level + N(0, 1) is seen with noise N(0, 1), so given the level its mean is half-way to
    # y_t, with variance 1/2. Under a flat prior the level is N(mean y, 2 / n).
    model = pm.Model(
        {"y": Y[:2]},
        states=["x"],
        params={"level": 0.0},
        rinit=lambda: 0.0,
        rprocess=lambda level, rng: level + rng.normal(),
        dmeasure=lambda y, x: pm.normal_logpdf(y, x, 1.0),
        rmeasure=lambda x, rng: rng.normal(x, 1.0),
    )
    fit = sbi.infer(pm.loglik_simulator(model), {"level": 0.0}, method="profile", rng=1, workers=1)
    found, plain = (pm.smooth(model, x, rng=1, workers=1) for x in (fit, fit.params))
    means = (Y[:2] + Y[:2].mean()) / 2
    assert_matches(found.paths["x"], means, np.sqrt([0.75, 0.75]), inflation=2)
    assert_matches(found.path_params["level"], Y[:2].mean(keepdims=True), np.ones(1), inflation=2)
    residuals = found.paths["x"] - (Y[:2] + found.path_params["level"][:, None]) / 2
    assert_matches(residuals, np.zeros(2), np.sqrt([0.5, 0.5]))
    assert found.includes_parameter_uncertainty and not np.ptp(plain.path_params["level"])
    assert "Bands with the" in found.plot().axes[0].get_title()
    assert "without the" in str(plain) and "without the" in plain.plot().axes[0].get_title()
    with pytest.warns(pm.FewPathsWarning, match="worth only about 3 .* more filters"):
        pm.smooth(model, fit, filters=3, rng=1, workers=1)


def test_a_plot_puts_the_observed_first_and_can_be_limited_and_drawn_on_given_axes():
    found = pm.forecast(level_model(Y), horizon=2, particles=400, rng=1)
    assert [axes.get_ylabel() for axes in found.plot().axes] == ["y", "x"]
    figure, (left, right) = pyplot.subplots(1, 2)
    assert found.plot("x", ax=right) is figure and right.get_ylabel() == "x"
    assert right.get_legend() and not (left.has_data() or figure.legends)
    with pytest.raises(ValueError, match=r"2 panel.*ax has 1"):
        found.plot(ax=left)


def test_a_fixed_share_stays_fixed_while_the_others_are_drawn():
    model = pm.Model(
        {"y": 0.3 + Y / 20},
        states=["x"],
        params={"a": 0.2, "b": 0.3, "c": 0.5},
        transforms={("a", "b", "c"): "simplex"},
        rinit=lambda: 0.0,
        rprocess=lambda a: a,
        dmeasure=lambda y, x: pm.normal_logpdf(y, x, 0.05),
        particles=1,
    )
    f = pm.loglik_simulator(model, fixed={"c": 0.1})
    fit = sbi.infer(f, {"a": 0.3}, method="profile", rng=1, workers=1)
    drawn = pm.forecast(model, fit, horizon=1, particles=1, rng=1).params
    assert np.ptp(drawn["a"]) > 0.05
    np.testing.assert_allclose(drawn["c"], 0.1)
    np.testing.assert_allclose(drawn["a"] + drawn["b"], 0.9)


@pytest.mark.parametrize("bounds", [(0, 1), (2.5, np.inf)])
def test_a_top_at_a_bound_does_not_hold_the_draws_there(bounds):
    model, start = level_model(Y), {"level": bounds[0] + 0.5}
    f = pm.loglik_simulator(model, fixed={"sd": 1.0})
    with warnings.catch_warnings(action="ignore", category=sbi.doubts.Doubt):
        fit = sbi.infer(f, start, transform={"level": bounds}, method="profile", rng=1, workers=1)
    assert np.abs(np.subtract(bounds, fit.estimate["level"])).min() < 0.01
    exact = stats.truncnorm(*(np.array(bounds) - Y.mean()) / 0.5, Y.mean(), 0.5)
    levels = pm.forecast(model, fit, horizon=1, paths=200, rng=1).params["level"]
    # The draws are a little related, and worth over half their number.
    assert stats.kstest(levels, exact.cdf).statistic < stats.kstwo.isf(0.001, 100)


@pytest.mark.parametrize("seed", range(3))
def test_the_draws_spread_along_a_narrow_ridge_that_bends(seed):
    model = pm.Model(
        {"y": 0.2 + (Y - Y.mean()) / 200},
        states=["x"],
        params={"a": 0.5, "b": 0.5},
        transforms={("a", "b"): "logit"},
        rinit=lambda: 0.0,
        rprocess=lambda a, b: a * b,
        dmeasure=lambda y, x: pm.normal_logpdf(y, x, 0.005),
        particles=1,
    )
    f = pm.loglik_simulator(model)
    fit = sbi.infer(f, dict(model.params), method="profile", rng=seed, workers=1)
    a = pm.forecast(model, fit, horizon=1, paths=200, particles=1, rng=seed).params["a"]
    # Under a uniform prior with a b = 0.2, log a is uniform.
    exact = stats.loguniform(0.2, 1)
    assert stats.kstest(a, exact.cdf).statistic < stats.kstwo.isf(0.001, 100)


def test_a_band_of_few_paths_holds_its_share_of_new_ones():
    model = pm.linear_gaussian([0.0], transition=[[0.0]])  # Independent N(0, 1) states.
    lower, upper = pm.forecast(model, horizon=500, paths=39, rng=1).band("x", 0.9)
    held = stats.norm.cdf(upper) - stats.norm.cdf(lower)
    assert abs(held.mean() - 0.9) < 4 * stats.sem(held)


def test_a_posterior_brings_its_uncertainty_and_its_fixed_values():
    model = level_model(Y)
    f = pm.loglik_simulator(model, fixed={"sd": 1.0})
    fit = pm.pmcmc(f, {"level": 0.0}, prior=lambda p: 0.0, draws=2000, warmup=200, rng=1)
    found = pm.forecast(model, fit, horizon=1, rng=1)
    exact = np.array([[Y.mean(), Y.mean()]]), np.sqrt([[1 / 4, 1 + 1 / 4]])
    assert_matches(np.hstack([found.paths["x"], found.paths["y"]]), *exact, inflation=1.5)
