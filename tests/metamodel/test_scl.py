import numpy as np
import pytest
from scipy import integrate, stats

import sbi_meta as sbi

DEGREES = [(2, 1), (5, 3), (50, 1), (64, 6), (400, 210), (100_000, 3)]
LEVELS = np.array([0.001, 0.05, 0.5, 0.95, 0.999])


@pytest.mark.parametrize(("M", "k"), DEGREES)
def test_the_law_is_that_of_its_definition(M, k):
    rng, size = np.random.default_rng(1), 400_000
    first, second = rng.chisquare(k, size), rng.chisquare(M - k, size)
    quantiles = sbi.qscl(LEVELS, M, k)
    for draws in ((M - first - second + M * np.log(second / M)) / 2, sbi.rscl(size, M, k, rng=2)):
        shares = (draws[:, None] <= quantiles).mean(axis=0)
        assert (np.abs(shares - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / size)).all()
    np.testing.assert_allclose(sbi.pscl(quantiles, M, k), LEVELS, rtol=1e-8)


@pytest.mark.parametrize(("M", "k", "q"), [(2, 1, -0.7), (50, 1, -3), (64, 6, -20), (5, 3, -60)])
def test_quadrature_over_the_other_variable_agrees(M, k, q):
    from scipy.special import lambertw

    def outside(x1):  # P(h(X2) > s - x1), with the roots of h from Lambert's function.
        low, high = (-M * lambertw(-np.exp(-1 + (2 * q + x1) / M), b).real for b in (0, -1))
        return (stats.chi2.cdf(low, M - k) + stats.chi2.sf(high, M - k)) * stats.chi2.pdf(x1, k)

    expected = integrate.quad(outside, 0, -2 * q, epsabs=0, epsrel=1e-9)[0] + stats.chi2.sf(
        -2 * q, k
    )
    assert sbi.pscl(q, M, k) == pytest.approx(expected, rel=1e-8, abs=0)


def test_tails_logs_shapes_and_rs_arguments():
    q = np.array([[-2.0, -0.1], [0.0, -np.inf]])
    lower = sbi.pscl(q, 30, 3, num_error_size=1e-3, force=True)
    assert lower.shape == (2, 2) and lower[1].tolist() == [1, 0]
    np.testing.assert_allclose(sbi.pscl(q, 30, 3, lower=False), 1 - lower, atol=1e-15)
    assert sbi.qscl([0, 1], 30, 3).tolist() == [-np.inf, 0]
    far = sbi.pscl(-5000.0, 10**9, 1, log_p=True)  # -2 SCL tends to chi-squared on k + 1.
    assert far == pytest.approx(-5000, rel=1e-5)
    assert sbi.qscl(far, 10**9, 1, log_p=True) == pytest.approx(-5000, rel=1e-8)
    assert sbi.qscl(0.05, 30, 3, lower=False) == pytest.approx(sbi.qscl(0.95, 30, 3), rel=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sbi.pscl(-1, 3, 3), "must exceed k"),
        (lambda: sbi.qscl(1.5, 9, 3), "p is 1.5"),
        (lambda: sbi.pscl(np.nan, 9, 3), "NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
