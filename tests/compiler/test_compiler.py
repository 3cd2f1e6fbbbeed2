"""A compiled function computes what plain Python would, and mistakes get short errors."""

import math
import warnings
from math import exp

import numpy as np
import pytest
from examples import assert_unbiased, exact_random_walk, filter_logliks, random_walk
from scipy import special, stats

import pomp_models as pm

pytestmark = pytest.mark.filterwarnings("error::pomp_models.SlowModelWarning")
MATRIX = np.array([[1.0, 2.0], [-0.5, 0.25]])
Y = [0.3, -0.4, 1.2]


def helper(x):
    return math.sqrt(abs(x)) + exp(-x * x)


def branches(a, b):
    if a > 0.5:
        c = a * b
    elif b > 0 and a > -1:
        return math.log(b) + 3
    else:
        c = -a
    if not 0 < c < 0.3:
        c += 1
    return c * c if b < 1 else helper(c)


def in_place(a, b):
    v = np.array([a, b])
    v += 1
    first = a
    a += 2
    return v[0] * v[1] + first - a


EXPRESSIONS = [
    branches,
    in_place,
    lambda a, b: max(a, b, 0.1) - min([a, b]) + int(3 * a) + round(5 * b) + float(a),
    lambda a, b: (7 * a) % 2 + (7 * b) // 3 + abs(a) ** b + b**3 + 2**a + a / exp(b),
    lambda a, b: math.sin(a) * math.cos(b) + math.atan2(a, b) + math.tanh(a) + math.floor(b),
    lambda a, b: math.lgamma(abs(a)) + math.erf(b) + math.log1p(a * a) + math.log(abs(b), 3),
    lambda a, b: special.expit(a) + special.ndtr(b) + np.logaddexp(a, b) + np.clip(a, -0.2, 0.4),
    lambda a, b: np.where((a > 0) & ~np.greater(b, 0) | (a < -1), np.sign(b), np.maximum(a, b)),
    lambda a, b: np.sum(np.exp(MATRIX @ np.array([a, b]))) + np.dot([a, b], [b, 2.0]),
    lambda a, b: sum(a**k / math.factorial(k) for k in range(12)) + np.mean(np.stack([a, b])),
]


def test_compiled_arithmetic_and_branches_equal_pythons():
    model = random_walk(
        [np.nan],
        states={"v": 2, "out": len(EXPRESSIONS)},
        rinit=lambda rng: {"v": rng.normal(size=2), "out": np.zeros(len(EXPRESSIONS))},
        rprocess=lambda v: {"v": v, "out": [f(v[0], v[1]) for f in EXPRESSIONS]},
        dmeasure=lambda: 0.0,
        rmeasure=None,
    )
    with warnings.catch_warnings(action="error"):
        states = pm.pfilter(model, particles=300, rng=1, save_states=True).saved_states[0]
    expected = [[f(a, b) for a, b in states[:2].T.tolist()] for f in EXPRESSIONS]
    np.testing.assert_allclose(states[2:], expected, rtol=1e-11, atol=1e-13)


def test_draws_inside_branches_keep_their_laws_and_are_used_once():
    def rprocess(rng):
        z = rng.normal()
        if z > 0:
            count, rest = rng.poisson(3 * z), 0.0  # On the other branch this mean would be invalid.
        else:
            count = rng.binomial(10, 0.3)
            rest = 10 - count
        return {"v": [z, count, rest, rng.normal()]}

    model = random_walk(
        [np.nan],
        states={"v": 4},
        rinit=lambda: np.zeros(4),
        rprocess=rprocess,
        dmeasure=lambda: 0.0,
        rmeasure=None,
    )
    z, count, rest, later = pm.pfilter(
        model, particles=50_000, rng=1, save_states=True
    ).saved_states[0]
    up = z > 0
    assert (count[~up] + rest[~up] == 10).all() and not rest[up].any()
    for errors in (count[up] - 3 * z[up], count[~up] - 3, later * z, later**2 - 1):
        assert abs(errors.mean()) < 4 * stats.sem(errors)


def gillespie_walk(x, sd, rng):
    """A normal step, made of pieces of random length."""
    left = 1.0
    while left > 0:
        piece = min(left, rng.exponential(0.5))
        x += rng.normal(0, sd * math.sqrt(piece))
        left -= piece
    return {"x": x}


SLOW = {
    "on NumPy arrays": {"dmeasure": lambda y, x: stats.norm.logpdf(y, x)},
    "in plain Python": {"rprocess": lambda x, sd: x + sd * special.ndtri(np.random.random())},
    "compiled, but not vectorised": {"rprocess": gillespie_walk},
}


@pytest.mark.parametrize("way", SLOW)
@pytest.mark.slow
def test_a_function_that_cannot_be_vectorised_runs_and_says_why_once(way):
    model, before = random_walk(Y, **SLOW[way]), np.random.get_state()[1].copy()
    with pytest.warns(pm.SlowModelWarning, match=f"{way}.*because") as caught:
        logliks = filter_logliks(model, 100, 30)
        again = filter_logliks(model, 3, 30)
    assert len(caught) == 1
    assert_unbiased(logliks, exact_random_walk(Y).loglik)
    np.testing.assert_array_equal(again, logliks[:3])
    np.testing.assert_array_equal(np.random.get_state()[1], before)


def test_a_density_on_arrays_does_not_mix_particles():
    model = random_walk(Y, dmeasure=lambda y, x: stats.norm.logpdf(y, x - np.mean(x) + x))
    with pytest.warns(pm.SlowModelWarning, match="on NumPy arrays"):
        assert_unbiased(filter_logliks(model, 40, 30), exact_random_walk(Y).loglik)


OWN_GENERATOR = np.random.default_rng(1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"rprocess": lambda x, sdd: x}, "asks for 'sdd' .did you mean 'sd'"),
        ({"rprocess": lambda x: {"X": x}}, "returned 'X' .did you mean 'x'.. and left out 'x'"),
        ({"rprocess": lambda x: None}, "returned nothing"),
        ({"rprocess": lambda x, rng: x + rng.normal(size=3)}, r"'x' with shape \(3,\)"),
        ({"rprocess": lambda x: x * sd}, "'sd' is not defined.*arguments"),  # noqa: F821
        ({"rprocess": lambda x: x + OWN_GENERATOR.normal()}, "from its rng argument"),
        ({"rprocess": lambda x, rng: rng.normall(x)}, "(?s)time 0.*normall.*state: x=0"),
        ({"rprocess": lambda x, rng: rng.poisson(x - 1)}, "(?s)lam must be.*is -1.*state: x=0"),
        ({"rprocess": lambda x, sd, rng: rng.normal(x, -sd)}, "scale must be.*is -1"),
        ({"dmeasure": lambda y, x: [x, y]}, r"shape \(2,\)"),
        ({"dmeasure": lambda y, rng: 0}, "asks for 'rng'"),
        ({"dmeasure": None}, "no dmeasure"),
        ({"states": ["y"]}, "'y' has two meanings"),
        ({"accumulators": ["X"]}, "did you mean 'x'"),
        ({"transforms": {"sd": "sqrt"}}, "'sqrt'"),
    ],
)
def test_a_mistake_gets_a_short_error_in_the_users_terms(mistake, message):
    with pytest.raises(pm.ModelError, match=message) as caught:
        pm.pfilter(random_walk(**mistake), particles=10, rng=1)
    assert len(str(caught.value)) < 400 and "numba" not in str(caught.value)


def test_a_changed_constant_is_not_served_from_the_cache():
    def loglik(shift):
        return pm.pfilter(random_walk(dmeasure=lambda: shift), particles=2).loglik

    assert (loglik(-1.0), loglik(-2.0)) == (-3.0, -6.0)
