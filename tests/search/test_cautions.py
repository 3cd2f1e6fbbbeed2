"""A fit says when its own likelihood estimate, or its cut-off, is not what it seems."""

import warnings

import numpy as np
import pytest
from examples import assert_ends, exact_interval, with_noise
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta import doubts
from sbi_meta.search.panel.units import paired

N = 200
Z = stats.zscore(np.random.default_rng(0).normal(size=N))


def infer(simulator, start, **options):
    with warnings.catch_warnings(action="ignore", category=doubts.Doubt):
        return sbi.infer(simulator, start, **{"rng": 1, "workers": 1} | options)


def kinds(fit):
    return {doubt.kind for doubt in fit.doubts}


def independent_series(dim, particles=1000, n=60):
    """Autoregressions, seen with an error `tau` of 0.5, as one vector state."""
    rng, x = np.random.default_rng(dim), np.zeros((n + 1, dim))
    for t in range(n):
        x[t + 1] = 0.7 * x[t] + rng.normal(0, 0.5, dim)
    return pm.Model(
        {"y": rng.normal(x[1:], 0.5)},
        states={"x": dim},
        params={"tau": 1.0},
        transforms={"tau": "log"},
        rinit=lambda: {"x": np.zeros(dim)},
        rprocess=lambda x, rng: {"x": 0.7 * x + rng.normal(0, 0.5, dim)},
        dmeasure=lambda y, x, tau: np.sum(pm.normal_logpdf(y, x, tau)),
        particles=particles,
    )


@pytest.mark.parametrize(
    "options", [{}, {"budget": 100}, {"method": "metamodel"}, {"method": "profile", "budget": 300}]
)
def test_a_collapsed_filter_is_reported_at_any_effort(options):
    fit = infer(pm.loglik_simulator(independent_series(20), 100), {"tau": 1.0}, **options)
    assert "collapse" in kinds(fit) and "not for the parameters" in " ".join(str(fit).split())


def test_the_cap_on_particles_is_reported():
    fit = infer(pm.loglik_simulator(independent_series(20, particles=4)), {"tau": 1.0})
    assert "collapse" in kinds(fit) and "256 particles, the most" in " ".join(str(fit).split())


def test_a_one_draw_simulator_and_a_sound_filter_have_no_such_caution():
    model = pm.normal_normal(np.sqrt(2) * Z)
    assert not infer(pm.loglik_simulator(model, fixed={"tau": 1.0}), {"theta": 1.0}).doubts
    assert not infer(pm.loglik_simulator(independent_series(2)), {"tau": 1.0}).doubts


def test_the_cap_on_simulations_is_reported(monkeypatch):
    monkeypatch.setattr("examples.Noise.is_coupled", False)
    fit = infer(with_noise(lambda a: -((Z - a) ** 2) / 2, 20), {"a": 1.0}, method="profile")
    assert any("cap on simulations" in str(doubt) for doubt in fit.doubts)


@pytest.mark.usefixtures("either_noise")
@pytest.mark.slow
def test_a_ridge_that_runs_far_out_does_not_raise_the_cut_off():
    t = np.linspace(0.2, 9, 80)
    y = 2.5 * np.exp(-t / 1.5) - 4 * np.exp(-t / 9) + np.random.default_rng(5).normal(0, 0.2, 80)

    def pieces(a, b, fast, slow):
        return -0.5 * ((y - a * np.exp(-t / fast) + b * np.exp(-t / slow)) / 0.2) ** 2

    start, logs = {"a": 2, "b": 3, "fast": 1, "slow": 5}, {("fast", "slow"): "log"}
    f = with_noise(pieces, 0.02 * np.sqrt(80))
    fit = infer(f, start, transform=logs, intervals="fast", case="iid")
    box = [(0, 50), (0, 50), (0.3, 3), (3.1, 99)]
    lower, _ = exact_interval(lambda *x: pieces(*x).sum(), [2.5, 4, 1.5, 9], 2, box)
    # The other end is level far out, so twice the distance to the estimate stands for the width.
    assert abs(fit.interval()[0] - lower) < 4 * 0.04 * 2 * (1.81 - lower)
    assert fit.robust_factors["fast"] <= 1


def test_the_table_shows_a_robust_factor_that_is_not_one():
    y = np.r_[stats.zscore(Z[:26]), 12.0]
    f = with_noise(lambda a: -((y + 0.3 - a) ** 2) / 2, 0.05)
    fit = infer(f, {"a": 1.0}, transform={"a": "log"}, case="iid")
    factor, profile = fit.robust_factors["a"], fit.profile()
    assert factor > 1 and fit.loglik - profile.cutoff[0] > 1.92 * factor
    assert "robust factor" in str(fit) and f"{factor:.3g}" in str(fit)
    assert f"robust factor of {factor:.3g}" in fit.diagnostics()
    assert fit.to_frame()["robust_factor"][0] == pytest.approx(factor, 0.01)


def test_a_parameter_has_an_interval_at_each_level_that_bounds_it():
    """The drop levels off at 1.2, between the two cut-offs."""
    f = with_noise(lambda a: np.full(N, 1.2 * np.expm1(-(a**2)) / N), 0.01)
    fit = infer(f, {"a": 0.5}, level=[0.68, 0.95], method="profile")
    end = np.sqrt(-np.log1p(-stats.chi2.ppf(0.68, 1) / 2 / 1.2))
    np.testing.assert_allclose(fit.interval(level=0.68), [-end, end], atol=0.16 * 2 * end)
    rows = [line for line in str(fit).splitlines() if line.split()[:1] == ["a"]]
    assert ["none" in row for row in rows] == [False, True] and "flat_direction" in kinds(fit)


class SlowState:
    """A filter with variance 0.6, most of which its pieces share. Its log-likelihood is 0."""

    def batch(self, points, rngs):
        errors = [x.normal(0, 0.45**0.5) / 20 + x.normal(0, (0.15 / 20) ** 0.5, 20) for x in rngs]
        return np.array(errors) - 0.3 / 20


def test_a_panel_s_jensen_correction_is_made_on_the_total():
    rng = np.random.default_rng(0)
    totals = [paired(SlowState(), {}, rng)[0].sum() for _ in range(4000)]
    left = stats.norm(0, 1.2**0.5).expect(lambda d: 2 * np.log(np.cosh(d / 2)), lb=-9, ub=9) - 0.3
    assert -0.04 < left < 0 and abs(np.mean(totals) - left) < 4 * stats.sem(totals)


def test_a_collapsed_filter_does_not_lift_its_pair():
    class Collapsing:
        def batch(self, points, rngs):
            return np.array([[-1.0, -50.0], [-1.0, -5000.0]])

    total = paired(Collapsing(), {}, np.random.default_rng(0))[0].sum()
    assert total == pytest.approx(-51 + 1)


def test_a_model_that_draws_nothing_costs_one_particle():
    model = pm.Model(
        {"y": Z[:50]},
        states=["x"],
        params={"a": 1.0},
        rinit=lambda a: a,
        rprocess=lambda x: x,
        dmeasure=lambda y, x: pm.normal_logpdf(y, x),
    )
    fit = infer(pm.loglik_simulator(model), {"a": 1.0})
    assert fit.trajectories == fit.budget < 200
    assert_ends(fit, "a", stats.norm.interval(0.95, Z[:50].mean(), 50**-0.5))
