"""Calls on which R's sbim fails or is wrong, and bad input."""

import numpy as np
import pandas as pd
import pytest
from examples import quadratic_simulations
from recorded import R_CASES, simulations

import sbi_meta as sbi

GAMMA = simulations(R_CASES / "gamma_poisson.csv")
SKEWED = simulations(R_CASES / "skewed_1d.csv")
TWO = simulations(R_CASES / "volatility_2d.csv")


def test_defaults_that_fail_in_r():
    assert sbi.ht(GAMMA, 1.0).pvalue == sbi.ht(GAMMA, 1.0, "parameter", "stationary").pvalue
    assert (
        sbi.ci(GAMMA, k1_method="autocov")["max_lag"]
        == sbi.ht(GAMMA, 1, k1_method="autocov")["max_lag"]
    )
    assert sbi.ci(GAMMA, ci="MESLE")["pval_cubic"] == sbi.ht(GAMMA, 1)["pval_cubic"]


def test_simlls_weights_are_used():
    w = np.linspace(1, 5, 61)
    weighted = sbi.ci(sbi.simll(GAMMA.ll, GAMMA.params, w))
    assert weighted.lb == sbi.ci(GAMMA, weights=w).lb != sbi.ci(GAMMA).lb


def test_totals_are_enough_for_the_mesle_but_not_the_parameter():
    totals = sbi.simll(GAMMA.loglik, GAMMA.params[:, 0])
    assert sbi.ci(totals, ci="MESLE").lb == pytest.approx(sbi.ci(GAMMA, ci="MESLE").lb)
    with pytest.raises(ValueError, match="1 piece.*one row for each observation"):  # noqa: RUF043
        sbi.ht(totals, 1)


@pytest.mark.parametrize("auto_adjust", [False, True])
def test_intervals_follow_a_shift_and_a_rescaling(auto_adjust):
    usual = sbi.ci(SKEWED, auto_adjust=auto_adjust)
    moved = sbi.ci(sbi.simll(SKEWED.ll, 50 + 0.001 * SKEWED.params), auto_adjust=auto_adjust)
    np.testing.assert_allclose(
        (np.r_[moved.lb, moved.ub] - 50) * 1000, np.r_[usual.lb, usual.ub], 1e-6
    )


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.parametrize("step", [1, 9])  # So few points that the adjustment has to back off.
def test_auto_adjust_equals_passing_its_weights_by_hand(step):
    x = np.linspace(-2, 2, 90)[::step]
    s = (
        sbi.simll(100 * (x - np.exp(x)) + np.random.default_rng(1).normal(0, 0.01, len(x)), x)
        if step > 1
        else SKEWED
    )
    adjusted = sbi.ht(s, [0.0, 0.1], "MESLE", autoAdjust=True).to_dict()
    by_hand = sbi.ht(s, [0.0, 0.1], "MESLE", weights=adjusted.pop("updated_weights")).to_dict()
    assert adjusted == by_hand
    estimate = adjusted["meta_model_MLE_for_MESLE"]
    assert sbi.ht(s, estimate, "MESLE", auto_adjust=True).pvalue == pytest.approx(1)


def test_a_fit_that_opens_upward_gives_the_same_numbers_and_a_warning():
    with pytest.warns(sbi.doubts.NoMaximumWarning, match="no maximum") as caught:
        upward = sbi.ci(sbi.simll(-GAMMA.ll, GAMMA.params))
    assert upward.lb == pytest.approx(sbi.ci(GAMMA).lb) and caught[0].filename == __file__


def test_the_point_test_uses_column_sums():
    assert (
        sbi.ht(sbi.simll(GAMMA.ll), (-420, 900)).pvalue
        == sbi.ht(sbi.simll(GAMMA.loglik), [(-420, 900)]).pvalue
    )


@pytest.mark.parametrize("mean", ["mu", "mean"])
def test_a_named_mean_is_never_taken_for_the_variance(mean):
    s = sbi.simll(np.random.default_rng(1).normal(5, 1, 50))
    null = {"sigma_sq": 1.0, mean: 5.0}
    for given in null, [null], pd.Series(null), pd.DataFrame([null]):
        assert sbi.ht(s, given).pvalue == sbi.ht(s, (5.0, 1.0)).pvalue


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_names_in_another_order_keep_their_columns(table):
    s = sbi.simll([-1.0, -2.0], table({"a": [1, 2], "b": [30, 40]}), names=["b", "a"])
    assert s.names == ("b", "a") and s.design["a"].tolist() == [1, 2]


def test_correlated_blocks_are_warned_of():
    rng, theta = np.random.default_rng(1), np.linspace(-1, 1, 30)
    y = np.sin(np.arange(400) / 40)
    s = sbi.simll(-0.5 * (y[:, None] - theta) ** 2 + rng.normal(0, 0.1, (400, 30)), theta)
    for method in ("quadratic", "robust"):
        with pytest.warns(sbi.doubts.CorrelatedBlocksWarning, match="larger batch_size"):
            sbi.ci(s, method=method)


def test_a_failed_cubic_check_points_to_the_robust_method():
    assert "method='robust'" in str(sbi.ci(SKEWED)) and "robust" not in str(sbi.ci(GAMMA))


def test_the_cubic_check_is_left_out_with_too_few_points():
    s, _ = quadratic_simulations(np.random.default_rng(1), size=4, noise=0.01)
    assert "pval_cubic" not in sbi.ht(s, 0, "MESLE").to_dict()


def with_failure():
    ll = GAMMA.ll.copy()
    ll[7, 12] = -np.inf
    return sbi.simll(ll, GAMMA.params)


X = GAMMA.params[:, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sbi.simll(GAMMA.ll.T, X), "transposed: pass ll.T"),
        (lambda: sbi.simll(TWO.ll, TWO.params.T), "transposed: pass params.T"),
        (lambda: sbi.simll(GAMMA.ll, X[1:]), r"\(200, 61\).*\(60, 1\)"),
        (lambda: sbi.simll(GAMMA.ll, np.r_[np.nan, X[1:]]), r"params is nan at index \[0\]"),
        (lambda: sbi.simll(GAMMA.ll, X, X - 0.6), "weights is -0.1 at index 0"),
        (lambda: sbi.simll(GAMMA.ll, X, [1, 2]), "weights has shape"),
        (lambda: sbi.simll([["a"]]), "ll is not an array of numbers"),
        (lambda: sbi.simll(TWO.ll, TWO.params, names=["a", "a"]), "2 different"),
        (lambda: sbi.ci(with_failure()), r"point\(s\) 12.*piece\(s\) 7 hold -inf.*without_failed"),
        (lambda: sbi.opt_design(with_failure()), "without_failed"),
        (lambda: sbi.ci(sbi.simll(GAMMA.ll, 0 * X + 2)), "theta constant at 2"),
        (
            lambda: sbi.ci(sbi.simll(GAMMA.ll, np.c_[X, 1 - 2 * X])),
            "theta1 and theta2 are collinear",
        ),
        (lambda: sbi.ci(sbi.simll(GAMMA.ll, X > 1)), "at least 3 distinct values"),
        (lambda: sbi.ci(sbi.simll(GAMMA.ll[:, :3], X[:3])), "4 or more points"),
        (lambda: sbi.ci(sbi.simll(0 * GAMMA.ll - 1, X)), "no curvature"),
        (lambda: sbi.ci(GAMMA, batch_size=200), "1 block.*smaller batch_size"),
        (lambda: sbi.ci(GAMMA, k1_method="autocov", max_lag=199), "max_lag is 199"),
        (lambda: sbi.ci(GAMMA, level=95), "level is 95"),
        (lambda: sbi.ci(GAMMA, case="idd"), "case is 'idd' .did you mean 'iid'"),
        (lambda: sbi.ci(GAMMA, method="robust", auto_adjust=True), "auto_adjust goes only with"),
        (lambda: sbi.ci(GAMMA, batchsize=3), "did you mean 'batch_size'"),
        (lambda: sbi.ci(GAMMA.ll), "Give simll"),
        (lambda: sbi.ci(TWO).interval(), "Name the parameter"),
        (lambda: sbi.ht(TWO, [1, 2, 3]), "Give 2 value"),
        (lambda: sbi.ht(TWO, {"logtau": 0}), "did you mean 'log_tau'"),
        (lambda: sbi.ht(GAMMA, np.nan), "null_value is nan"),
        (lambda: sbi.ht(GAMMA, (1, 2, 3), "moments"), r"Give \(a, b, c, sigma_sq\)"),
        (lambda: sbi.ht(GAMMA, (1, 2, 3, -1), "moments"), "variance of -1"),
        (lambda: sbi.ht(GAMMA, (0, 1), "moments", type="point"), "at one point"),
    ],
)
def test_bad_input_is_named_with_its_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
