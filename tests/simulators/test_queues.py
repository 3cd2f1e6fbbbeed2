"""The queues against queueing theory, and against the laws that they are said to draw from."""

import pickle

import numpy as np
import pytest
from scipy import stats

import pomp_models as pm

RARELY = 1e-4  # The chance that a test of a law fails by luck.


def assert_mean(runs, truth):
    assert abs(runs.mean() - truth) < 4 * runs.std() / np.sqrt(len(runs))


def test_mm1_steady_state_sojourn_is_exponential():
    sojourns = pm.mm1(customers=1, warmup=400)({"lambda": 1.2, "mu": 2}, 20_000, 1)
    assert stats.kstest(sojourns, stats.expon(scale=1 / (2 - 1.2)).cdf).pvalue > RARELY


def test_mm1_server_is_idle_for_one_minus_its_load():
    waits = pm.mm1(customers=1, warmup=400, output="wait")({"lambda": 0.7}, 20_000, 2)
    assert_mean(waits == 0, 0.3)


@pytest.mark.parametrize(
    ("service", "params", "law"),
    [
        ("lognormal", {"k": 1, "mu": -0.5, "sigma": 0.7}, stats.lognorm(0.7, scale=np.exp(-0.5))),
        ("weibull", {"lambda": 1, "mu": 1.1, "shape": 2.5}, stats.weibull_min(2.5, scale=1.1)),
        ("weibull", {"lambda": 1, "mu": 0.6, "shape": 0.7}, stats.weibull_min(0.7, scale=0.6)),
    ],
)
def test_poisson_arrivals_obey_pollaczek_khinchine(service, params, law):
    rate, params = 0.5, params | {"theta": 2}
    wait = rate * law.moment(2) / (2 * (1 - rate * law.mean()))
    for output, truth in (("mean_wait", wait), ("mean_sojourn", wait + law.mean())):
        assert_mean(
            pm.gg1(service, customers=500, warmup=500, output=output)(params, 2000, 3), truth
        )
    first_service = pm.gg1(service, customers=1, output="mean_sojourn")(params, 20_000, 4)
    assert stats.kstest(first_service, law.cdf).pvalue > RARELY


@pytest.mark.parametrize("shape", [0.5, 3.0])
def test_gamma_arrivals_obey_the_g_m_1_root(shape):
    scale, busy = 2 / shape, 0.5
    for _ in range(200):  # The chance of waiting solves s = E exp(-(1 - s) A).
        busy = (1 + scale * (1 - busy)) ** -shape
    queue = pm.gg1("weibull", customers=500, warmup=500)
    assert_mean(queue({"lambda": shape, "theta": scale}, 2000, 5), 1 / (1 - busy))


def test_first_customers_match_a_simulation_by_departure_times():
    rng = np.random.default_rng(6)
    arrivals = rng.gamma(0.7, 1.5, (20_000, 10)).cumsum(axis=1)
    departures, free = np.empty_like(arrivals), 0
    for k in range(10):
        free = departures[:, k] = np.maximum(free, arrivals[:, k]) + rng.lognormal(-2, 2, 20_000)
    ours = pm.gg1(output="sojourn")({"k": 0.7, "theta": 1.5}, 20_000, 7)
    assert stats.ks_2samp(ours, departures - arrivals, method="asymp").pvalue.min() > RARELY / 10


@pytest.mark.parametrize("size", [1, 7, 105, 300])
def test_a_seed_fixes_every_output(size):
    each = pickle.loads(pickle.dumps(pm.gg1()))({"k": 2}, size, 8)
    assert each.shape == (size, 10)
    assert len(np.unique(each)) == each.size
    np.testing.assert_allclose(pm.gg1(output="mean_sojourn")({"k": 2}, size, 8), each.mean(axis=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pm.mm1()({"lamda": 1}, 5), "did you mean 'lambda'"),
        (lambda: pm.mm1()({"mu": 0}, 5), "mu is 0. Give a finite number above 0"),
        (lambda: pm.gg1()({"mu": np.nan}, 5), "mu is nan"),
        (lambda: pm.gg1()({"mu": 1000}, 5), "overflow"),
        (lambda: pm.gg1()({}, 0), "size is 0"),
        (lambda: pm.gg1()({}, 10**12), "over the limit"),
        (lambda: pm.gg1("normal"), "service is 'normal'"),
        (lambda: pm.mm1(output="sojourns"), "did you mean 'sojourn'"),
        (lambda: pm.mm1(warmup=-1), "warmup is -1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
