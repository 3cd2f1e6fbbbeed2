"""The classical Runge-Kutta step for dx/dt = f(t, x), whose error falls as the step's fourth power.

k1 = f(t, x)                    k2 = f(t + h/2, x + h k1/2)
k3 = f(t + h/2, x + h k2/2)     k4 = f(t + h, x + h k3)
x(t + h) = x + h (k1 + 2 k2 + 2 k3 + k4) / 6
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def runge_kutta(derivative: Callable[..., Any], t: Any, x: Any, dt: Any, *args: Any) -> Any:
    """Advance `x` from `t` by one step of length `dt`. It compiles inside `rprocess`.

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
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
