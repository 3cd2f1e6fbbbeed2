"""Each sampler and density, through a compiled model, against SciPy."""

import functools

import numpy as np
import pytest
from scipy import stats

import pomp_models as pm

pytestmark = pytest.mark.filterwarnings("error::pomp_models.SlowModelWarning")
SIZE = 200_000
ALPHA = 1e-4  # For each of about 60 tests.

# Each is a draw, and the log density of the draw.
LAWS = {
    "normal": (lambda a, b, rng: rng.normal(a, b), pm.normal_logpdf),
    "t": (lambda a, b, rng: rng.standard_t(a), lambda x, a, b: pm.t_logpdf(x, a)),
    "gamma": (lambda a, b, rng: rng.gamma(a, b), pm.gamma_logpdf),
    "poisson": (lambda a, b, rng: rng.poisson(a), lambda x, a, b: pm.poisson_logpmf(x, a)),
    "binomial": (lambda a, b, rng: rng.binomial(a, b), pm.binomial_logpmf),
    "negative": (lambda a, b, rng: rng.negative_binomial(a, b), pm.negative_binomial_logpmf),
    "noise": (lambda a, b, rng: rng.gamma_white_noise(a, b), pm.gamma_white_noise_logpdf),
}
SCIPY = {
    "normal": stats.norm,
    "t": lambda a, b: stats.t(a),
    "gamma": lambda a, b: stats.gamma(a, scale=b),
    "poisson": lambda a, b: stats.poisson(a),
    "binomial": stats.binom,
    "negative": stats.nbinom,
    "noise": lambda a, b: stats.gamma(b / a**2, scale=a**2),
}
REGIMES = {
    "normal": [(1, 2)],
    "t": [(0.5, 0), (1, 0), (5, 0), (1e4, 0)],
    "gamma": [(0.02, 1), (0.35, 2), (0.999, 1), (1, 1), (5, 0.1), (1e3, 1), (1e12, 1)],
    "poisson": [(1e-4, 0), (0.5, 0), (3.99, 0), (4, 0), (14, 0), (100, 0), (5e6, 0), (1e11, 0)],
    "binomial": [
        *[(1, 0.5), (7, 0.9), (7, 0.5), (8, 0.5), (25, 0.58), (100, 0.12), (1000, 0.97)],
        *[(5e6, 1e-10), (5e6, 7e-7), (5e6, 1e-6), (5e6, 0.3), (5e6, 1 - 1e-6), (1e12, 1e-3)],
    ],
    "negative": [(0.3, 0.5), (5, 0.99), (50, 0.1), (2e6, 0.4)],
    "noise": [(0.09, 1 / 365), (0.01, 1)],
}


@functools.cache
def sampling(law):
    draw, density = LAWS[law]

    def rprocess(a, b, rng):
        x = draw(a, b, rng)
        return {"x": x, "log_density": density(x, a, b)}

    return model_of(rprocess, {"x": None, "log_density": None}, ["a", "b"])


def model_of(rprocess, states, params):
    model = pm.Model(
        {"y": [np.nan]},
        states=states,
        params=params,
        rinit=lambda: {name: np.zeros(size or ()) for name, size in states.items()},
        rprocess=rprocess,
        dmeasure=lambda: 0.0,
    )
    assert pm.loglik_simulator(model).releases_gil  # That is, compiled.
    return model


def draws(model, **params):
    return pm.pfilter(model, params, particles=SIZE, rng=1, save_states=True).saved_states[0]


def assert_fits(x, law):
    tails = np.geomspace(1e-4, 0.01, 6)
    edges = np.unique(law.ppf(np.r_[tails, np.linspace(0.02, 0.98, 49), 1 - tails]))
    edges = edges[law.sf(edges) > 2e-5]
    expected = len(x) * np.diff(np.r_[0, law.cdf(edges), 1])
    observed = np.bincount(np.searchsorted(edges, x), minlength=len(expected))
    assert len(expected) > 1
    assert stats.chisquare(observed, expected).pvalue > ALPHA


@pytest.mark.parametrize(("law", "a", "b"), [(x, *ab) for x in REGIMES for ab in REGIMES[x]])
@pytest.mark.slow
def test_draws_and_densities_agree_with_scipy(law, a, b):
    x, log_density = draws(sampling(law), a=a, b=b)
    reference = SCIPY[law](a, b)
    assert_fits(x, reference)

    exact = getattr(reference, "logpmf", None) or reference.logpdf
    size = b / a**2 if law == "noise" else abs(a)
    atol = 1e-12 + 1e-15 * 100 * size  # Terms as large as size log(size) cancel, in SciPy too.
    np.testing.assert_allclose(log_density[:200], exact(x[:200]), 1e-11, atol)
    np.testing.assert_allclose(LAWS[law][1](x[:200], a, b), exact(x[:200]), 1e-11, atol)


@pytest.mark.parametrize(
    ("law", "a", "b", "value"),
    [
        ("binomial", 0, 0.5, 0),
        ("binomial", 9, 0, 0),
        ("binomial", 9, 1, 9),
        ("poisson", 0, 0, 0),
        ("noise", 0, 0.25, 0.25),
    ],
)
def test_degenerate_draws_are_exact(law, a, b, value):
    assert (draws(sampling(law), a=a, b=b)[0] == value).all()


@functools.cache
def euler():
    def rprocess(size, second, dt_, rng):
        # Sizes differ between particles, so that one block mixes both of the binomial's methods.
        n = size * (1 + 9 * (rng.random() < 0.5))
        counts = rng.euler_multinomial(n, (2.0, second, 0.0, 1.0), dt_)
        density = pm.euler_multinomial_logpmf(counts, n, (2.0, second, 0.0, 1.0), dt_)
        return {"n": n, "counts": counts, "log_density": density}

    return model_of(
        rprocess, {"n": None, "counts": 4, "log_density": None}, ["size", "second", "dt_"]
    )


@pytest.mark.parametrize(("size", "second", "dt"), [(30, 0.5, 0.1), (3e6, 1e-5, 0.002), (4, 9, 2)])
def test_euler_multinomial_is_multinomial(size, second, dt):
    n, *counts, log_density = draws(euler(), size=size, second=second, dt_=dt)
    rates = np.array([2.0, second, 0.0, 1.0])
    chances = rates / rates.sum() * -np.expm1(-rates.sum() * dt)
    assert not counts[2].any()
    for trials in (size, 10 * size):
        for routes in ([0], [1], [3], [0, 3]):  # Sums test the dependence too.
            assert_fits(
                sum(counts[k] for k in routes)[n == trials],
                stats.binom(trials, chances[routes].sum()),
            )
    full = np.column_stack([*counts, n - sum(counts)])[:50]
    exact = stats.multinomial.logpmf(full, n[:50], [*chances, np.exp(-rates.sum() * dt)])
    np.testing.assert_allclose(log_density[:50], exact, atol=1e-9 + 1e-12 * size)


@pytest.mark.parametrize(
    ("size", "second", "message"),
    [
        (2.55, 1, "size must be a whole"),
        (-3, 1, "size must be a whole"),
        (3, -1, r"rates\[1\].*is -1"),
    ],
)
def test_euler_multinomial_names_a_bad_argument(size, second, message):
    with pytest.raises(pm.ModelError, match=message):
        draws(euler(), size=size, second=second, dt_=1)
    with pytest.raises(pm.ModelError, match=message):
        pm.Draws(np.random.PCG64(1)).euler_multinomial(size, (2.0, second), 1)


def test_densities_tell_a_value_out_of_support_from_a_bad_parameter():
    assert pm.poisson_logpmf(np.array([-1, 0.5, 1]), 0.0).tolist() == [-np.inf] * 3
    assert pm.poisson_logpmf(0, 0.0) == 0
    assert pm.binomial_logpmf(4, 3, 0.5) == pm.gamma_logpdf(-1.0, 2.0) == -np.inf
    assert np.isnan([pm.poisson_logpmf(1, -1), pm.binomial_logpmf(1, 2.5, 0.5)]).all()
