"""The pilot run that tunes a coupled filter, from a few small filters at one parameter value.

A particle's *smoothing weight* is its share of the weight of its descendants some observations
later. Where the smoothing weights differ from the filter's, the state tells of the data to come.

- The keys are the directions in which they differ most, over all times.
- The look ahead at each time is where the smoothing weights lie among the first key's ranks.
- The variance that an observation adds is about v / n for n particles, where v is the relative
  variance of the chances of being resampled. For a given total, n in proportion to the root of v
  is best (Neyman's allocation).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pomp_models.engine.coupled import MOST_SHIFT, CoupledEngine, Coupling
from pomp_models.kernels.jit import compiling
from pomp_models.kernels.sorted_resampling import (
    CHANCE,
    FIRST_STATE,
    RANK,
    WEIGHT,
    smoothing_weights,
)
from pomp_models.model.model import Model

PARTICLES = (104, 256)  # The fewest and the most
_RUNS = 6  # In each of up to three rounds
_LAG = 6
_HISTORY = 2**22  # The most numbers that are recorded at a time
_RIDGE = 0.02  # Keeps a key from resting on the difference of two nearly equal states.
_LEAST_VARIANCE = 0.1  # Stands for what the key does not show.
_MEMORY = 0.3  # The share of an observation's variance that is put down to the one before it
_ALLOCATION = (0.25, 16.0)


def tune(
    model: Model, params: Mapping[str, float], particles: int, rng: np.random.Generator
) -> tuple[Coupling, int]:
    """The settings for a filter of about that many particles, and the trajectories they took."""
    pilot, coupling = _Pilot(model, params, particles, rng), Coupling.untuned(model)
    has_memory = not model.program().ignores_order
    if has_memory and len(model.state_names) > 1:
        coupling = _with_keys(coupling, pilot)
    moments, variances = _survey(coupling, pilot)
    if has_memory:
        more, variances = _survey(_with_look_ahead(coupling, moments), pilot)
        coupling = _with_look_ahead(coupling, np.concatenate([moments, more]))
    return replace(coupling, allocation=_allocation(variances, has_memory)), pilot.trajectories


class _Pilot:
    def __init__(
        self, model: Model, params: Mapping[str, float], particles: int, rng: np.random.Generator
    ) -> None:
        self.model, self.params, self.rng, self.trajectories = model, params, rng, 0
        self.particles = int(np.clip(particles, *PARTICLES)) // 8 * 8

    def round(self, coupling: Coupling) -> Iterator[tuple[int, slice, np.ndarray, np.ndarray]]:
        """For each stretch of each run: the run, its times, history and smoothing weights."""
        n, rows = len(self.model.times), FIRST_STATE + len(self.model.state_names)
        length = min(n, max(_HISTORY // (rows * self.particles), 8 * _LAG))
        engine = CoupledEngine(self.model, self.particles, coupling, length)
        for run in range(_RUNS):
            engine.start(self.params, self.rng)
            self.trajectories += self.particles
            for begin in range(0, n, length):
                engine.filter(begin, end := min(begin + length, n))
                history = engine.history[: end - begin]
                smoothed = np.empty_like(history[:, WEIGHT], order="C")
                with compiling():
                    smoothing_weights(smoothed, history, _LAG)
                yield run, slice(begin, end), history, smoothed


def _with_keys(coupling: Coupling, pilot: _Pilot) -> Coupling:
    """The leading directions of the change in mean from filtering to smoothing, for its spread."""
    dim = coupling.keys.shape[1]
    spread, changes = np.zeros((dim, dim)), np.zeros((_RUNS, len(coupling.shift), dim))
    for run, times, history, smoothed in pilot.round(coupling):
        states, weights = history[:, FIRST_STATE:], history[:, WEIGHT, :, None]
        centred = states - states @ weights
        changes[run, times] = (centred @ smoothed[:, :, None])[:, :, 0]
        spread += np.tensordot(centred * weights.transpose(0, 2, 1), centred, ((0, 2), (0, 2)))
    # Products of different runs alone, since the square of one run's change holds its noise too.
    total, each = changes.sum(axis=0), changes.reshape(-1, dim)
    signal = total.T @ total - each.T @ each
    spread /= len(each)
    if not np.trace(spread) > 0:
        return coupling
    variances, axes = np.linalg.eigh(spread)
    whiten = axes / np.sqrt(variances.clip(0) + _RIDGE * variances[-1])
    strengths, directions = np.linalg.eigh(whiten.T @ signal @ whiten)
    if not strengths[-1] > 0:
        return coupling
    keys = (whiten @ directions[:, :-3:-1]).T
    keys *= np.sign(keys[range(2), np.abs(keys).argmax(axis=1)])[:, None]
    strip = (max(strengths[-2], 0.0) / strengths[-1]) ** 0.25
    return replace(coupling, keys=keys if strip else keys[:1], strip=strip)


def _survey(coupling: Coupling, pilot: _Pilot) -> tuple[np.ndarray, np.ndarray]:
    """Moments of the ranks' logits, shape (runs, 3, n_times), and each observation's variance.

    The moments are the mean and mean square under smoothing, and the variance under filtering. All
    are about the filter's mean.
    """
    n = len(coupling.shift)
    moments, variances = np.empty((_RUNS, 3, n)), np.zeros(n)
    for run, times, history, smoothed in pilot.round(coupling):
        ranks, weights, chances = (
            history[:, RANK].clip(1e-4, 1 - 1e-4),
            history[:, WEIGHT],
            history[:, CHANCE],
        )
        logits = np.log(ranks / (1 - ranks))
        logits -= _dot(weights, logits)[:, None]
        squares = logits * logits
        moments[run, :, times] = (
            _dot(smoothed, logits),
            _dot(smoothed, squares),
            _dot(weights, squares),
        )
        variances[times] += (pilot.particles * _dot(chances, chances) - 1) / _RUNS
    return moments, variances


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _with_look_ahead(coupling: Coupling, moments: np.ndarray) -> Coupling:
    means, squares, filtered = moments.transpose(1, 0, 2)
    # Full sharpness halves the spread, and so takes away three quarters of the variance.
    lost = 1 - (squares - means.mean(axis=0) ** 2) / np.maximum(filtered.mean(axis=0), 1e-3)
    sharpness = (_shrunk(lost, lost.mean()) / 0.75).clip(0, 1)
    return replace(
        coupling, shift=_shrunk(means, 0.0).clip(-MOST_SHIFT, MOST_SHIFT), sharpness=sharpness
    )


def _shrunk(runs: np.ndarray, prior: float) -> np.ndarray:
    """The mean of the runs at each time, drawn towards `prior` as far as it is noise."""
    offsets, noise = runs.mean(axis=0) - prior, runs.var(axis=0, ddof=1) / len(runs)
    signal = np.maximum(max(np.mean(offsets**2 - noise), 0.0), offsets**2 - 4 * noise)
    return prior + offsets * signal / np.maximum(signal + noise, 1e-300)


def _allocation(variances: np.ndarray, has_memory: bool) -> np.ndarray:
    variances = np.maximum(variances, 0.0)
    for i in range(len(variances) - 2 if has_memory else -1, -1, -1):
        variances[i] = max(variances[i], _MEMORY * variances[i + 1])
    spreads = np.sqrt(variances + _LEAST_VARIANCE)
    allocation = (spreads / spreads.mean()).clip(*_ALLOCATION)
    return allocation / allocation.mean()
