"""Ordinary Python that a compiler could misread keeps its meaning, or is refused with its line."""

import dataclasses
import functools
import itertools
import math
import pickle
import random
import sys
import time
import types
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from examples import random_walk
from scipy import special, stats

import pomp_models as pm
from pomp_models.compiler import values

pytestmark = pytest.mark.filterwarnings("error::pomp_models.SlowModelWarning")
OWN, OWN_LEGACY, OWN_PYTHON = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)


def slowness_allowed(allowed=True):
    action = "ignore" if allowed else "error"
    return warnings.catch_warnings(action=action, category=pm.SlowModelWarning)


def ends(rprocess, steps=1, paths=3, **changes):
    """Where x is after some steps from 0."""
    model = random_walk(np.zeros(steps), rprocess=rprocess, **changes)
    frame = pm.simulate(model, nsim=paths, rng=1)
    return frame["x"][frame["time"] == steps].to_numpy()


# Randomness from outside rng


def only_in_an_else(x, t):
    if t < 50:
        return x
    else:
        return x + np.random.normal()


def imported_inside(x):
    from numpy.random import binomial

    return x + binomial(1, 0.5)


@pytest.mark.parametrize(
    ("rprocess", "mean", "sd"),
    [
        (lambda x: x + np.random.binomial(1, 0.5), 50, 5),
        (lambda x: x + (random.random() < 0.05), 5, math.sqrt(4.75)),
        (lambda x: x + stats.bernoulli.rvs(0.5), 50, 5),
        (only_in_an_else, 0, math.sqrt(50)),
        (imported_inside, 50, 5),
    ],
)
@pytest.mark.slow
def test_a_global_generator_draws_afresh_is_seeded_and_is_named(rprocess, mean, sd):
    with pytest.warns(pm.SlowModelWarning, match=r"line \d+ \(`.*draws random numbers"):
        x, again = (ends(rprocess, 100, paths) for paths in (104, 1))
    assert abs(x.mean() - mean) < 4 * sd / math.sqrt(104)
    assert abs(x.std(ddof=1) - sd) < 4 * sd / math.sqrt(2 * 104)
    with pytest.warns(pm.SlowModelWarning):
        assert ends(rprocess, 100, 1) == again


def late_in_a_loop(x, t):
    while x < t:
        x += 1 + (OWN.random() if t > 20 else 0)
    return x


@pytest.mark.parametrize(
    "rprocess",
    [
        lambda x: x + (OWN.random() < 0.05),
        lambda x: x if x < 1 else OWN_LEGACY.normal(),
        lambda x, draw=OWN_PYTHON.random: x + draw(),
        lambda x, held=(OWN.normal,): x + held[0](),
        lambda x: x + stats.norm.rvs(random_state=OWN),
        lambda x, t: x + (np.random.default_rng().normal() if t == 11 else 0),
        lambda x: x + time.perf_counter(),
        lambda x: x + (1e6 + time.perf_counter()),  # As on a machine that has long been up
        lambda x: x + time.time(),
        late_in_a_loop,
    ],
)
def test_randomness_that_no_seed_controls_is_refused_with_its_line(rprocess):
    with (
        slowness_allowed(),
        pytest.raises(pm.ModelError, match=r"(?s)line \d+ \(`.*from its rng argument"),
    ):
        ends(rprocess, 30)


def test_a_sum_whose_order_varies_is_not_taken_for_randomness():
    terms, orders = np.random.default_rng(1).uniform(0, 1e6, 100), itertools.count()

    def rprocess(x):
        return x + np.roll(terms, next(orders)).sum()

    assert len({np.roll(terms, k).sum() for k in range(20)}) > 1
    with slowness_allowed():
        assert ends(rprocess, 5) == pytest.approx(5 * math.fsum(terms))


def test_memory_outside_the_states_is_refused():
    calls = [0]

    def rprocess(x):
        calls[0] += 1
        return x + calls[0] // 3

    with slowness_allowed(), pytest.raises(pm.ModelError, match="keep what changes in a state"):
        ends(rprocess, 5)


# A model is fixed when it is built

TOWNS = """
import functools
import pomp_models as pm
from scipy import stats

def expected(rate):
    return rate * POP

@functools.cache
def cached():
    return POP

class Town:
    def size(self):
        return POP

SIZES, TOWN = {}, Town()
DENSITIES = {
    "global": lambda y, rate: pm.poisson_logpmf(y, rate * POP),
    "helper": lambda y, rate: pm.poisson_logpmf(y, expected(rate)),
    "scipy": lambda y, rate: stats.poisson.logpmf(y, expected(rate)),
    "dict": lambda y, rate: pm.poisson_logpmf(y, rate * SIZES["pop"]),
    "method": lambda y, rate: pm.poisson_logpmf(y, rate * TOWN.size()),
    "module": lambda y, rate: pm.poisson_logpmf(y, rate * settings.POP),
    "cache": lambda y, rate: pm.poisson_logpmf(y, rate * cached()),
}
"""


@pytest.mark.parametrize(
    "kind",
    ["global", "helper", "dict", "method", "module", "cache", "scipy"],
)
def test_later_changes_reach_no_verb_and_no_other_process(kind, monkeypatch):
    towns, settings = types.ModuleType("towns"), types.ModuleType("settings")
    monkeypatch.setitem(sys.modules, "towns", towns)
    exec(TOWNS, vars(towns))
    towns.settings = settings
    counts, models = np.random.default_rng(1).poisson(50, 50), []
    for pop in (1000, 10_000):
        towns.POP = settings.POP = towns.SIZES["pop"] = pop
        parts = {"params": {"rate": 0.05}, "transforms": {"rate": "log"}, "rprocess": lambda x: x}
        models.append(random_walk(counts, dmeasure=towns.DENSITIES[kind], **parts))
    towns.expected = towns.Town.size = None

    with slowness_allowed(kind == "scipy"):
        for model in models:
            pm.pfilter(model)
    exact = stats.poisson.logpmf(counts, 50).sum()
    for model in (models[0], pickle.loads(pickle.dumps(models[0]))):
        assert pm.pfilter(model, particles=2).loglik == pytest.approx(exact)
        with slowness_allowed(kind == "scipy"):
            found = pm.mif(
                model, rw_sd={"rate": 0.01}, iterations=3, particles=100, evaluations=1, rng=1
            )
        # The swarm stays within the likelihood's width, or a few steps of its walk.
        assert abs(np.log(found.estimate["rate"] / 0.05)) < 4 / np.sqrt(counts.sum()) + 0.05
    assert pm.pfilter(models[1]).loglik == pytest.approx(stats.poisson.logpmf(counts, 500).sum())


# Guards, and NumPy's meaning

V = np.array([1.0, -2.0, 3.0])


def handled(x):
    try:
        return math.log(x)
    except ValueError:
        return -7.0


def divided(x):
    try:
        return 1 / x
    except ZeroDivisionError:
        return 5.0


class Pair(NamedTuple):
    low: float
    high: float


@dataclasses.dataclass
class Scaled:
    by: float

    @property
    def twice(self):
        return 2 * self.by

    def __call__(self, x):
        return self.twice * math.exp(x)


class Shifted(Scaled):
    def __call__(self, x):
        return super().__call__(x) + 1


@np.errstate(divide="ignore")
def quietly(x):
    with np.errstate(invalid="ignore"):
        return math.exp(np.log(x))


def written_into(x):
    out = np.zeros(3, dtype=int)
    out[0] = x + 1.9
    return out.sum()


SERIES = pd.Series({"London": 4.0})
COMPILED = [
    (lambda x: np.nan_to_num(x / (x + x), nan=0.5), 0.5),
    (lambda x: np.max(V + x, initial=4), 4),
    (lambda x: np.maximum.reduce(np.stack([V + x, -V])).sum(), 6),
    (lambda x: ((V + x > 0) + (V + x > 2)).sum(), 2),
    (lambda x: np.isscalar(x) + 2 * isinstance(x, float) + 4 * (type(x) is float), 7),
    (lambda x: (x >= 0) + (x > -1), 2),
    (lambda x: np.greater_equal(x, 0) + (x > -1), 1),
    (lambda x: 3.0 if pd.isna(np.log(x - 1)) else 4.0, 3),
    (lambda x: round(x + 0.15, 1), 0.1),
    (lambda x: (x + 1) // 0.1, 9),
    (lambda x: np.log(np.exp(x - 800)), -np.inf),
    (lambda x: Pair(x, x + 2).high + SERIES["London"] + stats.norm.ppf(0.5), 6),
    (functools.partial(lambda x, f: f(x), f=Scaled(1.5)), 3),
    (Shifted(1.5), 4),
    (quietly, 0),
    (written_into, 1),
]
SLOWER = [
    (handled, -7),
    (divided, 5),
    (lambda x: np.max(V + x, where=V < 2, initial=0), 1),
    (lambda x: float(~(x > 1)), -1),
    (lambda x: (x == 0) is True, 1),
    (lambda x: len(f"{x}"), 3),
    (lambda x: np.nan_to_num(special.ndtri(x / (x + x)), nan=0.5), 0.5),
    (lambda x: np.array([x + 0.1], dtype=np.float32)[0], np.float32(0.1)),
]


def value_at_zero(function):
    model = random_walk([0.0], rprocess=lambda x: x, dmeasure=function)
    with warnings.catch_warnings(action="ignore", category=pm.FilterFailureWarning):
        return pm.pfilter(model, particles=1).loglik


@pytest.mark.parametrize(("function", "right"), COMPILED)
def test_what_compiles_means_the_same(function, right):
    assert value_at_zero(function) == right


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("function", "right"), SLOWER)
def test_the_rest_runs_unchanged_and_its_line_is_named(function, right):
    with pytest.warns(pm.SlowModelWarning, match=r"because line \d+ \(`"):
        assert value_at_zero(function) == right


def test_a_guard_sees_a_missing_value():
    model = pm.Model(
        {"y": [1.0, 2.0], "seen": [np.nan, 3.0]},
        states=["x"],
        params={},
        rinit=lambda: 0,
        rprocess=lambda x: x,
        dmeasure=lambda seen: 0.0 if pd.isna(seen) else -seen,
    )
    assert pm.pfilter(model).cond_loglik.tolist() == [0, -3]


# The paths agree


def in_a_loop(draw):
    def rprocess(x, t, rng):
        while x < 100 * t:
            x += 100 + 0 * draw(t, rng)
        return x

    return rprocess


def in_python(draw):
    return lambda t, rng: float(f"{draw(t, rng)}")


BAD_DRAWS = {
    "rng.exponential: scale must be finite, 0 or more, but is -1": lambda t, rng: rng.exponential(
        2 - t
    ),
    "rng.normal: scale must be finite, 0 or more, but is nan": lambda t, rng: rng.normal(
        0, np.sqrt(2 - t)
    ),
    "rng.binomial: n must be a whole number, 0 or more, but is 0.5": lambda t, rng: rng.binomial(
        2 / max(1, 2 * t - 2), 0.5
    ),
}


@pytest.mark.parametrize("message", BAD_DRAWS)
@pytest.mark.parametrize("path", [lambda draw: draw, in_python, in_a_loop])
@pytest.mark.slow
def test_every_path_checks_a_samplers_arguments_alike(path, message):
    with slowness_allowed(), pytest.raises(pm.ModelError, match=f"failed at time 3: {message}"):
        ends(path(BAD_DRAWS[message]), 5)


@pytest.mark.slow
def test_truths_count_alike_in_a_compiled_loop():
    def rprocess(x, t):
        while x < 1:
            x += (t >= 0) + (x > -1)
        return x

    with pytest.warns(pm.SlowModelWarning, match="compiled, but not vectorised.*loops"):
        assert (ends(rprocess) == 2).all()


# The check before first use


@pytest.mark.parametrize(
    "changes",
    [
        {"rprocess": lambda x, rng: x + np.square(rng.normal() + 3)},
        {"rprocess": lambda x, rng: x + (rng.poisson(np.square(x + 3) % 7) > 100)},
        {"rinit": lambda sd: np.square(sd + 2)},
        {"dmeasure": lambda y, z: -np.square(y) if np.isnan(z) else 0.0},
    ],
)
@pytest.mark.slow
def test_a_miscompiled_function_is_caught_falls_back_and_says_so(changes, monkeypatch):
    def model():
        z = np.where(np.arange(40) == 17, np.nan, 0.0)
        parts = {"rinit": lambda: 0.0, "rprocess": lambda x: x, "dmeasure": lambda: 0.0} | changes
        return pm.Model({"y": np.full(40, 3.0), "z": z}, states=["x"], params={"sd": 1}, **parts)

    right = pm.pfilter(model(), particles=400, pred_mean=True, save_states=True, rng=1)
    monkeypatch.setitem(values.COMPOSED, "square", lambda x: 2 * x)
    with pytest.warns(pm.SlowModelWarning, match="its compiled form gave .* where Python gives"):
        found = pm.pfilter(model(), particles=400, pred_mean=True, rng=1)
    se = right.saved_states[-1].std() * math.sqrt(2 / 400)
    assert found.loglik == right.loglik
    assert abs(found.pred_mean[-1] - right.pred_mean[-1]) <= 4 * se


def test_rounding_is_not_taken_for_a_disagreement():
    def dmeasure(x):
        return 1e16 * (special.ndtr(x + 2) + special.ndtr(-x - 2) - 1) + 1e17 * (
            np.log1p(np.expm1(x)) - x
        )

    assert pm.pfilter(random_walk(np.zeros(20), dmeasure=dmeasure), rng=1).loglik < np.inf


# Names, precision and known columns


def test_vectors_whose_entries_would_share_a_name_get_brackets():
    model = random_walk(
        states={"S": 11, "S1": 2},
        rinit=lambda: {"S": np.arange(11), "S1": [-1, -2]},
        rprocess=lambda S, S1: {"S": S, "S1": S1},
        dmeasure=lambda: 0.0,
        rmeasure=lambda: 0.0,
    )
    row = pm.pfilter(model, filter_mean=True).to_frame().iloc[0]
    assert (row["filter_mean_S[11]"], row["filter_mean_S1[1]"]) == (10, -1)
    assert pm.simulate(model).loc[0, ["S[11]", "S1[1]"]].tolist() == [10, -1]


@pytest.mark.parametrize("n", [1e-3, 0.7, 14.9, 15, 300, 1e9, 1e16, 1e300, np.inf])
def test_the_negative_binomial_by_its_mean_is_accurate_up_to_the_poisson(n):
    k, mean = 12, 10.0
    # Poisson's mass, times factors that each tend to 1.
    exact = stats.poisson.logpmf(k, mean)
    if n < np.inf:
        exact += np.log1p(np.arange(k) / n).sum() + mean - (n + k) * np.log1p(mean / n)
    compiled = value_at_zero(lambda x: pm.negative_binomial_logpmf(k, n + x, mean=mean + x))
    assert [compiled, pm.negative_binomial_logpmf(k, n, mean=mean)] == pytest.approx(
        [exact] * 2, 1e-12
    )
    assert pm.negative_binomial_logpmf(np.array([0, 1]), n, mean=0).tolist() == [0, -np.inf]


@pytest.mark.parametrize("n", [0.5, 20, np.inf])
def test_negative_binomial_draws_have_that_mean(n):
    compiled = ends(lambda rng: rng.negative_binomial(n, mean=10), paths=20_000)
    for x in (compiled, pm.Draws(np.random.PCG64(1)).negative_binomial(n, mean=10, size=20_000)):
        for errors in (x - 10, (x - 10) ** 2 - (10 + 100 / n)):
            assert abs(errors.mean()) < 4 * stats.sem(errors)


def survey(**changes):
    return pm.Model(
        {"positive": [3, np.nan, 5], "tested": [10, 0, 12]},
        states=["x"],
        params={"p": 0.3},
        rinit=lambda: 0,
        rprocess=lambda: 0,
        dmeasure=lambda positive, tested, p: pm.binomial_logpmf(positive, tested, p),
        **changes,
    )


def test_a_known_column_is_given_to_the_measurements_and_is_not_scored():
    model = survey(known="tested", rmeasure=lambda tested, rng: rng.binomial(tested, 1.0))
    exact = stats.binom.logpmf([3, 5], [10, 12], 0.3).sum()
    assert pm.pfilter(model).loglik == pytest.approx(exact)
    frame = pm.simulate(model)
    assert frame["positive"].tolist() == frame["tested"].tolist() == [10, 0, 12]
    for data in (frame, {"positive": [10, 0, 12]}):
        assert pm.pfilter(model.with_data(data)).loglik == pytest.approx(22 * np.log(0.3))
    with pytest.raises(pm.ModelError, match="sample size, in the model's known"):
        pm.pfilter(survey())


def test_one_initial_value_may_be_given_as_a_name():
    model = random_walk(params={"sd": 1.0, "x0": 0.0}, rinit=lambda x0: x0)
    one, listed = (
        pm.mif(model, rw_sd={"x0": 1}, initial_values=names, iterations=2, rng=1).estimate
        for names in ("x0", ["x0"])
    )
    assert one == listed and pm.loglik_simulator(model).initial_values == {"x0"}
