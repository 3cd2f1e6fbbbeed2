import numba
import numpy as np
import pytest
from scipy import special

from pomp_models.kernels import elementary

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308, -1.7e308]


def over(function, *arguments):
    """Apply it inside a compiled loop, where it is vectorised as in a model."""
    return numba.vectorize(lambda x: function(x))(*arguments)


def whole_range():
    rng = np.random.default_rng(1)
    any_double = rng.integers(2**64, size=20_000, dtype=np.uint64).view(float)
    near_one = 1 + rng.normal(size=5000) * 10 ** rng.uniform(-15, 0, 5000)
    return np.r_[SPECIAL, any_double, near_one, near_one - 1, rng.uniform(-760, 720, 20_000)]


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
@np.errstate(all="ignore")
def test_agrees_with_numpy_over_the_whole_range(name):
    x = whole_range()
    np.testing.assert_allclose(
        over(getattr(elementary, name), x), getattr(np, name)(x), 1e-15, 1e-323
    )


@np.errstate(all="ignore")
def test_lgamma_agrees_with_scipy():
    x = whole_range()
    x = x[(np.abs(x) > 1e-300) & (np.abs(x) < 1e300) | (x == 0) | (x == np.inf) | np.isnan(x)]
    # Near its zeros the error is absolute: that of subtracting two logarithms of about 10.
    np.testing.assert_allclose(over(elementary.lgamma, x), special.gammaln(x), 1e-14, 2e-14)


@np.errstate(all="ignore")
def test_power_agrees_with_numpy():
    power = numba.njit(error_model="numpy")(elementary.power)
    bases = [0.0, 0.3, 1.0, 2.0, 1e5, -2.0, -0.5, np.inf, np.nan]
    for x in bases:
        for y in [0.0, 0.5, 0.976, 3.0, 10.0, -1.0, -2.5, np.inf, -np.inf, np.nan]:
            np.testing.assert_allclose(power(x, y), np.power(x, y), 1e-13, err_msg=(x, y))
    assert power(10.0, 9.0) == 1e9


def test_sine_and_cosine():
    turns = np.r_[np.arange(-8, 9) / 8, np.random.default_rng(1).uniform(-1, 1, 500)]
    ours = np.array(list(map(numba.njit(elementary.sincos_turns), turns)))
    np.testing.assert_allclose(
        ours.T, [np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)], 0, 2e-15
    )
