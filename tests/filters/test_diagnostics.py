"""Warnings of a collapsed filter, and of a probability in place of its log."""

import numpy as np
import pytest
from examples import random_walk
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi
from pomp_models.engine.engine import ONE_GROUP, Engine

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = [3, 1, np.nan, 4, 2, 5, 0, 3]


def counts_model(dmeasure, rate=2.0):
    parts = {"params": {"rate": rate}, "transforms": {"rate": "log"}, "rmeasure": None}
    step = {"rprocess": lambda rate, rng: rng.gamma(9, rate / 9)}
    return random_walk(COUNTS, dmeasure=dmeasure, particles=50, **parts, **step)


def probability(y, x):
    return np.exp(pm.poisson_logpmf(y, x))


@pytest.mark.parametrize("particles", [5, 61, ONE_GROUP + 3])
def test_the_effective_sample_size_is_that_of_the_densities(particles):
    y = [0.5, np.nan, 2.0]
    engine = Engine(random_walk(y), particles, ess_below=np.inf)
    engine.start({}, np.random.default_rng(1))
    for i, value in enumerate(y):
        engine.filter(i, i + 1)
        weights = np.nan_to_num(stats.norm.pdf(value, engine.predicted(i)[0]), nan=1.0)
        assert engine.ess[i] == pytest.approx(weights.sum() ** 2 / (weights @ weights))


def test_a_collapsed_filter_warns_however_many_observations_are_missing():
    y = np.where(np.arange(30) % 3, np.nan, 0.0)
    model = random_walk(y, dmeasure=lambda y, x: pm.normal_logpdf(y, x, 1e-3))
    with pytest.warns(pm.NoisyFilterWarning, match="collapsed.*of 500 particles.*more particles"):
        assert [x.kind for x in pm.pfilter(model, particles=500, rng=1).doubts] == ["noisy_filter"]
    assert not pm.pfilter(model, particles=100_000, rng=1).doubts


def test_a_few_particles_are_no_collapse():
    assert not pm.pfilter(pm.gamma_poisson([1, 2, 0, 5]), rng=1).doubts
    assert not pm.pfilter(random_walk(np.zeros(30)), particles=4, rng=1).doubts


def test_a_probability_in_place_of_its_log_gets_a_warning():
    with pytest.warns(pm.LogDensityWarning, match="return their log"):
        assert pm.pfilter(counts_model(probability), rng=1).doubts
    with pytest.warns(pm.LogDensityWarning):
        pm.loglik_simulator(counts_model(probability, rate=None))({"rate": 2.0}, 1)
    panel = pm.Panel({unit: counts_model(probability) for unit in "ab"})
    assert [x.kind for x in pm.loglik_simulator(panel).doubts] == ["log_density"]


def test_a_fit_repeats_that_warning():
    f = pm.loglik_simulator(counts_model(probability))
    with pytest.warns(sbi.doubts.Doubt):
        fit = sbi.infer(f, {"rate": 2.0}, method="metamodel", budget=60, rng=1, workers=1)
    assert "log_density" in [x.kind for x in fit.doubts]


def test_a_log_probability_or_a_narrow_density_gets_none():
    assert not pm.loglik_simulator(counts_model(lambda y, x: pm.poisson_logpmf(y, x))).doubts
    narrow = random_walk([0.1, -0.1], dmeasure=lambda y: pm.normal_logpdf(y, 0.0, 0.2))
    run = pm.pfilter(narrow, rng=1)
    assert run.loglik > 0 and not run.doubts
