"""The classical Runge-Kutta step for dx/dt = f(t, x), whose error falls as the step's fourth power.

k1 = f(t, x)                    k2 = f(t + h/2, x + h k1/2)
k3 = f(t + h/2, x + h k2/2)     k4 = f(t + h, x + h k3)
x(t + h) = x + h (k1 + 2 k2 + 2 k3 + k4) / 6

For dx/dt = J x, each of k1, k2 - k1, k3 - k2 and (k1 + k4) / 2 - k3 is h J / 2 times the one
before. If they grow, h J has an eigenvalue beyond 2. From about 2.8 on, the solution explodes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sbi_meta.core.doubts import warn

UNSTABLE = (
    "runge_kutta's step is too long for the model's fastest rate, at some parameters or states, so "
    "its result there is wrong. Give a dt below 1 / rate."
)
_NOTICEABLE = 0.01  # Of x's size. Below it, rounding or a chain of empty states may grow too.


def warn_if_unstable(is_unstable: bool | np.bool_) -> None:
    """The compiler has its own forms of this function."""
    if is_unstable:
        warn([UserWarning(UNSTABLE)])


def runge_kutta(derivative: Callable[..., Any], t: Any, x: Any, dt: Any, *args: Any) -> Any:
    """Advance `x` from `t` by one step of length `dt`. It compiles inside `rprocess`.

    A warning says if the step is too long to be stable.

    Parameters
    ----------
    derivative
        ``f(t, x, *args)``, as for `scipy.integrate.solve_ivp`. Covariates keep their values from
        the start of the step.
    x
        A number, or a sequence or vector of them.

    Returns
    -------
    The new `x`: a number, or an array.

    Examples
    --------
    >>> def rprocess(S, I, beta, t, dt):
    ...     def flow(t, x):
    ...         return [-beta * x[0] * x[1], beta * x[0] * x[1] - x[1]]
    ...
    ...     S, I = runge_kutta(flow, t, [S, I], dt)
    ...     return {"S": S, "I": I}
    >>> float(rprocess(0.99, 0.01, beta=3.0, t=0.0, dt=0.1)["I"].round(5))
    0.01217
    """
    x = np.asarray(x)
    k1 = np.asarray(derivative(t, x, *args))
    if k1.shape != x.shape:
        raise ValueError("The derivative's shape is not that of x. Return one for each entry.")
    k2 = np.asarray(derivative(t + dt / 2, x + dt / 2 * k1, *args))
    k3 = np.asarray(derivative(t + dt / 2, x + dt / 2 * k2, *args))
    k4 = np.asarray(derivative(t + dt, x + dt * k3, *args))
    last = np.abs((k1 + k4) / 2 - k3)
    is_growing = (last > np.abs(k2 - k1)) & (np.abs(k3 - k2) > np.abs(k1)) & (k1 != 0)
    is_noticeable = last > np.sum(np.asarray(np.abs(x))) * (_NOTICEABLE / (abs(dt) + 1e-300))
    warn_if_unstable(np.any(np.asarray(is_growing & is_noticeable)))
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
