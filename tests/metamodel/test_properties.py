"""What must not change a result, and the level of each test where its assumptions hold."""

import numpy as np
import pytest
from examples import critical_value, quadratic_simulations
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sbi_meta as sbi

pytestmark = pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")

rngs = st.integers(0, 10**6).map(np.random.default_rng)
SETTINGS = [
    {"case": "iid"},
    {"k1_method": "blocks", "batch_size": 7},
    {"k1_method": "autocov"},
    {"k1_method": "autocov", "max_lag": 2},
    {"method": "robust"},
    {"method": "robust", "case": "iid"},
]
settings = st.sampled_from(SETTINGS)


@given(rngs, st.integers(1, 3), st.sampled_from([*SETTINGS, {}, {"test": "MESLE"}]))
def test_units_and_order_change_nothing(rng, dim, options):
    s, _ = quadratic_simulations(rng, size=120, dim=dim)
    weights, nulls = rng.uniform(0.5, 2, 120), rng.normal(0, 0.2, (3, dim))
    shift, scale = rng.uniform(-100, 100, dim), rng.choice([1e-3, -1, 1e4], dim)
    columns, order = rng.permutation(dim), rng.permutation(120)

    def moved(points):
        return ((points + shift) * scale)[:, columns]

    other = sbi.simll(s.ll[:, order] - 1000, moved(s.params)[order], weights[order])
    expected = sbi.ht(s, nulls, weights=weights, **options).pvalue
    np.testing.assert_allclose(sbi.ht(other, moved(nulls), **options).pvalue, expected, 1e-6, 1e-12)


@given(rngs, st.integers(1, 3), settings, st.floats(0.5, 0.99))
def test_an_intervals_ends_have_p_equal_to_one_less_the_level(rng, dim, options, level):
    s, _ = quadratic_simulations(rng, size=120, dim=dim, noise=0.2)
    found = sbi.ci(s, level, **options)
    for name, *ends in zip(s.names, found.lb, found.ub, strict=True):
        np.testing.assert_allclose(sbi.ht(s, {name: ends}, **options).pvalue, 1 - level, 1e-6)


@given(rngs, settings)
def test_weight_zero_is_the_same_as_leaving_out_even_a_failed_simulation(rng, options):
    s, _ = quadratic_simulations(rng)
    ll, kept = s.ll.copy(), rng.random(40) > 0.2
    ll[3, ~kept] = rng.choice([np.nan, -np.inf], (~kept).sum())
    ours = sbi.ci(sbi.simll(ll, s.params).without_failed(), **options)
    left_out = sbi.ci(sbi.simll(s.ll[:, kept], s.params[kept]), **options)
    np.testing.assert_allclose([ours.lb, ours.ub], [left_out.lb, left_out.ub], 1e-8)


def test_inverted_and_unbounded_sets_are_what_ht_accepts():
    rng, grid, kinds = np.random.default_rng(1), np.linspace(-40, 40, 801), set()
    for centre in [0, 2] * 15:  # With no slope either, nothing can be rejected.
        s, _ = quadratic_simulations(rng, noise=8, centre=centre)
        found = sbi.ci(s, ci="MESLE")
        between = (found.lb <= grid) & (grid <= found.ub)
        np.testing.assert_array_equal(
            between != found.inverted, sbi.ht(s, grid, "MESLE").pvalue > 0.05
        )
        kinds |= {doubt.kind for doubt in found.doubts}
        if found.inverted[0]:
            assert found.interval() == (-np.inf, np.inf) and "OUTSIDE" in str(found)
    assert {"inverted", "unbounded"} <= kinds


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.slow
def test_the_mesle_and_moments_pvalues_are_uniform_when_the_metamodel_holds(dim):
    rng, pvalues = np.random.default_rng(dim), []
    theta, w = rng.uniform(-1, 1, (12, dim)), rng.uniform(0.2, 3, 12)
    b, c = np.full(dim, 3.0), -5 * np.eye(dim)
    for _ in range(500):
        s = sbi.simll(
            7 + theta @ b - 5 * (theta**2).sum(axis=1) + rng.normal(0, 2 / np.sqrt(w)), theta, w
        )
        tests = sbi.ht(s, b / 10, "MESLE"), sbi.ht(s, (7, b, c, 4), "moments")
        pvalues.append([test.pvalue[0] for test in tests])
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for column in np.transpose(pvalues))


def rejection_rate_is_five_percent(pvalues):
    return abs(np.mean(np.less(pvalues, 0.05)) - 0.05) < 4 * np.sqrt(0.05 * 0.95 / len(pvalues))


@pytest.mark.parametrize("method", ["quadratic", "robust"])
@pytest.mark.slow
def test_profiles_keep_their_level_on_correlated_parameters(method):
    rng, singles, pairs = np.random.default_rng(1), [], []
    mixing = np.array([[1, 0.9, 0], [0, 0.4, 0.5], [0, 0, 100]])
    for _ in range(400):
        s, _ = quadratic_simulations(rng, size=150, dim=3)
        s = sbi.simll(s.ll, s.params @ mixing, names=["a", "b", "c"])
        singles.append(sbi.ht(s, {"b": 0}, case="iid", method=method).pvalue[0])
        pairs.append(sbi.ht(s, {"c": 0, "a": 0}, case="iid", method=method).pvalue[0])
    assert all(stats.kstest(p, "uniform").pvalue > 1e-3 for p in (singles, pairs))


@pytest.mark.parametrize("method", ["quadratic", "robust"])
def test_without_noise_a_profile_interval_is_students(method):
    s, mean = quadratic_simulations(np.random.default_rng(1), n=500, size=3000, dim=2, noise=1e-6)
    slopes = np.linalg.lstsq(
        np.c_[np.ones(3000), s.params], (s.ll + 0.5 * (s.params**2).sum(axis=1)).T
    )[0]
    half = stats.t(499).ppf(0.975) * stats.sem(slopes[1:].T)
    found = sbi.ci(s, case="iid", method=method)
    # The paper's F law has M - p degrees of freedom where Student's has n - 1.
    np.testing.assert_allclose([mean - found.lb, found.ub - mean], [half, half], 2e-3)


def test_the_robust_method_keeps_its_level_on_a_window_where_the_papers_does_not():
    rng, log_rate = np.random.default_rng(1), np.linspace(-1, 1, 150)
    pvalues = {"quadratic": [], "robust": []}
    for _ in range(300):
        y, x = rng.geometric(0.5, (600, 1)) - 1, rng.exponential(size=(600, 150)) / np.exp(log_rate)
        s = sbi.simll(y * np.log(x) - x, log_rate)
        for method, found in pvalues.items():
            found.append(sbi.ht(s, 0, case="iid", method=method).pvalue[0])
    assert rejection_rate_is_five_percent(pvalues["robust"])
    assert np.mean(np.less(pvalues["quadratic"], 0.05)) > 0.2


def test_the_robust_method_sees_noise_that_all_pieces_share():
    rng, pvalues = np.random.default_rng(1), []
    for _ in range(300):
        s, _ = quadratic_simulations(rng, n=200, size=80, noise=0)
        shared = sbi.simll(s.ll + rng.normal(0, 0.1, 80), s.params)
        pvalues.append(sbi.ht(shared, 0, case="iid", method="robust").pvalue[0])
    assert rejection_rate_is_five_percent(pvalues)


def test_the_robust_interval_for_a_regression_slope_has_the_hc2_standard_error():
    from statsmodels.api import OLS

    rng, slopes = np.random.default_rng(1), np.linspace(-2, 2, 40)
    x, errors = np.tile(rng.lognormal(size=15), 2), np.outer([1, -1], rng.normal(size=15)).ravel()
    s = sbi.simll(-0.5 * (errors[:, None] - np.outer(x, slopes)) ** 2, slopes)
    scores = x * errors / np.sqrt(1 - x**2 / (x @ x))
    half_width = critical_value(scores) * OLS(errors, x).fit(cov_type="HC2").bse[0]
    found = sbi.ci(s, case="iid", method="robust")
    np.testing.assert_allclose(found.interval(), [-half_width, half_width], rtol=1e-5)


def test_a_robust_interval_leans_towards_the_flat_side_as_the_likelihood_ratios_does():
    y, log_rate = stats.expon.ppf((np.arange(20) + 0.5) / 20), np.linspace(-1, 1, 60)
    found = sbi.ci(
        sbi.simll(log_rate - np.outer(y, np.exp(log_rate)), log_rate), case="iid", method="robust"
    )
    ends, best = np.r_[found.lb, found.ub], -np.log(y.mean())
    falls = 20 * (np.expm1(ends - best) - (ends - best))
    scores = (1 - y / y.mean()) / np.sqrt(1 - y / y.sum())  # Each y is its piece's curvature.
    critical = critical_value(scores, centre=0)
    np.testing.assert_allclose(2 * falls / np.mean(scores**2), critical**2, 0.02)


def test_the_wishart_correction_is_students_t_when_the_data_dominate():
    s, _ = quadratic_simulations(np.random.default_rng(1), n=40, size=2000, noise=0.01)
    options = {"k1_method": "blocks", "batch_size": 8}
    plain = sbi.ht(s, [0.2, -0.4], **options).pvalue
    expected = stats.f.sf(stats.f.isf(plain, 1, 1997), 1, 4)
    corrected = sbi.ht(s, [0.2, -0.4], MCcorrection="Wishart", rng=1, **options).pvalue
    assert (np.abs(corrected - expected) < 4 * np.sqrt(expected * (1 - expected) / 1e5)).all()
    found = sbi.ci(s, mc_correction="Wishart", rng=1, **options)
    at_ends = sbi.ht(s, [*found.lb, *found.ub], mc_correction="Wishart", rng=1, **options).pvalue
    np.testing.assert_allclose(at_ends, 0.05, atol=2e-5)  # Two steps of the empirical law.
