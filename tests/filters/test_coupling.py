"""Coupled filters: unbiased whatever their settings, and with errors that move together."""

import json
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from examples import assert_unbiased, exact_random_walk, random_walk
from scipy import stats

import pomp_models as pm
from pomp_models.engine.coupled import CoupledEngine, Coupling

Y = np.array([0.5, np.nan, -1.0, 0.3, 3.5, 2.0, np.nan, np.nan, 1.0, np.nan])
OUTBREAK = {"beta": 3.7, "eta": 0.6, "rho": 0.057}


def tuned(model, particles, params=None):
    plain = pm.loglik_simulator(model, particles)
    settings, _ = plain.coupled(params or {}, np.random.default_rng(1))
    return plain.with_coupling(json.loads(json.dumps(settings, allow_nan=False)))


def pieces(simulator, runs, params=None):
    return simulator.batch([params or {}] * runs, np.random.default_rng(2).spawn(runs))


def gain(plain, coupled, first, second, runs=60):
    """How many times smaller the variance of the difference of two log-likelihoods is."""
    variances = [
        np.var((pieces(f, runs, first) - pieces(f, runs, second)).sum(axis=1))
        for f in (plain, coupled)
    ]
    return variances[0] / variances[1]


def beyond_chance(runs=60):
    """The ratio that two equal variances exceed once in 10,000 times."""
    return stats.f(runs - 1, runs - 1).isf(1e-4)


def vector_model():
    blank = pm.linear_gaussian(12, dim=3)
    y = pm.simulate(blank, rng=1)[list(blank.observed_names)].to_numpy().copy()
    y[4] = np.nan
    return pm.linear_gaussian(y, dim=3)


@pytest.mark.parametrize("particles", [5, 30, 300])
@pytest.mark.parametrize("steps", [1, 3])
def test_a_tuned_filter_is_unbiased(particles, steps):
    model = random_walk(Y, dt=1 / steps, rprocess=lambda x, dt, rng: x + rng.normal(0, dt**0.5))
    found = pieces(tuned(model, particles), 200_000 // particles)
    assert_unbiased(found.sum(axis=1), exact_random_walk(Y).loglik)
    assert not found[:, np.isnan(Y)].any()


@pytest.mark.parametrize("is_tuned", [True, False])
def test_a_vector_state_is_unbiased_with_any_settings(is_tuned):
    model, rng = vector_model(), np.random.default_rng(3)
    odd = Coupling(rng.normal(size=(2, 3)), 1.0, rng.normal(size=12), *rng.uniform(0.2, 1, (2, 12)))
    f = (
        tuned(model, 200)
        if is_tuned
        else pm.loglik_simulator(model, 200).with_coupling(odd.to_json())
    )
    assert_unbiased(pieces(f, 3000).sum(axis=1), pm.kalman(model).loglik)


def test_each_child_continues_its_own_parent_though_strips_reorder_them():
    model = random_walk(
        np.zeros(100),
        states=["x", "name", "parent"],
        rinit=lambda: {"x": 0.0, "name": 0.0, "parent": 0.0},
        rprocess=lambda name, rng: {"x": 4 * rng.normal(), "name": rng.random(), "parent": name},
    )
    strips = replace(Coupling.untuned(model), keys=np.eye(3)[:2], strip=0.4)
    engine = CoupledEngine(model, 200, strips)
    engine.start({}, np.random.default_rng(1))
    engine.filter(0, 1)
    for i in range(1, 100):
        names = engine.predicted(i - 1)[1, engine.ancestors]
        engine.filter(i, i + 1)
        np.testing.assert_array_equal(engine.predicted(i)[2], names)


@pytest.mark.slow
def test_counts_gammas_and_branches_are_unbiased():
    def rprocess(x, rng):
        if x > 3:
            return rng.binomial(x, 0.6)
        return rng.poisson((1 + x) * rng.gamma(0.7, 2.0))

    y, x = [2, 7, 3, 0, 9], np.arange(400)
    moves = stats.binom.pmf(x, x[:, None], 0.6)
    moves[:4] = stats.nbinom.pmf(x, 0.7, 1 / (3 + 2 * x[:4, None]))
    forward = stats.poisson.pmf(x, 3.0)
    for count in y:
        forward = forward @ moves @ moves * stats.poisson.pmf(count, x + 0.5)
    parts = {"rinit": lambda rng: rng.poisson(3.0), "rprocess": rprocess, "dt": 0.5}
    model = random_walk(y, dmeasure=lambda y, x: pm.poisson_logpmf(y, x + 0.5), **parts)
    assert_unbiased(pieces(tuned(model, 120), 3000).sum(axis=1), np.log(forward.sum()))


def test_one_particle_for_each_observation_keeps_them_independent():
    f = tuned(pm.gamma_poisson([1] * 16), 1)
    found = pieces(f, 4000)
    correlations = np.corrcoef(stats.rankdata(found, axis=0).T)[np.triu_indices(16, 1)]
    assert abs(correlations.mean()) < 4 / np.sqrt(len(found) * len(correlations))


@pytest.mark.parametrize(
    ("model", "first", "change"),
    [
        (lambda: pm.stochastic_volatility(pm.oil_returns()[:150]), {}, {"tau": 0.9}),
        (pm.consett, OUTBREAK, {"beta": 3.75}),
        (vector_model, {"theta": 0.3}, {"theta": 0.32}),
    ],
)
def test_nearby_parameters_have_nearly_the_same_error(model, first, change):
    model = model()
    plain, coupled = pm.loglik_simulator(model, 300), tuned(model, 300, first)
    assert gain(plain, coupled, first, first | change) > beyond_chance()


@pytest.mark.filterwarnings("ignore::pomp_models.SlowModelWarning")
@pytest.mark.parametrize("is_plain", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_function_that_is_not_traced_keeps_each_particles_draws(is_plain):
    def arrivals(rate, rng):
        count, clock = 0.0, rng.exponential()
        while clock < rate:
            count, clock = count + 1, clock + rng.exponential()
        return count

    def in_python(rate, rng):
        return float(Fraction(arrivals(rate, rng)))

    parts = {"params": {"rate": 3.0}, "transforms": {}, "rmeasure": None}
    parts["rprocess"] = in_python if is_plain else arrivals
    model = random_walk([0], dmeasure=lambda x: np.log(x), **parts)
    f = pm.loglik_simulator(model, 100).with_coupling(Coupling.untuned(model).to_json())
    # The likelihood is the mean count. With its own draws, no particle's falls as the rate rises.
    low, high = (np.exp(pieces(f, 60, {"rate": rate})) for rate in (3.0, 3.05))
    assert (high >= low - 1e-12).all() and (high > low).any()
    assert stats.kstest((low.ravel() - 3) / np.sqrt(3 / 100), "norm").pvalue > 1e-4


@pytest.mark.slow
def test_londons_measles_couples():
    model = pm.measles("London", cases=pm.measles("London").data["cases"][:100])
    plain, coupled = pm.loglik_simulator(model, 500), tuned(model, 500)
    assert gain(plain, coupled, {}, {"rho": 0.5, "R0": 57.0}) > beyond_chance()


def test_the_pilot_finds_the_state_that_matters_and_the_outlier():
    y = np.sin(np.arange(60))
    y[30] = 6
    model = random_walk(
        y,
        states=["idle", "x"],
        rinit=lambda: {"idle": 0.0, "x": 0.0},
        rprocess=lambda x, rng: {"idle": 100 * rng.normal(), "x": x + rng.normal()},
    )
    plain = pm.loglik_simulator(model)
    settings, trajectories = plain.coupled({}, 1)
    assert plain.coupled({}, 1) == (settings, trajectories) and 0 < trajectories < 10_000
    idle, x = np.abs(settings["keys"][0])
    assert x > 5 * idle
    assert np.argmax(settings["allocation"]) in (30, 31) and settings["shift"][29] > 0
    for particles in (1, 20, 77, 1000, 50_000):
        sizes = Coupling.from_json(settings, model).sizes(particles)
        assert sizes.min() >= 1 and abs(sizes.sum() - 60 * particles) <= 4


def test_results_do_not_depend_on_batches_copies_or_earlier_calls():
    f = tuned(pm.consett(), 150, OUTBREAK)
    points = [OUTBREAK, {"beta": 0.1}, OUTBREAK | {"rho": 0.06}]
    together = f.batch(points, [np.random.default_rng(4) for _ in points])
    for other in (f, pickle.loads(pickle.dumps(f)), f.with_precision(30).with_precision(150)):
        np.testing.assert_array_equal([other(p, 4) for p in points[::-1]], together[::-1])
    plain = pm.loglik_simulator(pm.consett(), 150)
    assert f.precision == 150 and f.fingerprint != plain.fingerprint


def test_a_change_in_one_unit_leaves_the_others_as_they_were():
    units = {"a": pm.consett(), "b": pm.consett(pm.consett().data["reports"][:20])}
    f = tuned(pm.Panel(units, ["beta"]), 100, OUTBREAK)
    first, second = f(OUTBREAK, 1), f(OUTBREAK | {"beta[a]": 0.1}, 1)
    np.testing.assert_array_equal(first[42:], second[42:])
    np.testing.assert_array_equal(first[:42], f.units["a"][0](OUTBREAK, 1))
    assert (first[:42] != second[:42]).any()


def test_the_pilot_survives_a_collapsed_filter_and_infinite_states():
    assert tuned(pm.consett(), 100, {"beta": 1e-6})({"beta": 1e-6}, 1).sum() == -np.inf
    model = random_walk(
        Y, rprocess=lambda x, rng: np.where(rng.random() < 0.1, np.inf, x + rng.normal())
    )
    # A tenth of the paths are lost at each step, up to the last observation.
    exact = exact_random_walk(Y).loglik + 9 * np.log(0.9)
    assert_unbiased(pieces(tuned(model, 100), 1000).sum(axis=1), exact)


@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf])
def test_an_illegal_density_is_still_an_error(value):
    model = random_walk(dmeasure=lambda x: np.where(x > 1, value, -np.inf))
    f = pm.loglik_simulator(model, 100).with_coupling(Coupling.untuned(model).to_json())
    with pytest.raises(pm.ModelError, match="dmeasure failed at time 1: it returned"):
        f({}, 1)


def test_a_model_that_draws_nothing_costs_one_particle():
    y = np.array([0.5, 2.0, 2.5])
    f = pm.loglik_simulator(random_walk(y, rprocess=lambda x, sd, rng: x + sd), 10**8)
    settings, trajectories = f.coupled({}, 1)
    assert f.is_deterministic and trajectories == 0
    np.testing.assert_allclose(f.with_coupling(settings)({}), stats.norm.logpdf(y, [1, 2, 3]))
    drawn_start = random_walk(rinit=lambda rng: rng.normal(), rprocess=lambda x: x)
    assert not pm.loglik_simulator(drawn_start).is_deterministic


def test_settings_of_another_model_are_refused():
    f, settings = pm.loglik_simulator(random_walk()), Coupling.untuned(random_walk()).to_json()
    for wrong, message in [
        (Coupling.untuned(random_walk(Y)).to_json(), "not for 3 observations"),
        ({"units": {}}, "not the settings"),
        (settings | {"sharpness": [0, 2, 0]}, "out of range"),
        (settings | {"version": 99}, "unknown version"),
    ]:
        with pytest.raises(ValueError, match=message):
            f.with_coupling(wrong)
