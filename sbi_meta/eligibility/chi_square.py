"""The law of Q = sum_k w_k Z_k^2, for independent standard normal Z_k and positive weights."""

import numpy as np
from scipy import integrate, optimize, special

_DIRECTION = np.exp(3j * np.pi / 8)


def _survival(x: float, weights: np.ndarray) -> float:
    """P(Q > x), for weights whose largest is 1, by inverting the moment generating function.

    The integral of E[exp(sQ)] exp(-sx) / s leaves the real axis at the saddle point. Along the
    usual vertical line it would oscillate without end; leaning right makes it decay exponentially.
    """

    def slope(s: float) -> float:
        return float(np.sum(weights / (1 - 2 * weights * s)) - x - 1 / s)

    saddle = optimize.brentq(slope, 1e-12, 0.5 - 1e-12)
    curvature = 2 * np.sum((weights / (1 - 2 * weights * saddle)) ** 2) + saddle**-2
    step = _DIRECTION / np.sqrt(curvature)

    def integrand(t: float) -> float:
        s = saddle + t * step
        return float((step / s * np.exp(-0.5 * np.log(1 - 2 * weights * s).sum() - s * x)).imag)

    return integrate.quad(integrand, 0, np.inf, epsabs=0, epsrel=1e-9, limit=200)[0] / np.pi


def generalised_chi_square_quantile(level: float, weights: np.ndarray) -> float:
    """The value that Q stays under with probability `level`."""
    largest, alpha = weights.max(), 1 - level
    relative = weights / largest
    mean, sd = relative.sum(), np.sqrt(2 * np.sum(relative**2))
    # Q lies between its largest term and an ordinary chi-square, and obeys Cantelli's inequality.
    low = max(special.chdtri(1, alpha), mean - sd * np.sqrt(alpha / level))
    high = min(special.chdtri(len(weights), alpha), mean + sd * np.sqrt(level / alpha))
    root = optimize.brentq(lambda x: _survival(x, relative) - alpha, 0.99 * low, 1.01 * high)
    return float(largest * root)
