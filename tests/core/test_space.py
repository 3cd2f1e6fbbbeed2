import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import sbi_meta as sbi
from sbi_meta.core.space import ParameterSpace
from sbi_meta.core.transforms import as_transform

SHARES = {("a", "b", "c"): "simplex"}
THIRDS = {"a": 0.2, "b": 0.3, "c": 0.5}


@pytest.mark.parametrize(
    ("declared", "natural", "estimation", "ends"),
    [
        ("log", 2.0, np.log(2), (0, np.inf)),
        ((0, None), 2.0, np.log(2), (0, np.inf)),
        ((-1, 1), 0.6, 2 * np.arctanh(0.6), (-1, 1)),
        ((2, np.inf), 5.0, np.log(3), (2, np.inf)),
        ((-np.inf, 2), -1.0, -np.log(3), (-np.inf, 2)),
        ((np.arctanh, np.tanh), 0.6, np.arctanh(0.6), (-1, 1)),
        ((math.log, math.exp), 2.0, np.log(2), (0, np.inf)),
        ((stats.norm.ppf, stats.norm.cdf), 0.975, 1.959963985, (0, 1)),
        ((lambda x: -np.log(x), lambda z: np.exp(-z)), 2.0, -np.log(2), (0, np.inf)),
        ((np.sqrt, np.square), 4.0, 2.0, (0, np.inf)),
    ],
)
def test_a_transform_and_its_stored_form(declared, natural, estimation, ends):
    first = as_transform("x", declared)
    for kind in (first, as_transform("x", json.loads(json.dumps(first.to_json())))):
        assert kind.to_estimation("x", natural) == pytest.approx(estimation, 1e-6)
        assert kind.to_natural(estimation) == pytest.approx(natural, 1e-6)
        np.testing.assert_allclose(kind.natural_ends(-np.inf, np.inf), ends, atol=1e-12)
        assert (kind.low, kind.high) == pytest.approx(ends, abs=1e-12)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ((np.log, np.expm1), "not a pair of monotone inverses"),
        ((np.log10, np.exp), "not a pair of monotone inverses"),
        ((1, -1), "lower one first"),
        ("logg", "did you mean 'log'"),
        ("simplex", "tuple of names"),
    ],
)
def test_a_bad_transform_is_named(declared, message):
    with pytest.raises(ValueError, match=message):
        ParameterSpace(["x"], {"x": declared})


@pytest.mark.parametrize(
    ("start", "fixed", "free"),
    [(THIRDS, {}, 2), ({"a": 0.2, "b": 0.3}, {}, 2), ({"a": 0.2, "b": 0.3}, {"c": 0.5}, 1)],
)
def test_every_point_of_a_simplex_s_coordinates_is_valid(start, fixed, free):
    space = ParameterSpace(THIRDS, SHARES).with_fixed(fixed)
    coordinates = pickle.loads(pickle.dumps(space.coordinates(start)))
    points = np.random.default_rng(0).normal(0, 3, (20, free))
    natural = coordinates.to_natural(points)
    np.testing.assert_allclose(coordinates.to_estimation(natural), points, atol=1e-8)
    for m in range(len(points)):
        values = space.resolve({name: x[m] for name, x in natural.items()})
        assert sum(values.values()) == pytest.approx(1) and values | fixed == values


def test_the_jacobian_is_that_of_the_map():
    space = ParameterSpace({**THIRDS, "r": 0.0, "s": 1.0}, {**SHARES, "r": (-1, 1), "s": "log"})
    coordinates = space.coordinates(space.defaults)

    def gap(z):
        def natural(x):
            return np.array([coordinates.to_natural(x)[name] for name in coordinates.names])

        slopes = [(natural(z + h) - natural(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))]
        return np.linalg.slogdet(slopes)[1] - coordinates.log_jacobian(coordinates.to_natural(z))

    assert np.ptp([gap(z) for z in np.random.default_rng(0).normal(size=(5, 4))]) < 1e-6


def test_a_share_cannot_vary_alone_among_fixed_ones():
    with pytest.raises(ValueError, match="a cannot vary while"):
        ParameterSpace(THIRDS, SHARES).with_fixed(THIRDS).coordinates({"a": 0.2})


def test_a_design_keeps_to_a_simplex_that_the_simulator_does_not_know():
    def f(params, rng):
        return [(THIRDS | params)[name] for name in "abc"]

    def shares(design):
        return sbi.simulate_loglik(f, design, transform=SHARES, workers=1).ll.T

    f.defaults = THIRDS
    np.testing.assert_allclose(shares({"a": [0.6, 0.2]}), [[0.6, 0.15, 0.25], [0.2, 0.3, 0.5]])
    np.testing.assert_allclose(shares({"a": [0.6, 0.2], "b": 0.1})[:, 2], [0.3, 0.7])
    for design in {"a": [0.2, 0.6], "b": 0.5}, THIRDS | {"a": [0.2, 0.1]}:
        with pytest.raises(ValueError, match="at point 1"):
            shares(design)
    f.defaults = dict.fromkeys("abc")
    with pytest.raises(ValueError, match="Give every share"):
        shares({"a": [0.6, 0.2]})
