"""The steps that lead from each observation time to the next."""

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.errors import ModelError

STEPPINGS = ("discrete", "euler", "once")
MAX_STEPS = 10**8
_ROUND_OFF = 1e-8  # Relative; pomp allows about the same.


def increasing_times(what: str, times: ArrayLike) -> np.ndarray:
    given = np.asarray(times)
    if given.dtype.kind not in "iuf" or given.ndim != 1 or not given.size:
        raise ModelError(
            f"{what} have type {given.dtype} and shape {given.shape}. Give a sequence of "
            "numbers, such as days since the start."
        )
    values = given.astype(float)
    wrong = np.flatnonzero(~np.isfinite(values) | ~(np.diff(values, prepend=-np.inf) > 0))
    if wrong.size:
        raise ModelError(
            f"{what} must be finite and increase, but entry {wrong[0]} is {values[wrong[0]]:.10g}. "
            "Sort them, and merge any that repeat."
        )
    return values


def plan_steps(
    t0: float, times: np.ndarray, dt: float, stepping: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step's starting time and length, and the index of each interval's first step."""
    if stepping not in STEPPINGS:
        raise ModelError(f"stepping is {stepping!r}. Use one of: {', '.join(STEPPINGS)}.")
    if not 0 < dt < np.inf:
        raise ModelError(f"dt is {dt!r}. Give a positive step length.")
    if not -np.inf < t0 <= times[0]:
        raise ModelError(
            f"t0 is {t0:.10g}, but the first observation is at {times[0]:.10g}. "
            "Start at or before it."
        )
    starts = np.r_[t0, times[:-1]]
    gaps = times - starts
    # Large times, such as years, carry rounding errors that are not small beside a short step.
    slack = _ROUND_OFF * gaps + 4 * np.spacing(np.abs(times))
    counts = np.ceil((gaps - slack) / dt).clip(0)
    if stepping == "once":
        counts = np.sign(gaps)
    uneven = np.flatnonzero(np.abs(counts * dt - gaps) > 2 * slack)
    if stepping == "discrete" and uneven.size:
        i = uneven[0]
        raise ModelError(
            f"From time {starts[i]:.10g} to {times[i]:.10g} is not a whole number of steps of "
            f"{dt:g}. Set dt, or use stepping='euler' or stepping='once'."
        )
    if counts.sum() > MAX_STEPS:
        raise ModelError(
            f"dt={dt:g} makes {counts.sum():,.0f} steps, over the limit of {MAX_STEPS:,}. "
            "Use a longer step."
        )
    counts = counts.astype(np.int64)
    first_step = np.r_[0, np.cumsum(counts)]
    lengths = np.repeat(gaps / np.maximum(counts, 1), counts)
    within = np.arange(first_step[-1]) - np.repeat(first_step[:-1], counts)
    return np.repeat(starts, counts) + within * lengths, lengths, first_step
