"""The law of Q = sum_k w_k Z_k^2, for independent standard normal Z_k and positive weights."""

import numpy as np
from scipy import optimize, special

_DIRECTION = np.exp(3j * np.pi / 8)
# The trapezoid rule after t = exp(u - exp(-u)), which converges geometrically on (0, infinity).
_U = np.arange(-4, 24, 0.05)
_NODES = np.exp(_U - np.exp(-_U))
_NODE_WEIGHTS = 0.05 * _NODES * (1 + np.exp(-_U))


def _survival(x: float, weights: np.ndarray) -> float:
    """P(Q > x), for weights whose largest is 1, by inverting the moment generating function.

    The integral of E[exp(sQ)] exp(-sx) / s leaves the real axis at the saddle point. Along the
    usual vertical line it would oscillate without end; leaning right makes it decay exponentially.
    """

    def slope(s: float) -> float:
        return float(np.sum(weights / (1 - 2 * weights * s)) - x - 1 / s)

    # Below the mean, the saddle left of the pole at 0 avoids cancellation. The pole adds 1.
    below = bool(x < weights.sum())
    ends = (-(len(weights) + 2) / x, -1e-12) if below else (1e-12, 0.5 - 1e-12)
    saddle = optimize.brentq(slope, *ends)
    curvature = 2 * np.sum((weights / (1 - 2 * weights * saddle)) ** 2) + saddle**-2
    step = _DIRECTION / np.sqrt(curvature)

    s = saddle + step * _NODES
    log_generating = -0.5 * np.log(1 - 2 * np.outer(s, weights)).sum(axis=1)
    integrand = step / s * np.exp(log_generating - s * x)
    return below + float(integrand.imag @ _NODE_WEIGHTS) / np.pi


def generalised_chi_square_quantile(level: float, weights: np.ndarray) -> float:
    """The value that Q stays under with probability `level`."""
    largest, alpha = weights.max(), 1 - level
    relative = weights / largest
    mean, sd = relative.sum(), np.sqrt(2 * np.sum(relative**2))
    # Q lies between its largest term and an ordinary chi-square. Its lower tail is no heavier
    # than a normal's, and its upper tail obeys Cantelli's inequality.
    low = max(special.chdtri(1, alpha), mean - sd * np.sqrt(-2 * np.log(level)))
    high = min(special.chdtri(len(weights), alpha), mean + sd * np.sqrt(level / alpha))
    root = optimize.brentq(lambda x: _survival(x, relative) - alpha, 0.99 * low, 1.01 * high)
    return float(largest * root)
