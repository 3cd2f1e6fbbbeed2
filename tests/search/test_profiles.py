"""Profile intervals against exact likelihoods, and the choice between the two methods."""

import itertools
import json
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
from examples import NormalMean, assert_ends, exact_interval, random_walk, uncoupled, with_noise
from scipy import optimize, special, stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta import doubts
from sbi_meta.search.effort import USUAL_BUDGET

pytestmark = pytest.mark.filterwarnings("error::sbi_meta.doubts.Doubt")

N = 200
Z = stats.zscore(np.random.default_rng(0).normal(size=N))
T = np.linspace(0, 1, N)
SE = 1 / np.sqrt(N)
RISING = 6 * -np.expm1(-1.5 * T) + Z
POSITIVE = {"A": "log", "k": "log"}


def infer(simulator, start, **options):
    return sbi.infer(simulator, start, **{"case": "iid", "rng": 1, "workers": 1} | options)


def saturating(A, k):
    return -0.5 * (RISING + A * np.expm1(-k * T)) ** 2


def exact_saturating(k):
    return exact_interval(lambda *x: saturating(*x).sum(), [6, 1.5], k, [(1, 30), (0.1, 10)])


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
@pytest.mark.usefixtures("either_noise")
def test_an_exact_simulator_gives_the_likelihood_ratio_interval(level):
    fit = infer(
        with_noise(saturating, 0),
        {"A": 1, "k": 5},
        transform=POSITIVE,
        method="profile",
        level=level,
    )
    for k, name in enumerate("Ak"):
        exact = exact_interval(
            lambda *x: saturating(*x).sum(), [6, 1.5], k, [(1, 30), (0.1, 10)], level
        )
        np.testing.assert_allclose(fit.interval(name), exact, atol=0.02 * np.ptp(exact))
        np.testing.assert_allclose(fit.test({name: fit.interval(name)}).pvalue, 1 - level, 0.05)


@pytest.mark.parametrize("method", ["auto", "profile"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("either_noise")
def test_a_bent_ridge(method, seed):
    fit = infer(
        with_noise(saturating, 0.7), {"A": 1, "k": 5}, transform=POSITIVE, method=method, rng=seed
    )
    assert_ends(fit, "A", exact_saturating(0))
    assert_ends(fit, "k", exact_saturating(1))
    top = -optimize.minimize(lambda x: -saturating(*x).sum(), [6, 1.5]).fun
    assert abs(fit.loglik - saturating(**fit.estimate).sum()) < 4 * fit.loglik_se
    assert top - 0.5 < saturating(**fit.estimate).sum()


@pytest.mark.parametrize("mean", [1.5 * SE, 0, -SE])
@pytest.mark.parametrize("transform", ["log", "logit", (0, 2), (np.log, np.exp)])
@pytest.mark.usefixtures("either_noise")
def test_an_end_at_a_bound_is_that_bound_and_the_other_is_given(mean, transform):
    f = with_noise(lambda a: -0.5 * (Z + mean - a) ** 2, 0.3)
    fit = infer(f, {"a": 0.5}, transform={"a": transform})
    upper = mean + np.hypot(1.959964 * SE, min(mean, 0))
    assert fit.interval()[0] == 0 and fit.methods == {"a": "profile"} and not fit.undetermined
    assert_ends(fit, "a", (0, upper))
    at_bound = 2 * stats.norm.sf(max(mean, 0) / SE)
    assert fit.test({"a": 0}).pvalue > at_bound / 3
    assert "bound" in str(fit) and "profile" in str(fit)


@pytest.mark.usefixtures("either_noise")
def test_a_nuisance_parameter_runs_into_its_bound_and_leaves_it():
    def pieces(a, b):
        return -0.5 * (0.3 - 0.1 * T + Z - a - b * T) ** 2

    fit = infer(with_noise(pieces, 0.3), {"a": 1, "b": 0.5}, transform={"b": "logit"})
    for k, name in enumerate("ab"):
        assert_ends(
            fit, name, exact_interval(lambda *x: pieces(*x).sum(), [0, 0.1], k, [(-1, 1), (0, 1)])
        )


@pytest.mark.parametrize("intervals", [None, "c"])
@pytest.mark.usefixtures("either_noise")
@pytest.mark.slow
def test_a_narrow_bent_ridge_among_the_nuisance_parameters(intervals):
    """From any one place on b = a^2 the ridge looks short, though c gains from all its length."""

    def pieces(a, b, c):
        return -0.5 * np.array([a, 9 * (b - a**2), 1.5 * (c - a)]) ** 2

    fit = infer(with_noise(pieces, 0.5), {"a": 1, "b": 2, "c": 1}, intervals=intervals)
    assert_ends(fit, "c", np.array([-1.959964, 1.959964]) * np.hypot(1, 1 / 1.5))
    assert pieces(**fit.params).sum() > -0.3


@pytest.mark.parametrize("at_start", ["no noise", "coupled noise"])
@pytest.mark.parametrize("seed", range(3))
def test_noise_that_sets_in_during_the_climb(at_start, seed):
    def exact(a, b):
        return -0.5 * (Z - a - b * (T - 0.5)) ** 2

    def simulator(params, rng):
        if params["b"] < 2:
            rng = uncoupled(rng, params)
        is_quiet = params["b"] >= 2 and at_start == "no noise"
        return exact(**params) + rng.normal(0, 0 if is_quiet else 0.025, N)

    fit = infer(simulator, {"a": 0.5, "b": 4.0}, method="profile", rng=seed)
    assert_ends(fit, "b", exact_interval(lambda *x: exact(*x).sum(), [0, 0], 1, [(-3, 3)] * 2))


@pytest.mark.usefixtures("either_noise")
def test_a_single_piece():
    f = with_noise(lambda A, k: saturating(A, k).sum(), 0.3)
    fit = infer(f, {"A": 1, "k": 5}, transform=POSITIVE)
    assert_ends(fit, "A", exact_saturating(0))
    assert "pvalue" in str(fit.test({"k": 1})) and fit.test({"k": 1}).to_json()
    assert json.loads(fit.to_json())["methods"] == {"A": "profile", "k": "profile"}


@pytest.mark.parametrize("budget", [None, 250])
def test_an_initial_value_seen_through_a_filter(budget):
    y = np.cumsum(Z[:30]) + Z[30:60]
    model = random_walk(y, params={"sd": 1.0, "x0": 0.0}, rinit=lambda x0: {"x": x0}, particles=50)
    fit = sbi.infer(pm.loglik_simulator(model), {"x0": 3}, budget=budget, rng=1, workers=1)
    weights = np.linalg.solve(np.minimum.outer(*[np.arange(1, 31)] * 2) + np.eye(30), np.ones(30))
    assert_ends(
        fit, "x0", weights @ y / weights.sum() + np.array([-1.96, 1.96]) / np.sqrt(weights.sum())
    )
    assert fit.reasons == {"x0": "its filter is coupled"}


def test_a_filter_that_fails_beyond_an_end_does_not_move_that_end():
    """Below 0.55 its noise soars, and the profile is too flat for the walk to have stopped."""

    def simulator(params, rng):
        a = params["a"]
        sd = 0.5 if a > 0.55 else 200
        fall = min((np.log(a) / 0.25) ** 2 / 2, 2.5) if a < 1 else (np.log(a) / 0.25) ** 2 / 2
        return (sd * rng.standard_normal(N) / np.sqrt(N)) - (fall + sd**2 / 2) / N

    simulator.is_unbiased = True
    fit = infer(simulator, {"a": 1.2}, transform={"a": "log"}, method="profile")
    assert_ends(fit, "a", np.exp(0.25 * np.array([-1.959964, 1.959964])))


def test_particles_are_raised_unless_the_user_chose_them():
    y = np.cumsum(Z[:60]) + Z[60:120]
    model = random_walk(y, particles=10)
    fit = sbi.infer(pm.loglik_simulator(model), {"sd": 2}, method="profile", rng=1, workers=1)

    def loglik(sd):
        cov = sd**2 * np.minimum.outer(*[np.arange(1, 61)] * 2) + np.eye(60)
        return stats.multivariate_normal.logpdf(y, cov=cov)

    assert_ends(fit, "sd", exact_interval(loglik, [1], 0, [(0.2, 3)]))
    assert abs(fit.loglik - loglik(fit.estimate["sd"])) < 4 * fit.loglik_se
    assert max(row["particles"] for row in fit.rounds) > 10
    chosen = sbi.infer(pm.loglik_simulator(model, 200), {"sd": 2}, budget=200, rng=1, workers=1)
    assert {row["particles"] for row in chosen.rounds} == {200}


def test_the_metamodel_stays_where_it_holds():
    fit = infer(NormalMean(Z, noise=0.05), {"a": 1})
    assert fit.methods == {"a": "metamodel"} and fit.budget == 400 and fit.simll.case == "iid"
    assert sbi.ci(fit.simll, method="robust").interval() == fit.interval()
    assert fit.rounds[-1]["phase"] == "height" and "metamodel" in fit.diagnostics()


@pytest.mark.usefixtures("either_noise")
def test_auto_allows_for_a_wrong_model_and_profile_does_not():
    f = with_noise(lambda a: -0.5 * (3 * Z + 4.5 * SE - a) ** 2, 0.3)  # The data's sd is 3, not 1.
    robust, plain = (
        infer(f, {"a": 1}, transform={"a": "log"}, method=x) for x in ("auto", "profile")
    )
    assert robust.methods == {"a": "profile"}
    assert_ends(robust, "a", (0, (1.5 + 1.96) * 3 * SE))
    assert_ends(plain, "a", (4.5 + np.array([-1.96, 1.96])) * SE)


@pytest.mark.parametrize("method", ["auto", "metamodel", "profile"])
@pytest.mark.usefixtures("either_noise")
def test_derived_quantities_and_chosen_intervals(method):
    x = np.column_stack([np.ones(N), T])
    y = x @ [2, 3] + Z
    f = with_noise(lambda a, b: -0.5 * (y - a - b * T) ** 2, 0.3)
    derived = {"end": lambda p: p["a"] + p["b"], "ratio": lambda p: p["b"] / p["a"]}
    fit = infer(f, {"a": 1, "b": 1}, derived=derived, intervals=["end", "ratio"], method=method)
    half = 1.96 * np.sqrt(np.linalg.inv(x.T @ x).sum())
    assert_ends(fit, "end", np.linalg.lstsq(x, y)[0].sum() + np.array([-half, half]))
    exact = exact_interval(
        lambda a, r: -0.5 * np.sum((y - a - a * r * T) ** 2), [2, 1.5], 1, [(0, 9)] * 2
    )
    assert_ends(fit, "ratio", exact)
    assert fit.parameter == ("end", "ratio") and set(fit.estimate) == {"a", "b", "end", "ratio"}
    with pytest.raises(ValueError, match="`intervals` left it out"):
        fit.interval("a")
    assert fit.test({"ratio": exact}).to_frame()["pvalue"].between(0.005, 0.2).all()
    assert str(fit.test({"end": 5}).test({"ratio": exact})) == str(fit.test({"ratio": exact}))
    assert sbi.ht(fit.simll, fit.estimate).tested == ("a", "b")
    profile = fit.profile("ratio")
    assert profile.plot().axes and len(fit.plot().axes) == 2
    assert profile.value.min() < exact[0] and exact[1] < profile.value.max()


@pytest.mark.usefixtures("either_noise")
def test_a_derived_quantity_ends_at_its_own_bound():
    f = with_noise(lambda a: -0.5 * (Z + SE - a) ** 2, 0.1)
    fit = infer(
        f,
        {"a": 1},
        transform={"a": "log"},
        derived={"twice": lambda p: 2 * p["a"], "inverse": lambda p: 1 / p["a"]},
    )
    assert fit.interval("twice")[0] == 0 and fit.interval("inverse")[1] == np.inf
    assert_ends(fit, "twice", (0, 2 * 2.96 * SE))


@pytest.mark.parametrize("method", ["auto", "metamodel", "profile"])
@pytest.mark.usefixtures("either_noise")
def test_all_shares_of_a_simplex_and_a_correlation(method):
    counts, n = np.array([80, 120, 200]), 400
    kind = np.repeat([0, 1, 2], counts)
    u, v = np.random.default_rng(1).multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], n).T

    def correlated(r):
        return -0.5 * np.log1p(-(r**2)) - (u**2 - 2 * r * u * v + v**2) / (2 * (1 - r**2))

    f = with_noise(lambda a, b, c, r: np.log([a, b, c])[kind] + correlated(r), 0.3)
    transform = {("a", "b", "c"): "simplex", "r": (-1, 1)}
    fit = infer(f, {"a": 0.4, "b": 0.4, "c": 0.2, "r": 0}, transform=transform, method=method)
    assert fit.n_failed == 0 and sum(fit.params[x] for x in "abc") == pytest.approx(1)
    again = sbi.ci(fit.simll, method="robust") if method != "profile" else fit
    for name, count in zip("abc", counts, strict=True):
        exact = exact_interval(
            lambda p, k=count: stats.binom.logpmf(k, n, p), [0.3], 0, [(0.01, 0.99)]
        )
        assert_ends(fit, name, exact)
        assert_ends(again, name, exact)
    assert_ends(fit, "r", exact_interval(lambda r: correlated(r).sum(), [0], 0, [(-0.9, 0.9)]))
    assert sbi.ht(fit.simll, {"a": 0.2, "b": 0.3, "c": 0.5}, scale="natural").pvalue > 0.5


@pytest.mark.parametrize("transform", ["none", "log"])
def test_a_flat_parameter_does_not_cost_the_other_its_interval(transform):
    with pytest.warns(doubts.FlatDirectionWarning, match="flat in b"):
        fit = infer(NormalMean(Z, noise=0.03), {"a": 1, "b": 1}, transform={"b": transform})
    assert_ends(fit, "a", (-1.96 * SE, 1.96 * SE))
    assert fit.undetermined == ("b",) and fit.interval("b")[1] == np.inf


@pytest.mark.parametrize(
    ("combine", "transform", "words"),
    [
        (lambda a, b: a * b, "log", r"only a \* b"),
        (lambda a, b: a + 2 * b, "none", r"only a \+ 2 \* b"),
    ],
)
@pytest.mark.usefixtures("either_noise")
def test_the_combination_that_the_data_determine_is_named(combine, transform, words):
    f = with_noise(lambda a, b, c: -0.5 * (Z + 3 - combine(a, b) - c * (T - 0.5)) ** 2, 0.3)
    with pytest.warns(doubts.FlatDirectionWarning, match=words):
        fit = infer(f, {"a": 1, "b": 1, "c": 1}, transform={("a", "b"): transform})
    slope = stats.linregress(T, Z)
    assert_ends(fit, "c", slope.slope + np.array([-1.96, 1.96]) * slope.stderr)


@pytest.mark.usefixtures("either_noise")
def test_an_interval_ends_where_simulations_fail():
    f = with_noise(lambda a: -0.5 * (Z + SE - a) ** 2 if a > 0 else -np.inf, 0.3)
    with pytest.warns(doubts.BoundaryWarning, match="begin to fail"):
        assert_ends(infer(f, {"a": 1}), "a", (0, 2.96 * SE))


@pytest.mark.usefixtures("either_noise")
def test_a_likelihood_that_rises_for_ever_gets_no_interval():
    with pytest.warns(doubts.NotSettledWarning):
        fit = infer(with_noise(lambda a: a + Z, 0.3), {"a": 1})
    assert fit.interval() == (-np.inf, np.inf) and "none" in str(fit) and fit.to_json()


@pytest.mark.parametrize("method", ["auto", "profile"])
@pytest.mark.parametrize("budget", [104, 150, 333, 1000])
@pytest.mark.usefixtures("either_noise")
@pytest.mark.slow
def test_a_budget_is_a_hard_limit(method, budget):
    warnings.simplefilter("ignore", doubts.Doubt)
    calls = []

    def f(params, rng):
        calls.append(params)
        return with_noise(saturating, 0.5)(params, rng)

    fit = infer(f, {"A": 1, "k": 5}, transform=POSITIVE, method=method, budget=budget)
    assert len(calls) == fit.budget == fit.simll.ll.shape[1] <= budget and fit.to_json()
    assert fit.extend(50).budget == len(calls) <= budget + 50
    assert_ends(fit.extend(), "k", exact_saturating(1))


@pytest.mark.parametrize("own_sd", [0.2, pytest.param(0.7, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_reported_errors_are_the_spread_between_seeds(own_sd):
    """Of noise with a standard deviation of 0.7, common random numbers cancel the rest."""
    shared, runs = with_noise(saturating, np.sqrt(0.7**2 - own_sd**2)), 30

    def f(params, rng):
        return shared(params, rng) + uncoupled(rng, params).normal(0, own_sd / np.sqrt(N), N)

    fits = [
        infer(f, {"A": 5, "k": 2}, transform=POSITIVE, intervals="k", method="profile", rng=x)
        for x in range(runs)
    ]
    for end, ends in zip(("lb", "ub"), np.transpose([fit.interval() for fit in fits]), strict=True):
        reported = np.mean([fit.simulation_error[end] ** 2 for fit in fits])
        assert abs(np.log(ends.var(ddof=1) / reported)) < 4 * np.sqrt(2 / (runs - 1))


@pytest.mark.parametrize("method", ["auto", "profile"])
@pytest.mark.usefixtures("either_noise")
def test_a_null_past_the_points_is_measured_even_on_a_bound(method):
    mean, calls = 3.7 * SE, []

    def f(params, rng):
        calls.append(params)
        return with_noise(lambda a: -0.5 * (mean + Z - a) ** 2, 0.1)(params, rng)

    fit = infer(f, {"a": 1}, transform={"a": "log"}, method=method)
    before = fit.interval()
    pvalues = fit.test({"a": [0, 2 * mean]}).pvalue
    # A height has an error of up to 0.3, and so has the log of its p-value.
    np.testing.assert_allclose(np.log(pvalues), stats.chi2.logsf(3.7**2, 1), atol=0.9)
    assert fit.interval() == before
    spent, exact = len(calls), mean + SE * stats.norm.ppf([0.0005, 0.9995])
    np.testing.assert_allclose(fit.interval(level=0.999), exact, atol=0.15 * np.ptp(exact))
    assert fit.test({"a": 0}).pvalue == pvalues[0] and fit.budget < spent == len(calls)


@pytest.mark.usefixtures("either_noise")
def test_a_budget_forbids_that_and_the_guess_is_called_one():
    f = with_noise(lambda a: -0.5 * (4.2 * SE + Z - a) ** 2, 0.1)
    fit = infer(f, {"a": 1}, transform={"a": "log"}, method="profile", budget=200)
    with pytest.warns(doubts.ExtrapolationWarning, match="Report it as under"):
        assert 1e-7 < fit.test({"a": 0}).pvalue < 1e-3


@pytest.mark.usefixtures("either_noise")
def test_a_tail_that_rises_again_is_reported():
    f = with_noise(lambda a: np.full(N, -4.4 * (a * a - 1) ** 2 / N), 0.1)
    with pytest.warns(doubts.SeveralPeaksWarning, match="rises above the cut-off"):
        assert infer(f, {"a": -1}, method="profile").test({"a": 1}).pvalue > 0.05


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("either_noise")
def test_a_profile_that_levels_off_at_the_cut_off_gets_no_confident_end(seed):
    def pieces(a):
        return np.full(N, 1.92 * np.expm1(-(max(a, 0) ** 2)) - min(a, 0) ** 2) / N

    with warnings.catch_warnings(action="ignore", category=doubts.ImpreciseWarning):
        fit = infer(with_noise(pieces, 0.3), {"a": 0.5}, method="profile", rng=seed)
    assert fit.interval()[1] == np.inf or [doubt.kind for doubt in fit.doubts] == ["imprecise"]
    assert fit.budget < 2 * USUAL_BUDGET


@pytest.mark.usefixtures("either_noise")
@pytest.mark.slow
def test_workers_and_a_resumed_checkpoint_change_nothing(tmp_path):
    calls = []

    def f(params, rng):
        calls.append(params)
        if len(calls) == 500:
            raise KeyboardInterrupt
        return with_noise(saturating, 0.7)(params, rng)

    problem = {"start": {"A": 1, "k": 5}, "transform": POSITIVE}
    with pytest.raises(KeyboardInterrupt) as stopped:
        infer(f, **problem, checkpoint=tmp_path / "log")
    assert stopped.value.finished.ll.shape[1] == 499
    resumed = infer(f, **problem, checkpoint=tmp_path / "log")
    assert len(calls) == resumed.budget + 2 and "profile" in resumed.methods.values()
    spread = infer(with_noise(saturating, 0.7), **problem, workers=2)
    np.testing.assert_array_equal([resumed.lb, resumed.ub], [spread.lb, spread.ub])


@pytest.mark.slow
def test_dask_gives_the_same_fit_with_raised_particles_and_a_global_search():
    distributed = pytest.importorskip("distributed")
    f = pm.loglik_simulator(random_walk(np.cumsum(Z[:60]) + Z[60:120], particles=10))
    problem = {"start": {"sd": (0.3, 3)}, "method": "profile", "rng": 1}
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        spread = sbi.infer(f, **problem, executor=client)
    assert spread.interval() == sbi.infer(f, **problem, workers=1).interval()


@pytest.mark.usefixtures("either_noise")
def test_twelve_correlated_parameters_on_different_scales():
    rng, scales = np.random.default_rng(2), np.logspace(-1, 1, 12)
    X = (rng.normal(size=(500, 1)) + 0.7 * rng.normal(size=(500, 12))) * scales
    y = rng.logistic(size=500) < X @ (0.2 / scales * np.resize([1, -1], 12))

    def pieces(**b):
        odds = X @ list(b.values())
        return y * odds - np.logaddexp(0, odds)

    names = [f"b{k:02}" for k in range(12)]
    fit = infer(with_noise(pieces, 1), dict.fromkeys(names, 0), intervals=names[::5])
    best = np.zeros(12)
    for _ in range(10):
        p = special.expit(X @ best)
        cov = np.linalg.inv(X.T * p * (1 - p) @ X)
        best += cov @ X.T @ (y - p)
    for k in (0, 5, 10):
        assert_ends(fit, names[k], best[k] + np.array([-1.96, 1.96]) * np.sqrt(cov[k, k]))
    assert fit.degree < 4  # The polynomial about the maximum stays small.


@pytest.mark.slow
def test_consett_with_every_default():
    """The ends are those of the course's profiles, and of filters with eta at 1."""
    fit = sbi.infer(pm.loglik_simulator(pm.consett()), {"beta": 15, "eta": 0.15, "rho": 0.3}, rng=1)
    for name, exact in {"beta": (2.1, 11), "eta": (0.21, 1), "rho": (0.029, 0.165)}.items():
        assert_ends(fit, name, exact)
    assert fit.interval("eta")[1] == 1 and fit.trajectories < 10**7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "profil"}, "did you mean 'profile'"),
        ({"intervals": ["b"]}, "intervals names 'b'"),
        ({"intervals": []}, "intervals is empty"),
        ({"derived": {"a": lambda p: 1}}, "names no parameter"),
        ({"derived": {"x": lambda p: p["b"]}}, r"derived\['x'\] raised KeyError"),
        ({"derived": {"x": lambda p: [1, 2]}}, "returns one number"),
        ({"derived": {"x": lambda p: 2}}, "does not change with a"),
        ({"start": {"a": (2, 1)}}, r"a range \(low, high\)"),
        ({"start": {"a": (-1, 1)}, "transform": {"a": "log"}}, "a is -1"),
    ],
)
def test_bad_input_is_named_before_any_simulation(options, message):
    f = NormalMean(Z)
    with pytest.raises(ValueError, match=message):
        infer(f, **{"start": {"a": 1}} | options)
    assert f.calls == 0


@pytest.mark.usefixtures("either_noise")
def test_the_summary_calls_only_a_real_bound_a_bound():
    f = with_noise(lambda a: -0.5 * (Z - a) ** 2, 0.3)
    twice = {"twice": lambda p: 2 * p["a"]}
    fit = infer(f, {"a": 0.5}, transform={"a": "log"}, derived=twice, intervals="twice")
    assert str(fit).count("bound") == 1 and "none" not in str(fit)
    with pytest.warns(doubts.Doubt):
        short = infer(lambda p, rng: rng.normal(size=3), {"a": 0.5}, budget=60)
    assert np.isinf(short.interval()).any() and " bound " not in str(short)


@dataclass(frozen=True)
class QuietFilter:
    """Like a filter, its variance is `variance` at 1,000 particles, and its likelihood unbiased."""

    variance: float
    is_adjustable: bool = True
    precision: int = 1000
    is_unbiased = True

    def with_precision(self, particles):
        return replace(self, precision=particles)

    def __call__(self, params, rng):
        each = self.variance * 1000 / self.precision / N
        return saturating(**params) + rng.normal(-each / 2, np.sqrt(each), N)


@pytest.mark.parametrize(
    ("simulator", "budget", "fewest"),
    [
        (QuietFilter(0.005), None, 250),
        (QuietFilter(0.005, is_adjustable=False), None, 1000),
        (QuietFilter(0.005), 600, 1000),
    ],
)
def test_profiles_spare_particles_only_where_they_may(simulator, budget, fewest):
    fit = infer(simulator, {"A": 1, "k": 5}, transform=POSITIVE, method="profile", budget=budget)
    assert min(done["particles"] for done in fit.rounds) == fewest
    assert_ends(fit, "A", exact_saturating(0))
    assert_ends(fit, "k", exact_saturating(1))


@pytest.mark.usefixtures("either_noise")
def test_a_quiet_window_that_cannot_serve_is_left_half_filled():
    def few_inform(a):
        return -0.5 * (Z - a) ** 2 * (np.arange(N) < 2)

    fit = infer(with_noise(few_inform, 0.1), {"a": 1.0})
    window = itertools.takewhile(lambda done: done["phase"] != "climb", fit.rounds)
    assert fit.methods == {"a": "profile"}
    assert sum(done["simulations"] for done in window) < 0.7 * USUAL_BUDGET
    assert_ends(fit, "a", Z[:2].mean() + np.array([-1, 1]) * 1.959964 / np.sqrt(2))


@dataclass(frozen=True)
class FilterOfSmallErrors(QuietFilter):
    """Its variance soars as the measurement error `tau` nears 0, as a real filter's does."""

    def __call__(self, params, rng):
        each = self.variance / params["tau"] * 1000 / self.precision / N
        return with_errors(params["tau"]) + rng.normal(-each / 2, np.sqrt(each), N)


def with_errors(tau):
    return stats.norm.logpdf(1.06 * Z, scale=np.hypot(1, tau))


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_where_the_noise_soars_is_not_chased(seed):
    simulator = FilterOfSmallErrors(0.02)
    fit = infer(simulator, {"tau": 0.5}, transform={"tau": "log"}, method="profile", rng=seed)
    top = with_errors(np.sqrt(1.06**2 - 1)).sum()
    upper = optimize.brentq(lambda tau: with_errors(tau).sum() - top + 1.9207, 0.4, 2)
    assert with_errors(0).sum() > top - 1.9207 and fit.interval()[0] == 0
    assert_ends(fit, "tau", (0, upper))
    assert max(done["particles"] for done in fit.rounds) <= 8000


def test_an_end_between_a_plateau_and_a_far_point_is_found_by_bisection():
    """A scale that is not declared, so that the search starts deep on its plateau."""
    f = with_noise(lambda z: -0.5 * (Z - SE - np.exp(min(z, 50))) ** 2, 0.1)
    upper = np.exp(infer(f, {"z": -100.0}, method="profile").interval()[1])
    assert abs(upper / (SE * (np.hypot(1.959964, 1) - 1)) - 1) < 4 * 0.04
