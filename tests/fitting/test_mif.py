import math

import numpy as np
import pytest
from examples import random_walk
from recorded import REFERENCE
from scipy import optimize, stats

import pomp_models as pm
from pomp_models.filters.swarm import Swarm

pytestmark = pytest.mark.filterwarnings("error::pomp_models.SlowModelWarning")
Y = np.loadtxt(REFERENCE / "pomp/linear_gaussian.csv", delimiter=",", skiprows=1)[:100, :2]


def test_mif_finds_the_kalman_maximum():
    model = pm.linear_gaussian(Y)
    best = optimize.minimize_scalar(lambda x: -pm.kalman(model, {"theta": x}).loglik, (-0.1, 0.1))
    found = pm.mif(model, {"theta": 0.6}, rw_sd={"theta": 0.02}, iterations=80, cooling=0.15, rng=1)
    exact = pm.kalman(model, found.estimate).loglik

    assert exact > -best.fun - 0.5**2 / 2  # Within half a standard error, from a start 5 away.
    assert abs(found.loglik - exact) < 4 * found.loglik_se
    assert list(found.to_frame()) == ["iteration", "perturbed_loglik", "theta"]
    assert found.plot().axes[0].get_ylabel().startswith("perturbed")


def drifting(**changes):
    return random_walk(
        np.full(12, 5.0),
        params={"sd": 0.01, "x0": 0.0, "m": 0.0},
        rinit=lambda x0: x0,
        rprocess=lambda x, m, sd, rng: x + rng.normal(m, sd),
        **changes,
    )


def test_order_does_not_matter_zero_stays_fixed_and_transforms_keep_the_range():
    def search(start, rw_sd):
        return pm.mif(
            drifting(), start, rw_sd=rw_sd, iterations=4, particles=200, evaluations=2, rng=1
        )

    first = search({"m": 0.3, "x0": 1}, {"sd": 2.0, "x0": 0.1, "m": 0})
    second = search({"x0": 1, "m": 0.3}, {"m": 0, "x0": 0.1, "sd": 2.0})
    assert first.estimate == second.estimate and first.estimate["m"] == 0.3
    assert first.names == ("sd", "x0") and (first.trace[:, 0] > 0).all()
    np.testing.assert_allclose(first.trace[0], [0.01, 1])  # The natural scale.


def test_an_initial_value_steps_only_at_the_start():
    found = pm.mif(
        drifting(), rw_sd={"x0": 1.0}, initial_values=["x0"], iterations=30, cooling=0.05, rng=1
    )
    assert abs(found.estimate["x0"] - 5) < 0.5 / np.sqrt(12)  # Half a standard error.


def test_a_simplex_stays_a_simplex():
    counts = np.tile([0, 0, 0, 1, 1, 2], 10)
    model = random_walk(
        counts,
        params={"p": 0.2, "q": 0.2, "r": 0.6},
        transforms={("p", "q", "r"): "simplex"},
        rprocess=lambda x: x,
        dmeasure=lambda y, p, q, r: np.log(p if y == 0 else q if y == 1 else r),
    )
    found = pm.mif(model, rw_sd=dict.fromkeys("pqr", 0.05), iterations=60, cooling=0.1, rng=1)
    np.testing.assert_allclose(found.trace.sum(axis=1), 1)
    np.testing.assert_allclose(
        found.trace[-1], [1 / 2, 1 / 3, 1 / 6], atol=0.5 * np.sqrt(0.25 / 60)
    )
    assert pm.pfilter(model, {"p": 0.6}).params == pytest.approx({"p": 0.6, "q": 0.1, "r": 0.3})
    with pytest.raises(ValueError, match=r"sum to 1\.5"):
        pm.pfilter(model, dict.fromkeys("pqr", 0.5))
    with pytest.raises(ValueError, match="Nothing can move p"):
        pm.mif(model, rw_sd={"p": 0.05})


@pytest.mark.parametrize("transform", [(-1, 1), (np.arctanh, np.tanh), (math.atanh, math.tanh)])
def test_bounds_and_a_users_own_transform_keep_the_walk_in_range(transform):
    y = np.random.default_rng(1).normal(0.8, 1, 60)
    model = random_walk(
        y,
        params={"r": -0.5},
        transforms={"r": transform},
        rprocess=lambda x: x,
        dmeasure=lambda y, r: pm.normal_logpdf(y, r) + 0 * np.sqrt(1 - r * r),
    )
    found = pm.mif(model, rw_sd={"r": 0.1}, iterations=20, cooling=0.01, particles=300, rng=1)
    assert abs(found.estimate["r"] - y.mean()) < 0.5 / np.sqrt(60)  # Half a standard error.


def test_the_walk_has_the_stated_steps():
    """With no data, a particle's variance is the sum of its steps'."""
    model = random_walk(np.full(10, np.nan), params={"sd": 1.0, "x0": 0.0}, rinit=lambda x0: x0)
    swarm = Swarm(model, None, {"sd": 0.1, "x0": 0.3}, 20_000, 1e-20, ["x0"])
    for _ in range(2):
        swarm.iterate(np.random.default_rng(_))
    shrinking = 1e-20 ** (2 * np.arange(20) / 10 / 50)
    variances = [0.1**2 * shrinking.sum(), 0.3**2 * shrinking[::10].sum()]
    np.testing.assert_allclose(swarm.positions.var(axis=1), variances, 4 * np.sqrt(2 / 20_000))


def test_logmeanexp_is_finite_far_below_underflow_with_the_jackknifes_error():
    values = np.random.default_rng(1).normal(size=8)
    jackknife = [np.log(np.exp(np.delete(values, i)).mean()) for i in range(8)]
    estimate, se = pm.logmeanexp(values - 1e5)
    assert estimate + 1e5 == pytest.approx(np.log(np.exp(values).mean()), abs=1e-9)
    assert se == pytest.approx(7 * stats.sem(jackknife), abs=1e-9)
    assert pm.logmeanexp([-np.inf, -np.inf]) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rw_sd": {"SD": 1}}, "did you mean 'sd'"),
        ({"rw_sd": {"sd": 0}}, "one positive"),
        ({"rw_sd": {"sd": 1}, "cooling": 2}, "cooling is 2"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pm.mif(random_walk(), **options)


def test_ctrl_c_keeps_the_finished_iterations(monkeypatch):
    model, options = pm.linear_gaussian(Y[:20]), {"rw_sd": {"theta": 0.02}, "rng": 1}
    whole, iterate, calls = pm.mif(model, iterations=3, **options), Swarm.iterate, iter(range(3))

    def interrupted(swarm, rng):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return iterate(swarm, rng)

    monkeypatch.setattr(Swarm, "iterate", interrupted)
    with pytest.raises(KeyboardInterrupt) as stopped:
        pm.mif(model, iterations=50, **options)
    kept = stopped.value.fit
    np.testing.assert_array_equal(kept.trace, whole.trace)
    assert kept.estimate == whole.estimate and math.isnan(kept.loglik)
    assert "after 3 iterations" in str(kept)
