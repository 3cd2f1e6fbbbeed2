import json
import pickle

import numpy as np
import pytest
from examples import NormalMean, critical_value
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta import doubts

N = 300
Z = np.random.default_rng(0).normal(size=N)
HALF_WIDTH = critical_value(Z) * stats.sem(Z)
USUAL = {"method": "metamodel", "case": "iid", "rng": 1, "workers": 1}


def infer(simulator, start, **options):
    return sbi.infer(simulator, start, **USUAL | options)


def noisy(pieces):
    return lambda params, rng: pieces(**params) + 0.3 * rng.standard_normal(N)


def assert_interval(found, name, centre, half_width):
    """Simulation has at most about a tenth of the variance: a sixth of a half-width, as an sd."""
    lower, upper = found.interval(name)
    assert abs((lower + upper) / 2 - centre) < 4 * half_width / 6
    # The curvature is measured to a tenth.
    assert abs((upper - lower) / 2 / half_width - 1) < 0.4
    assert lower < found.estimate[name] < upper and name not in found.undetermined


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.slow
def test_coverage_and_width_on_fresh_gamma_poisson_data():
    rng, model, runs = np.random.default_rng(1), pm.gamma_poisson(200), 150
    ends = []
    for _ in range(runs):
        f = pm.loglik_simulator(model.with_data({"y": rng.geometric(0.5, 200) - 1}))
        ends.append(np.log(infer(f, {"rate": 20}, rng=rng, method="auto").interval("rate")))
    lower, upper = np.transpose(ends)
    assert np.mean((lower < 0) & (upper > 0)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)
    assert np.isinf(upper - lower).mean() <= 0.01
    assert np.median(upper - lower) < 1.15 * 2 * 1.96 * np.sqrt(2 / 200)  # The exact width.


@pytest.mark.parametrize(
    ("unit", "truth", "start"), [(1, 500, 0), (1e-6, 3e-4, 0), (1e4, 3e5, 1e3)]
)
def test_far_starts_and_bad_scales(unit, truth, start):
    found = infer(noisy(lambda a: -0.5 * (Z + (truth - a) / unit) ** 2), {"a": start})
    assert_interval(found, "a", truth + unit * Z.mean(), unit * HALF_WIDTH)
    assert found.simll.ll.shape == (N, 400)
    assert sbi.ci(found.simll, case="iid", method="robust").lb == found.lb


def test_a_mean_and_a_scale_from_the_neck_of_their_funnel():
    f = noisy(lambda m, s: -0.5 * ((2 * Z + 30 - m) / s) ** 2 - np.log(s))
    found = infer(f, {"s": 0.3, "m": 0}, transform={"s": "log"})
    assert_interval(found, "m", 30 + 2 * Z.mean(), 2 * HALF_WIDTH)
    assert_interval(found, "s", 2 * Z.std(), 2 * HALF_WIDTH / np.sqrt(2))
    assert found.lb[0] == infer(f, {"m": 0, "s": 0.3}, transform={"s": "log"}).lb[0]


def test_six_correlated_badly_scaled_parameters():
    rng, sizes = np.random.default_rng(1), 10.0 ** np.arange(-2, 4)
    X = (rng.normal(size=(N, 1)) + 0.5 * rng.normal(size=(N, 6))) / sizes
    y = X @ (10 * sizes) + Z
    found = infer(
        noisy(lambda **b: -0.5 * (y - X @ list(b.values())) ** 2), dict.fromkeys("abcdef", 0)
    )
    errors = np.sqrt(np.diag(np.linalg.inv(X.T @ X))) * Z.std()
    for name, best, se in zip("abcdef", np.linalg.lstsq(X, y)[0], errors, strict=True):
        assert_interval(found, name, best, 1.96 * se)


def test_an_exact_simulator_needs_no_more_budget_or_particles():
    found = infer(NormalMean(Z, noise=0), {"a": 3})
    np.testing.assert_allclose(found.interval(), Z.mean() + np.array([-1, 1]) * HALF_WIDTH, 1e-6)
    assert found.simulation_error["lb"] < 1e-6 and "seed" not in str(found)
    assert found.advice["a"]["noise_share"] < 1e-6 and "Next" not in str(found)


def test_extending_adds_simulations_and_leaves_the_first_result_alone():
    f = NormalMean(Z, noise=3)
    first = infer(f, {"a": 1}, budget=100)
    more = first.extend(300)
    assert f.calls == 400 and first["budget"] == 100
    np.testing.assert_array_equal(more.simll.ll[:, :100], first.simll.ll)
    assert more.lb == first.extend(300).lb == pickle.loads(pickle.dumps(first)).extend(300).lb


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
def test_the_noise_share_predicts_the_spread_between_seeds():
    runs = [infer(NormalMean(Z, noise=3), {"a": 0}, budget=200, rng=seed) for seed in range(60)]
    shares = np.array([run.advice["a"]["noise_share"] for run in runs])
    predicted = np.mean(shares / (1 - shares)) * stats.sem(Z) ** 2
    observed = np.var([run.estimate["a"] for run in runs], ddof=1)
    assert abs(np.log(observed / predicted)) < 4 * np.sqrt(2 / 59)
    assert all(
        (run.advice["a"]["budget_for_a_tenth"] > 200) == (x > 0.1)
        for run, x in zip(runs, shares, strict=True)
    )


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.slow
def test_the_simulation_errors_predict_the_spread_between_seeds():
    f = noisy(lambda m, s: -np.log(s) - 0.5 * ((2 * Z - m) / s / 5) ** 2)
    options = {"transform": {"s": "log"}, "level": [0.8, 0.99], "budget": 300}
    runs = [infer(f, {"m": 0, "s": 0.4}, rng=seed, **options) for seed in range(40)]
    assert runs[0].simulation_error["parameter"] == ("m", "m", "s", "s")
    for figure in ("estimate", "lb", "ub"):
        observed = np.var([run.natural_interval[figure] for run in runs], axis=0, ddof=1)
        squares = np.square([run.simulation_error[figure] for run in runs])
        se = np.sqrt(2 / 39 + stats.sem(squares) ** 2 / squares.mean(axis=0) ** 2)
        assert np.all(np.abs(np.log(observed / squares.mean(axis=0))) < 4 * se)
    assert f"{runs[0].simulation_error['ub'][3]:.2g}" in str(runs[0]).split()
    for run in runs[:8]:
        assert ("try a second seed" in " ".join(str(run).split())) == bool(run.doubts)


def test_a_larger_budget_steadies_the_ends():
    def variances(budget):
        f = NormalMean(Z[:50], noise=1)
        return [
            infer(f, {"a": 0}, budget=budget, rng=seed).simulation_error["ub"] ** 2
            for seed in range(8)
        ]

    # Errors fall as the cube root of the budget.
    logs = np.log(np.divide(variances(3200), variances(400))).ravel()
    assert abs(logs.mean() + 2 / 3 * np.log(8)) < 4 * stats.sem(
        logs
    ) and logs.mean() < -2 * stats.sem(logs)


def test_the_possible_narrowing_leads_to_the_exact_width():
    runs = [infer(NormalMean(Z, noise=3), {"a": 0}, budget=56, rng=seed) for seed in range(40)]
    ratios = [np.ptp(run.interval()) * (1 - run.advice["a"]["narrowing"]) for run in runs]
    logs = np.log(np.divide(ratios, 2 * HALF_WIDTH))
    assert abs(logs.mean()) < 4 * stats.sem(logs)
    assert all(0 < run.advice["a"]["narrowing"] < 1 for run in runs)


def test_pieces_that_differ_by_noise_alone_are_all_noise():
    runs = [infer(NormalMean(np.zeros(N)), {"a": 1}, budget=100, rng=seed) for seed in range(8)]
    assert np.median([run.advice["a"]["noise_share"] for run in runs]) > 0.5


def test_the_jensen_shift_points_to_the_true_maximum():
    def unbiased(params, rng):
        variance = 0.2 * np.exp(params["a"])
        return -0.5 * (Z - params["a"]) ** 2 + rng.normal(-variance / 2, np.sqrt(variance), N)

    with pytest.warns(doubts.JensenBiasWarning, match="more particles"):
        found = infer(unbiased, {"a": 1}, budget=1500)
    advice = found.advice["a"]
    se = np.hypot(advice["jensen_shift_se"], np.sqrt(advice["noise_share"]) * stats.sem(Z))
    assert (
        abs(found.estimate["a"] + advice["jensen_shift"] - Z.mean())
        < 4 * se
        < advice["jensen_shift"]
    )
    assert advice["more_particles"] and "times as many particles" in " ".join(str(found).split())


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
def test_noise_that_soars_on_one_side_is_weighted_down():
    def flaring(params, rng):
        sd = 0.1 * np.exp(np.clip(-6 * params["a"], 0, 8))
        return -0.5 * (Z - params["a"]) ** 2 + sd * rng.standard_normal(N)

    runs = [infer(flaring, {"a": 1}, budget=200, rng=seed) for seed in range(30)]
    errors = np.array([np.mean(run.interval()) for run in runs]) - Z.mean()
    # The simulation's share of the variance should be at most a tenth.
    assert np.sum(errors**2) < stats.sem(Z) ** 2 / 9 * stats.chi2.isf(1e-4, len(runs))
    assert np.median([np.ptp(run.interval()) for run in runs]) < 1.15 * 2 * HALF_WIDTH
    assert sbi.ci(runs[0].simll, case="iid", method="robust").lb == runs[0].lb
    assert set(infer(NormalMean(Z), {"a": 1}).simll.weights) == {0, 1}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("raises", [False, True])
def test_failures_far_from_the_maximum_shrink_the_window_and_are_counted(raises):
    def walled(params, rng):
        if -3 < params["a"] < 0.7:
            return NormalMean(Z)(params, rng)
        return 1 / 0 if raises else -np.inf

    found = infer(walled, {"a": -2.8})
    assert_interval(found, "a", Z.mean(), HALF_WIDTH)
    assert found.n_failed == found.simll.failed.sum() > 0 and found["budget"] == 400
    assert (
        f"{found.n_failed} failed" in str(found) and ("ZeroDivisionError" in str(found)) == raises
    )


def test_failures_near_the_maximum_are_a_doubt():
    with pytest.warns(doubts.FailedSimulationsWarning):
        infer(lambda p, rng: np.nan if rng.random() < 0.05 else NormalMean(Z)(p, rng), {"a": 1})


@pytest.mark.parametrize("seed", range(5))
def test_runs_that_collapse_are_left_out_counted_and_doubted(seed):
    def collapsing(params, rng):
        pieces = NormalMean(Z)(params, rng)
        pieces[rng.integers(N)] -= (rng.random() < 0.1) * 10 ** rng.uniform(2, 5)
        return pieces

    with pytest.warns(doubts.CollapseWarning, match="as many particles"):
        found = infer(collapsing, {"a": 1}, rng=seed)
    assert_interval(found, "a", Z.mean(), HALF_WIDTH)
    in_window = found["n_used"] + found.n_plunged
    assert abs(found.n_plunged - 0.1 * in_window) < 4 * np.sqrt(0.09 * in_window)
    assert f"{found.n_plunged} lay far below" in " ".join(str(found).split())


def positive_only(a):
    return -0.5 * (Z - 0.5 - a) ** 2 if a >= 0 else -np.inf


@pytest.mark.parametrize(
    ("pieces", "start", "transform", "doubt", "whole"),
    [
        (lambda a: Z, {"a": 1}, "log", doubts.FlatDirectionWarning, (0, np.inf)),
        (
            lambda a, b: -0.5 * (Z - a - b) ** 2,
            {"a": 1, "b": 1},
            None,
            doubts.FlatDirectionWarning,
            (-np.inf, np.inf),
        ),
        (positive_only, {"a": 0.5}, "logit", doubts.BoundaryWarning, (0, 1)),
        (positive_only, {"a": 1}, None, doubts.BoundaryWarning, (-np.inf, np.inf)),
        (lambda a: a + Z, {"a": 1}, None, doubts.NotSettledWarning, (-np.inf, np.inf)),
    ],
)
def test_no_ordinary_interval_without_an_ordinary_maximum(pieces, start, transform, doubt, whole):
    with pytest.warns(doubts.Doubt):
        found = infer(noisy(pieces), start, transform={"a": transform})
    assert any(isinstance(d, doubt) for d in found.doubts)
    assert found.interval("a") == whole and "a" in found.undetermined and "none" in str(found)
    assert found.plot().axes and "NaN" not in found.to_json()


def test_a_flat_parameter_does_not_spoil_the_other():
    with pytest.warns(doubts.FlatDirectionWarning, match="flat in b"):
        found = infer(NormalMean(Z), {"a": 1, "b": 1})
    assert_interval(found, "a", Z.mean(), HALF_WIDTH)
    assert 0 < found.simulation_error["ub"][0] < HALF_WIDTH / 2
    assert "errors can be too small" in " ".join(str(found).split())
    assert json.loads(found.to_json())["simulation_error"]["ub"][1] is None


def test_a_small_budget_is_refused_before_simulating_with_the_least_that_would_do():
    f = NormalMean(Z)
    with pytest.raises(ValueError, match="least that would do is 56"):
        infer(f, {"a": 1}, budget=55)
    assert f.calls == 0
    assert infer(f, {"a": 1}, budget=56).undetermined == ()


@pytest.mark.parametrize(
    ("simulator", "start", "message"),
    [
        (pm.loglik_simulator(pm.gamma_poisson([1, 2])), {"rat": 1}, "did you mean 'rate'"),
        (pm.loglik_simulator(pm.gamma_poisson([1, 2])), {"rate": -1}, "rate is -1"),
        (lambda p, rng: -np.inf, {"a": 1}, "around the start failed"),
        (lambda p, rng: -(p["a"] ** 2), {"a": 1}, "1 piece"),
        (NormalMean(Z), [1.0], "Give a dict"),
    ],
)
def test_bad_input_is_named(simulator, start, message):
    with pytest.raises(ValueError, match=message):
        infer(simulator, start)
