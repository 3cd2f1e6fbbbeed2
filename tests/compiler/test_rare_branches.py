"""Code that few times or values reach means what it does in Python."""

import math
import warnings

import numpy as np
import pytest
from examples import random_walk
from scipy import stats

import pomp_models as pm
from pomp_models.compiler import values

pytestmark = pytest.mark.filterwarnings("error::pomp_models.SlowModelWarning")


def final_state(change, start=(100.0, 0.0, 0.0)):
    """A vector after 60 steps, of which only those from the times 10 to 13 apply `change`."""

    def rprocess(x, t):
        if 10 <= t < 14:
            change(x)
        return x

    model = random_walk(
        np.zeros(60),
        states={"x": 3},
        rinit=lambda: np.array(start),
        rprocess=rprocess,
        dmeasure=lambda: 0.0,
        rmeasure=lambda: 0.0,
    )
    return pm.simulate(model).iloc[-1][["x1", "x2", "x3"]].tolist()


def with_enumerate(x):
    for i, n in enumerate(x[:-1]):
        x[i] -= n / 2
        x[i + 1] += n / 2


def with_zip(x):
    for i, n in zip(range(2), x, strict=False):
        x[i] -= n / 2
        x[i + 1] += n / 2


def added_at(x):
    w = np.zeros(3)
    np.add.at(w, [0, 0, 1], 1.0)
    x += w


def through_a_copy(x):
    m = np.outer(x, [1.0, 2.0]).T.copy()
    m.reshape(-1)[1] = x[1] + 7
    x[:] = m[0]


def into_out(x):
    np.add(x, 1, x)
    np.multiply(x[1:], 2, out=x[1:])


@pytest.mark.parametrize(
    ("change", "right"),
    [
        (with_enumerate, [6.25, 12.5, 81.25]),
        (with_zip, [6.25, 12.5, 81.25]),
        (added_at, [108, 4, 0]),
        (through_a_copy, [100, 28, 0]),
        (into_out, [104, 30, 30]),
    ],
)
def test_writes_compile_and_reach_what_numpys_do(change, right):
    assert final_state(change) == right


@pytest.mark.slow
def test_a_view_that_a_library_made_of_constants_sees_later_writes():
    def change(x):
        w = np.ones(3)
        view = np.real(w)
        w[0] = 5
        x += view

    with pytest.warns(pm.SlowModelWarning, match="of which a library holds a view"):
        assert final_state(change) == [120, 4, 4]


# Integers


def test_a_large_integer_is_exact_or_refused():
    def remainder(x):
        x[1] = int(x[0] * 500) ** 9 % 7

    assert final_state(remainder, (0.118, 0, 0))[1] == 59**9 % 7
    with pytest.raises(pm.ModelError, match=r"time 10: an integer reached 1e\+27.*float\(\)"):
        final_state(remainder, (2.0, 0, 0))
    model = random_walk([0.0], rinit=lambda: 2.0, rprocess=lambda x: int(x * 500) ** 9 % 7)
    with pytest.warns(pm.SlowModelWarning, match=r"integers above 2\*\*53"):
        assert pm.simulate(model)["x"].item() == 6


def test_a_negative_power_of_an_integer_is_a_float():
    def change(x):
        x[1] = int(2 ** int(x[0])) + 2 ** int(x[0])

    assert final_state(change, (-1.0, 0, 0))[1] == 0.5


@pytest.mark.slow
def test_a_compiled_loop_neither_wraps_around_nor_reads_its_own_writes():
    def factorial(x):
        product = 1
        for k in range(1, int(x[0]) + 1):
            product *= k
        x[1] = product % 101

    def shifted(x):
        while x[0] > 100:
            x[0] -= 1
        x[1:] += x[:-1]

    with pytest.warns(pm.SlowModelWarning, match="compiled, but not vectorised"):
        assert final_state(factorial, (30.0, 0, 0))[1] == math.factorial(30) % 101
    with pytest.warns(pm.SlowModelWarning, match="compiled, but not vectorised"):
        assert final_state(shifted) == [100, 400, 600]


# The check of every path


@pytest.mark.parametrize(
    "rprocess",
    [
        lambda x, t: np.square(x) if 1000 <= t < 1001 else x,
        lambda x, t: np.square(x) if t % 52 == 51 and x > 1e5 and x < 2e5 else x,
        lambda x, t: np.where((t > 70) & (t < 71), np.square(x), x),
        lambda x, sd: x + (sd - 1) * np.square(x),
        lambda x, rng: np.square(x) if rng.random() < 1e-6 else x,
        lambda x, rng: x + rng.poisson(np.square(x) if rng.poisson(1) == 40 else 1.0),
    ],
)
@pytest.mark.slow
def test_a_fault_that_the_first_data_do_not_reach_is_still_caught(rprocess, monkeypatch):
    pm.simulate(random_walk(rprocess=rprocess))
    monkeypatch.setitem(values.COMPOSED, "square", lambda x: 2 * x)
    with pytest.warns(pm.SlowModelWarning, match="in a trial .* where Python gives"):
        pm.simulate(random_walk(rprocess=rprocess))


# What else compiles


def asserting(x, t):
    assert x < 12, f"x is {x:.1f} at {t}"
    return x + 1


def raising(x):
    if not x < 12:
        raise ValueError("too many")
    return x + 1


@pytest.mark.parametrize(
    ("rprocess", "message"), [(asserting, "assert x < 12"), (raising, "ValueError: too many")]
)
def test_an_assertion_compiles_and_fails_only_where_pythons_would(rprocess, message):
    assert pm.simulate(random_walk(np.zeros(12), rprocess=rprocess))["x"].max() == 12
    with pytest.raises(pm.ModelError, match=f"(?s)time 12: line .*{message}.*state: x=12"):
        pm.simulate(random_walk(np.zeros(13), rprocess=rprocess))


@pytest.mark.parametrize("density", [pm.normal_logpdf, stats.norm.logpdf])
def test_an_assertion_in_a_density_skips_missing_observations(density):
    def dmeasure(y):
        assert y >= 0
        return density(y)

    def simulator(y):
        return pm.loglik_simulator(random_walk(y, rprocess=lambda: 0.0, dmeasure=dmeasure), 1)

    with warnings.catch_warnings(action="ignore", category=pm.SlowModelWarning):
        assert simulator([1, np.nan])({}, 1) == pytest.approx([stats.norm.logpdf(1), 0])
        with pytest.raises(pm.ModelError, match=r"time 38: .*assert y >= 0"):
            simulator(np.where(np.arange(50) == 37, -1.0, 1.0))({}, 1)


def test_interpolation_compiles():
    knots = np.sort(np.random.default_rng(1).uniform(2, 28, 40))
    model = random_walk(
        np.zeros(30),
        rinit=lambda: 0.0,
        rprocess=lambda t, sd: np.interp(t, knots, sd * np.sin(knots), left=-3),
    )
    right = np.interp(np.arange(30), knots, np.sin(knots), left=-3)
    np.testing.assert_allclose(pm.simulate(model)["x"], right, rtol=1e-12)


def drawn(draw, length=None):
    model = random_walk(
        [0.0],
        states={"x": length},
        rinit=draw,
        rprocess=lambda x: x,
        dmeasure=lambda: 0.0,
        rmeasure=lambda: 0.0,
    )
    return pm.simulate(model, nsim=20_000, rng=1)[list(model.state_names)].to_numpy()


@pytest.mark.parametrize(("a", "b"), [(2, 5), (0.5, 0.5), (1e-3, 2e-3), (400, 1)])
def test_beta_draws_have_their_distribution(a, b):
    x, law = drawn(lambda sd, rng: rng.beta(a * sd, b)), stats.beta(a, b)
    for edge in (1e-30, 0.1, 0.3, 0.6, 0.995, 0.999):
        assert stats.binomtest(int((x <= edge).sum()), x.size, law.cdf(edge)).pvalue > 1e-5


@pytest.mark.parametrize("p", [(0.2, 0.5, 0.3), (0.0, 1.0, 0.0), (0.1, 0.2, 0.0)])
def test_multinomial_draws_have_their_distribution(p):
    x = drawn(lambda sd, rng: rng.multinomial(4 * sd, sd * np.array(p)), 3)
    assert (x.sum(axis=1) == 4).all()
    law = stats.multinomial(4, [*p[:2], 1 - sum(p[:2])])  # As in NumPy, the last takes the rest.
    for outcome, count in zip(*np.unique(x, axis=0, return_counts=True), strict=True):
        assert stats.binomtest(int(count), len(x), law.pmf(outcome)).pvalue > 1e-5


def test_their_arguments_are_checked():
    with pytest.raises(pm.ModelError, match=r"rng\.beta: b must be finite, above 0, but is 0"):
        drawn(lambda sd, rng: rng.beta(1, sd - 1))
    with pytest.raises(pm.ModelError, match=r"sum\(pvals\[:-1\]\) must be at most 1, but is 1\.2"):
        drawn(lambda sd, rng: rng.multinomial(3, [0.6 * sd, 0.6, 0]), 3)
