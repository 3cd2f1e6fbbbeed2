"""Single-server queues that start empty and serve in order of arrival.

They are the examples of Bai and Lam (2020), section 6, and of Bai, Balch, Chen, Dervovic, Lam and
Vyetrenko (2021), section 3, whose symbols name the parameters. A customer's wait follows Lindley's
recursion: W' = max(0, W + S - A), for service time S and the time A until the next arrival.
"""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pomp_models.kernels.elementary import exp, log_positive
from pomp_models.kernels.gamma import gamma
from pomp_models.kernels.jit import LANES, aligned, kernel, padded
from pomp_models.kernels.machine import SCRATCH_ROWS
from pomp_models.kernels.streams import new_streams, normal, seeded_streams, uniform
from sbi_meta.core.checks import (
    Seed,
    generator,
    known_names,
    named_values,
    whole_number,
    with_suggestions,
)

_OUTPUTS = ("mean_sojourn", "mean_wait", "sojourn", "wait")
_MOST_VALUES = 2 * 10**9
_GAMMA, _WEIBULL, _LOGNORMAL = 0.0, 1.0, 2.0
Law = tuple[float, float, float]  # A family, then its shape and scale, or mu and sigma.


@kernel
def _draw(
    out: np.ndarray, n: int, law: Law, shapes: np.ndarray, scratch: np.ndarray, stream: np.ndarray
) -> None:
    family, first, second = law
    if family == _LOGNORMAL:
        normal(out, n, stream)
        for j in range(padded(n)):
            out[j] = exp(first + second * out[j])
    elif first == 1.0:  # Both other families are then exponential.
        uniform(out, n, stream)
        for j in range(padded(n)):
            out[j] = -second * log_positive(out[j])
    elif family == _WEIBULL:
        uniform(out, n, stream)
        for j in range(padded(n)):
            out[j] = second * exp(log_positive(-log_positive(out[j])) / first)
    else:
        for j in range(padded(n)):
            shapes[j] = first
        gamma(out, shapes, shapes, n, scratch, stream)
        for j in range(padded(n)):
            out[j] *= second


@kernel
def _serve(
    out: np.ndarray,
    arrival: Law,
    service: Law,
    warmup: int,
    customers: int,
    with_service: bool,
    work: np.ndarray,
    stream: np.ndarray,
) -> None:
    """Fill each row of `out` with one run: every customer's time, or in one column their mean."""
    wait, duration, gap, total, shapes = work[0], work[1], work[2], work[3], work[4]
    scratch = work[5:]
    for start in range(0, len(out), LANES):
        n = min(LANES, len(out) - start)
        for j in range(n):
            wait[j] = total[j] = 0.0
        for customer in range(-warmup, customers):
            _draw(duration, n, service, shapes, scratch, stream)
            _draw(gap, n, arrival, shapes, scratch, stream)
            if customer >= 0 and out.shape[1] > 1:
                for j in range(n):
                    out[start + j, customer] = wait[j] + with_service * duration[j]
            elif customer >= 0:
                for j in range(n):
                    total[j] += wait[j] + with_service * duration[j]
            for j in range(n):
                wait[j] = max(0.0, wait[j] + duration[j] - gap[j])
        if out.shape[1] == 1:
            for j in range(n):
                out[start + j, 0] = total[j] / customers


@dataclass(frozen=True)
class _Kind:
    defaults: dict[str, float]
    laws: Callable[[Mapping[str, float]], tuple[Law, Law]]  # Of arrival gaps and of service.
    unbounded: tuple[str, ...] = ()


_KINDS = {
    "exponential": _Kind(
        {"lambda": 0.5, "mu": 1.0},
        lambda p: ((_GAMMA, 1.0, 1 / p["lambda"]), (_GAMMA, 1.0, 1 / p["mu"])),
    ),
    "lognormal": _Kind(
        {"k": 1.0, "theta": 1.0, "mu": -2.0, "sigma": 2.0},
        lambda p: ((_GAMMA, p["k"], p["theta"]), (_LOGNORMAL, p["mu"], p["sigma"])),
        unbounded=("mu",),
    ),
    "weibull": _Kind(
        {"lambda": 0.5, "theta": 1.0, "mu": 1.0, "shape": 1.0},
        lambda p: ((_GAMMA, p["lambda"], p["theta"]), (_WEIBULL, p["shape"], p["mu"])),
    ),
}


@dataclass(frozen=True)
class Queue:
    """An output simulator, made by `mm1` or `gg1`."""

    service: str
    customers: int
    warmup: int
    output: str

    releases_gil = True

    @property
    def defaults(self) -> dict[str, float]:
        """The value that each parameter takes when it is left out: the papers' true one."""
        return dict(_KINDS[self.service].defaults)

    @property
    def fingerprint(self) -> str:
        return repr(self)

    def _checked(self, params: Mapping[str, float]) -> dict[str, float]:
        kind = _KINDS[self.service]
        if not isinstance(params, Mapping):
            raise TypeError(f"params is {params!r:.60}. Give a dict such as {kind.defaults}.")
        known_names("params", params, kind.defaults)
        for name, value in params.items():
            least = -math.inf if name in kind.unbounded else 0
            if not (isinstance(value, numbers.Real) and least < value < math.inf):
                above = "" if name in kind.unbounded else " above 0"
                raise ValueError(f"{name} is {value}. Give a finite number{above}.")
        return kind.defaults | {name: float(value) for name, value in params.items()}

    def __call__(self, params: Mapping[str, float], size: int, rng: Seed = None) -> np.ndarray:
        """Simulate `size` independent runs: shape (size,) for a mean, else (size, customers)."""
        values, averaged = self._checked(params), self.output.startswith("mean")
        width = 1 if averaged else self.customers
        out = np.empty((whole_number("size", size, most=_MOST_VALUES // width), width))
        arrival, service = _KINDS[self.service].laws(values)
        work = aligned(5 + SCRATCH_ROWS, LANES)
        (stream,) = seeded_streams(generator(rng), new_streams(1))
        with_service = self.output.endswith("sojourn")
        _serve(out, arrival, service, self.warmup, self.customers, with_service, work, stream)
        if not np.isfinite(out).all():
            raise ValueError(
                f"The queue's times overflow at {named_values(values)}. Use less extreme values."
            )
        return out[:, 0] if averaged else out


def _queue(service: str, customers: int, warmup: int, output: str) -> Queue:
    if output not in _OUTPUTS:
        raise ValueError(
            f"output is {with_suggestions([output], _OUTPUTS)}. Use one of: {', '.join(_OUTPUTS)}."
        )
    customers = whole_number("customers", customers, most=_MOST_VALUES)
    return Queue(service, customers, whole_number("warmup", warmup, 0, _MOST_VALUES), output)


def mm1(*, customers: int = 100, warmup: int = 0, output: str = "mean_sojourn") -> Queue:
    """The M/M/1 queue, with arrival rate ``lambda`` (0.5) and service rate ``mu`` (1).

    Parameters
    ----------
    customers
        How many customers a run records.
    warmup
        How many are served before those.
    output
        ``"mean_sojourn"`` or ``"mean_wait"``, one number a run; or ``"sojourn"`` or ``"wait"``,
        one for each customer. A sojourn is the wait plus the service.

    Returns
    -------
    callable
        An output simulator, ``g(params, size, rng)``.

    Examples
    --------
    >>> len(mm1()({"mu": 1.5}, 20, rng=1))
    20
    """
    return _queue("exponential", customers, warmup, output)


def gg1(
    service: str = "lognormal",
    *,
    customers: int = 10,
    warmup: int = 0,
    output: str | None = None,
) -> Queue:
    """A G/G/1 queue, with gamma times between arrivals. The other options are `mm1`'s.

    Parameters
    ----------
    service
        ``"lognormal"``: the gamma has shape ``k`` (1) and scale ``theta`` (1), and the log of a
        service time has mean ``mu`` (-2) and standard deviation ``sigma`` (2).

        ``"weibull"``, as in Bai and Lam: the gamma has shape ``lambda`` (0.5) and scale ``theta``
        (1), and service times have scale ``mu`` (1) and shape ``shape`` (1).
    output
        By default the paper's: ``"sojourn"`` for lognormal service, ``"mean_sojourn"`` for Weibull.

    Returns
    -------
    callable
        An output simulator, ``g(params, size, rng)``.

    Examples
    --------
    >>> len(gg1()({}, 20, rng=1))
    20
    """
    if service not in ("lognormal", "weibull"):
        raise ValueError(f"service is {service!r}. Use 'lognormal' or 'weibull'.")
    usual = "sojourn" if service == "lognormal" else "mean_sojourn"
    return _queue(service, customers, warmup, usual if output is None else output)
