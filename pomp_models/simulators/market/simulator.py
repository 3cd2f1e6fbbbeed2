"""The market as an output simulator: days in batches, on threads, shaped into rows."""

import math
import multiprocessing
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pomp_models.simulators.market import day, parameters
from pomp_models.simulators.market.chance import SEED_WORDS
from sbi_meta.core.checks import Seed, generator, named_values, whole_number, with_suggestions

_SERIES = ("returns", "volume", "mid", "spread")
_MOST_SAMPLES = 10**7  # In a day.
_MOST_VALUES = 2 * 10**9  # In the output: 16 GB.
_CAPACITIES = (2**10, 2**13, 2**16, 2**19, 2**21)
# Events and samples in a batch: enough to hide the cost of a call, and few enough to share out.
_BATCH_WORK = 50_000
_REVISION = 1  # Raise it when a seed no longer gives the same days.


class Market:
    """``g(params, size, rng)`` returns `size` independent days, one a row. See `market`."""

    releases_gil = True
    integers = parameters.INTEGERS

    def __init__(
        self,
        series: Sequence[str],
        step_s: float,
        warmup_s: float,
        workers: int | None,
        fixed: Mapping[str, float],
    ) -> None:
        self.series = (series,) if isinstance(series, str) else tuple(series)
        if (unknown := [name for name in self.series if name not in _SERIES]) or not self.series:
            raise ValueError(
                f"series has {with_suggestions(unknown, _SERIES) or 'no names'}. "
                f"Choose from {', '.join(map(repr, _SERIES))}."
            )
        self.step_s = parameters.number("step_s", step_s)
        self.warmup_s = parameters.number("warmup_s", warmup_s)
        if self.step_s <= 0:
            raise ValueError(f"step_s is {step_s!r}. Give a number of seconds above 0.")
        if self.warmup_s < 0:
            raise ValueError(f"warmup_s is {warmup_s!r}. Give 0 or more seconds.")
        self.workers = None if workers is None else whole_number("workers", workers)
        self.fixed = parameters.checked(fixed)

    def __call__(self, params: Mapping[str, float], size: int, rng: Seed = None) -> np.ndarray:
        given = self.fixed | parameters.checked(params)
        p = parameters.completed(given)
        times = self._sample_times(p["session_s"])
        size, steps = whole_number("size", size), len(times) - 1
        if (values := size * len(self.series) * steps) > _MOST_VALUES:
            raise ValueError(
                f"size is {size:,}, which makes {values:,} values, over the limit of "
                f"{_MOST_VALUES:,}. Simulate fewer days in one call."
            )
        output = np.empty((size, len(self.series), steps))
        work = p["num_noise"] + sum(parameters.wake_rates(p)) * p["session_s"] + len(times)
        batches = _Batches(size, math.ceil(_BATCH_WORK / work), generator(rng))

        def simulate() -> None:
            try:
                self._simulate(p, given, times, batches, output)
            finally:  # An error or an interrupt in one thread stops the others.
                batches.close()

        threads = min(self.workers or _spare_cores(), batches.count)
        with ThreadPoolExecutor(threads) as pool:
            others = [pool.submit(simulate) for _ in range(threads - 1)]
            simulate()
        for other in others:
            other.result()
        return output.reshape(size, -1)

    def _sample_times(self, session_s: float) -> np.ndarray:
        """The end of the warm-up, then the end of every whole step."""
        steps = (session_s - self.warmup_s) / self.step_s * (1 + 1e-12)  # For steps such as 0.1.
        if not 1 <= steps <= _MOST_SAMPLES:
            remedy = "Lower warmup_s or step_s" if steps < 1 else "Raise step_s"
            raise ValueError(
                f"session_s is {session_s:g}, warmup_s is {self.warmup_s:g} and step_s is "
                f"{self.step_s:g}, but a day must have from 1 to {_MOST_SAMPLES:,} steps after "
                f"its warm-up. {remedy} in market(...)."
            )
        return self.warmup_s + self.step_s * np.arange(int(steps) + 1)

    def _simulate(
        self,
        p: Mapping[str, float],
        given: Mapping[str, float],
        times: np.ndarray,
        batches: "_Batches",
        output: np.ndarray,
    ) -> None:
        capacities = iter(_CAPACITIES)
        exchange = day.new_exchange(p, next(capacities))
        while batch := batches.take():
            first, seeds = batch
            samples = np.empty((len(seeds), 3, len(times)))
            while (outcome := day.run_days(exchange, seeds, times, samples)) == day.OUT_OF_ROOM:
                # The same seeds give the same days, now with more room.
                if (capacity := next(capacities, None)) is None:
                    raise ValueError(
                        f"With {named_values(given)}, a day has over {_CAPACITIES[-1]:,} resting "
                        "orders, or as many trades within mm_wake_s. Use fewer agents."
                    )
                exchange = day.new_exchange(p, capacity)
            if outcome != day.FINISHED:
                raise ValueError(
                    f"With {named_values(given)}, the market diverged: a price passed "
                    f"{parameters.MOST_CENTS:g} cents or an order {parameters.MOST_SHARES:g} "
                    "shares. Lower mm_spacing, mm_pov, depth_mult or the fundamental's variance."
                )
            for column, name in enumerate(self.series):
                output[first : first + len(seeds), column] = _series(name, samples)

    @property
    def defaults(self) -> dict[str, float]:
        """The value that each parameter takes when it is left out. `obs_var` follows `r_bar`."""
        return parameters.with_defaults(self.fixed)

    @property
    def fingerprint(self) -> str:
        """Differs whenever the same parameters and seed would give other output."""
        settings = self.series, self.step_s, self.warmup_s, sorted(self.fixed.items())
        return f"market {_REVISION} {settings}"

    @staticmethod
    def search_box(dimension: int = 18) -> dict[str, tuple[float, float]]:
        """The ranges of the 2-, 6- or 18-parameter problem of Bai and others (2022)."""
        if dimension not in (2, 6, 18):
            raise ValueError(f"dimension is {dimension!r}. Give 2, 6 or 18.")
        return dict(list(parameters.SEARCH_BOX.items())[: int(dimension)])

    def __repr__(self) -> str:
        options = {"series": self.series, "step_s": self.step_s, "warmup_s": self.warmup_s}
        return f"market({', '.join(f'{k}={v!r}' for k, v in (options | self.fixed).items())})"


class _Batches:
    """Hands out days in order, so that a day's seed does not depend on which thread runs it."""

    def __init__(self, days: int, batch_size: int, rng: np.random.Generator) -> None:
        self.count = math.ceil(days / batch_size)
        self._starts = iter(range(0, days, batch_size))
        self._days, self._batch_size, self._rng = days, batch_size, rng
        self._lock = threading.Lock()

    def take(self) -> tuple[int, np.ndarray] | None:
        """The first day of the next batch, and a seed for each of its days."""
        with self._lock:
            if (first := next(self._starts, None)) is None:
                return None
            days = min(self._batch_size, self._days - first)
            return first, self._rng.integers(2**64, size=(days, SEED_WORDS), dtype=np.uint64)

    def close(self) -> None:
        self._starts = iter(())


def _spare_cores() -> int:
    """Every core, unless the caller is itself one of several threads or processes."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or multiprocessing.current_process().name != "MainProcess":
        return 1
    import loky

    return loky.cpu_count()


def _series(name: str, samples: np.ndarray) -> np.ndarray:
    if name == "returns":
        return np.log(samples[:, day.MID, 1:] / samples[:, day.MID, :-1])
    return samples[:, {"volume": day.VOLUME, "mid": day.MID, "spread": day.SPREAD}[name], 1:]


def market(
    *,
    series: Sequence[str] = ("returns", "volume"),
    step_s: float = 60,
    warmup_s: float = 1800,
    workers: int | None = None,
    **fixed: float,
) -> Market:
    """Make ``g(params, size, rng)``, which simulates `size` days of a market in one stock.

    Noise, value, momentum and market-making agents trade through a limit order book, as in
    ABIDES (Byrd, Hybinette and Balch, 2020). By default a day is a row of 720 values: the 360
    minute log-returns from 10:00 to 16:00, and then the 360 volumes.

    Parameters
    ----------
    series
        What a row holds, one series after another: ``"returns"`` (log-returns of the mid-price),
        ``"volume"`` (shares), ``"mid"`` and ``"spread"`` (cents). The spread is NaN until the
        book has first had both a bid and an ask.
    step_s
        Seconds between samples. An incomplete last step is left out.
    warmup_s
        Seconds at the start of the day that are simulated but not reported.
    workers
        Threads for one call. By default every core, or one if the call comes from a worker
        thread or process. The output does not depend on it.
    **fixed
        Values that replace the defaults, such as ``session_s=3600``. Counts and sizes, here and
        in `params`, are rounded to whole numbers.

    Returns
    -------
    callable
        An output simulator, ``g(params, size, rng)``.

    Examples
    --------
    >>> len(market(workers=1)({}, 2, rng=1))
    2
    """
    return Market(series, step_s, warmup_s, workers, fixed)
