import numpy as np
import pytest
from recorded import R_CASES, simulations
from scipy import special, stats

import sbi_meta as sbi


def test_the_objective_is_the_delta_method_variation_in_two_dimensions():
    s = simulations(R_CASES / "skewed_2d.csv")
    found = sbi.opt_design(s, weight=7)
    standard = (np.vstack([s.params, found.par]) - s.params.mean(axis=0)) / s.params.std(
        axis=0, ddof=1
    )
    x, y = standard.T
    X, w = np.column_stack([x**0, x, y, x * x, x * y, y * y]), np.r_[found.Wadj, found.wadj_new]
    A = np.linalg.lstsq(X[:-1] * np.sqrt(w[:-1, None]), s.loglik * np.sqrt(w[:-1]))[0]

    def curvature(A):
        return np.array([[A[3], A[4] / 2], [A[4] / 2, A[5]]])

    def estimate(A):
        return -np.linalg.solve(curvature(A), A[1:3]) / 2

    J = np.column_stack([(estimate(A + h) - estimate(A - h)) / 2e-5 for h in 1e-5 * np.eye(6)])
    variation = -np.trace(np.linalg.solve(curvature(A), J @ np.linalg.solve(X.T * w @ X, J.T)))
    offset = standard[-1] - estimate(A)
    assert found.logSTV == pytest.approx(np.log(variation), abs=1e-6)
    assert found.wadj_new == pytest.approx(
        7 * np.exp(offset @ curvature(A) @ offset / found.refgap)
    )


def test_chosen_points_estimate_better_than_an_even_grid():
    rng, errors = np.random.default_rng(1), []

    def estimate(x, noise):
        s = sbi.simll(-40 * (x - 0.2) ** 2 + 3 * noise, x)
        return sbi.ht(s, 0, "MESLE").estimate["theta"]

    pilot = np.linspace(-1, 1, 12)
    chosen = sbi.opt_design(
        sbi.simll(-40 * (pilot - 0.2) ** 2 + 3 * rng.normal(size=12), pilot),
        size=24,
        auto_adjust=False,
    )
    points = np.r_[pilot, chosen.design["theta"]]
    grid = np.linspace(points.min(), points.max(), 36)  # As wide, so that it is no straw man.
    for _ in range(400):
        errors.append([(estimate(x, rng.normal(size=36)) - 0.2) ** 2 for x in (points, grid)])
    gains = np.diff(errors, axis=1)[:, 0]
    assert gains.mean() > 3 * stats.sem(gains)


def test_mcap_on_an_exact_parabola_is_the_likelihood_ratio_interval():
    x = np.linspace(-1, 1, 41)
    found = sbi.mcap(sbi.simll(-0.5 * ((x - 0.1) / 0.2) ** 2, x))
    assert found.se_stat == pytest.approx(0.2) and found.se_mc < 1e-8
    np.testing.assert_allclose(found.interval(), stats.norm(0.1, 0.2).interval(0.95), atol=2 / 999)


def test_mcaps_plot_marks_a_natural_scale_truth():
    x = np.linspace(-1, 1, 41)
    found = sbi.mcap(sbi.simll(-10 * x**2, {"a": x}, transform={"a": "log"}))
    lines = {line.get_label(): line for line in found.plot(truth={"a": 2}).axes[0].lines}
    assert lines["true value"].get_xdata()[0] == pytest.approx(np.log(2))


def test_mcap_widens_the_cutoff_by_the_ratio_of_the_variances():
    rng, x = np.random.default_rng(1), np.linspace(-1, 1, 200)
    found = sbi.mcap(sbi.simll(-0.5 * (x / 0.2) ** 2 + rng.normal(0, 2, 200), x))
    assert found.se_mc > 0
    assert found.delta == pytest.approx(
        stats.chi2(1).ppf(0.95) / 2 * (1 + (found.se_mc / found.se_stat) ** 2)
    )


def test_mcaps_smooth_is_weighted_local_quadratic_regression():
    s = simulations(R_CASES / "skewed_1d.csv")
    found, x = sbi.mcap(s), s.params[:, 0]
    for at, smoothed in zip(found.grid[::111], found.smoothed[::111], strict=True):
        distances = np.abs(x - at) / np.sort(np.abs(x - at))[int(0.75 * 90) - 1]
        weights = np.clip(1 - distances**3, 0, None) ** 3
        assert smoothed == pytest.approx(np.polyfit(x - at, s.loglik, 2, w=np.sqrt(weights))[-1])


def test_mcap_says_when_the_profile_does_not_reach_the_cutoff():
    x = np.linspace(-0.1, 1, 41)
    with pytest.warns(sbi.doubts.UnboundedIntervalWarning):
        assert sbi.mcap(sbi.simll(-10 * x**2, x)).lb == -np.inf


@pytest.mark.parametrize(("names", "total"), [("pqr", 1.0), ("pqr", 0.8), ("pq", 1.0)])
def test_proposed_shares_stay_on_their_simplex(names, total):
    rng, counts = np.random.default_rng(1), np.array([9, 8, 2])
    shares = total * rng.dirichlet(counts + 1, 200)
    columns = dict(zip(names, special.logit(shares.T), strict=False))
    ll = np.log(shares) @ counts + rng.normal(0, 0.3, 200)
    s = sbi.simll(ll, columns, transform=dict.fromkeys(names, "logit"))
    found = sbi.opt_design(s, init=s.params[0], size=12, auto_adjust=False)
    sums = sum(found.design.values())
    assert np.allclose(sums, total) if len(names) == 3 else sums.max() < total
    np.testing.assert_allclose(found.par, found.points[0])


@pytest.mark.parametrize(
    "counts", [[10] * 4, [10] * 5, [2, 14, 3, 3, 12, 1], [1, 1, 2, 3, 20, 9, 1]]
)
def test_mcap_of_replicates_at_few_values_is_a_quadratic_s_own_interval(counts):
    a = np.repeat(np.linspace(-2, 2, len(counts)), counts)
    noise = np.random.default_rng(1).normal(0, 1e-6, len(a))
    found = sbi.mcap(sbi.simll(-2 * (a - 0.1) ** 2 + noise, {"a": a}), span=0.5)
    grid_step = 4 / 999
    np.testing.assert_allclose(found.interval(), stats.norm.interval(0.95, 0.1, 0.5), 0, grid_step)


def test_a_quartic_that_the_cubic_check_cannot_see_keeps_the_proposal_near():
    x = np.linspace(-5, 5, 41)
    s = sbi.simll(-(x**2) - 0.1 * x**4 + np.random.default_rng(1).normal(0, 1, 41), x)
    assert sbi.ci(s, ci="MESLE").pval_cubic > 0.01
    assert abs(sbi.opt_design(s).par) < 4


@pytest.mark.slow
def test_proposals_in_a_loop_settle_either_side_of_the_maximum():
    """Park's Example S7."""

    def simulate(x, rng):
        mean = -((x - 0.2) ** 2) + np.minimum(4, 0.2 * x**3) - 0.1 * (x + 1) ** 4
        return mean + rng.normal(0, 5, np.shape(x))

    for rng in np.random.default_rng(7).spawn(4):
        y, gap = simulate(x := np.linspace(-5, 5, 21), rng), np.inf
        for _ in range(100):
            found = sbi.opt_design(sbi.simll(y, x), refgap=gap)
            x, y, gap = np.r_[x, found.par], np.r_[y, simulate(found.par, rng)], found.refgap
        assert 1.5 < np.median(np.abs(x[-20:])) < 4 and x[-20:].min() < 0 < x[-20:].max()
