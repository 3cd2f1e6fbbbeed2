"""The pilot run that tunes a coupled filter, from a few small filters at one parameter value.

A particle's *smoothing weight* is its share of the weight of its descendants some observations
later. Where the smoothing weights differ from the filter's, the state tells of the data to come.

- The keys are the directions in which they differ most, over all times.
- The look ahead at each time is where the smoothing weights lie among the first key's ranks.
- The variance that an observation adds is about v / n for n particles, where v is the relative
  variance of the chances of being resampled. For a given total, n in proportion to the root of v
  is best (Neyman's allocation).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pomp_models.engine.coupled import MOST_SHIFT, Coupling
from pomp_models.filters.method import Method
from pomp_models.kernels.jit import compiling
from pomp_models.kernels.sorted_resampling import (
    CHANCE,
    FIRST_STATE,
    RANK,
    WEIGHT,
    smoothing_weights,
)
from pomp_models.kernels.vectors import WIDTH
from pomp_models.model.model import Model

_PARTICLES = (104, 256)  # The fewest and the most
_RUNS = 6  # In each of up to three rounds
_LAG = 15  # A longer one finds slow states, and a shorter one is less noisy.
_HISTORY = 2**22  # The most numbers that are recorded at a time
_RIDGE = 0.02  # Keeps a key from resting on the difference of two nearly equal states.
_STRIP = 1.5
_LEAST_RANK = 1e-4  # A pilot says nothing of ranks further out.
_LEAST_VARIANCE = 0.1  # Stands for what the key does not show.
_MEMORY = 0.3  # The share of an observation's variance that is put down to the one before it
_ALLOCATION = (0.25, 16.0)


class _Survey(NamedTuple):
    """What some runs showed. Each field has a row for each run."""

    changes: np.ndarray  # (runs, times, states): the smoothed mean less the filtered one
    spreads: np.ndarray  # (runs, states, states): the filter's covariance, averaged over time
    # (runs, 3, times), of the ranks' logits about their filtered mean: the smoothed mean and mean
    # square, and the filtered mean square
    moments: np.ndarray
    variances: np.ndarray  # (runs, times): the relative variance of the chances of being resampled

    def joined(self, other: "_Survey") -> "_Survey":
        return _Survey(*map(np.concatenate, zip(self, other, strict=True)))


def tune(
    model: Model,
    method: Method,
    params: Mapping[str, float],
    particles: int,
    rng: np.random.Generator,
) -> tuple[Coupling, int]:
    """The settings for a filter of about that many particles, and the trajectories they took."""
    particles = int(np.clip(particles, *_PARTICLES))
    particles -= particles % WIDTH
    if method.blocks:
        return _tune_blocks(model, method, params, particles, rng)
    rounds: list[_Survey] = []

    def survey(coupling: Coupling) -> _Survey:
        rounds.extend(_surveys(model, method, params, particles, coupling, rng))
        return rounds[-1]

    coupling = Coupling.untuned(model)
    first = survey(coupling)
    if has_memory := len(coupling.keys) > 0:
        if is_vector := len(model.state_names) > 1:
            coupling = _with_keys(coupling, first)
            first = survey(coupling)
        both = first.joined(survey(_with_look_ahead(coupling, first.moments)))
        coupling = _with_look_ahead(coupling, both.moments)
        if is_vector:  # The look ahead belongs to the first key, so only the second may improve.
            coupling = _with_keys(coupling, rounds[0].joined(both), keeps_first=True)
    allocation = _allocation(rounds[-1].variances.mean(axis=0), has_memory)
    return replace(coupling, allocation=allocation), len(rounds) * _RUNS * particles


def _tune_blocks(
    model: Model,
    method: Method,
    params: Mapping[str, float],
    particles: int,
    rng: np.random.Generator,
) -> tuple[Coupling, int]:
    """Each block gets keys from its own states. All share one allocation, and none looks ahead."""
    untuned, rows = Coupling.untuned(model), _state_rows(model, method)
    keys = np.zeros((1 + (max(map(len, rows)) > 1), len(model.state_names)))
    for own in rows:
        keys[0, own] = len(own) ** -0.5
    surveys = _surveys(model, method, params, particles, replace(untuned, keys=keys[:1]), rng)
    strips = []
    for own, survey in zip(rows, surveys, strict=True):
        if len(own) > 1:
            found = _with_keys(replace(untuned, keys=keys[:1, own]), survey)
            keys[: len(found.keys), own] = found.keys
            strips.append(found.strip)
    allocation = _allocation(np.mean([x.variances for x in surveys], axis=(0, 1)), True)
    strip = float(np.mean(strips or 0.0))
    return replace(untuned, keys=keys, strip=strip, allocation=allocation), _RUNS * particles


def _state_rows(model: Model, method: Method) -> list[np.ndarray]:
    """The states of each block, or of the whole model."""
    units = model.program().row_units[: len(model.state_names)]
    return [np.flatnonzero(np.isin(units, x)) for x in method.blocks] or [np.arange(len(units))]


def _surveys(
    model: Model,
    method: Method,
    params: Mapping[str, float],
    particles: int,
    coupling: Coupling,
    rng: np.random.Generator,
) -> list[_Survey]:
    """One for each block, or for the whole model."""
    n, dims = len(model.times), [len(rows) for rows in _state_rows(model, method)]
    length = min(n, max(_HISTORY // (sum(FIRST_STATE + dim for dim in dims) * particles), 8 * _LAG))
    engine = method.coupled_engine(model, particles, coupling, length)
    histories = engine.history.reshape(len(dims), *engine.history.shape[-3:])
    found = [
        _Survey(*(np.zeros((_RUNS, *shape)) for shape in ((n, dim), (dim, dim), (3, n), (n,))))
        for dim in dims
    ]
    for run in range(_RUNS):
        engine.start(params, rng)
        for begin in range(0, n, length):
            times = slice(begin, min(begin + length, n))
            engine.filter(begin, times.stop)
            for survey, history in zip(found, histories, strict=True):
                _note(_Survey(*(x[run] for x in survey)), history[: times.stop - begin], times)
    return found


def _note(run: _Survey, history: np.ndarray, times: slice) -> None:
    """Fill in what one run shows at those `times`."""
    (changes, spread, moments, variances), (n, dim) = run, run.changes.shape
    weights, chances = history[:, WEIGHT], history[:, CHANCE]
    smoothed = np.empty(weights.shape, weights.dtype)
    with compiling():
        smoothing_weights(smoothed, history, _LAG)
    variances[times] = weights.shape[1] * _dot(chances, chances) - 1
    moments[:, times] = _rank_moments(history[:, RANK], weights, smoothed)
    if dim > 1:
        states = history[:, FIRST_STATE : FIRST_STATE + dim]
        centred = states - states @ weights[:, :, None]
        changes[times] = (centred @ smoothed[:, :, None])[:, :, 0]
        spread += np.tensordot(centred * weights[:, None], centred, ((0, 2), (0, 2))) / n


def _rank_moments(ranks: np.ndarray, weights: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    ranks = ranks.clip(_LEAST_RANK, 1 - _LEAST_RANK)
    logits = np.log(ranks / (1 - ranks))
    logits -= _dot(weights, logits)[:, None]
    squares = logits * logits
    return np.array([_dot(smoothed, logits), _dot(smoothed, squares), _dot(weights, squares)])


def _with_keys(coupling: Coupling, survey: _Survey, keeps_first: bool = False) -> Coupling:
    """The two directions in which smoothing moves the mean most, for the filter's spread there."""
    total, each = survey.changes.sum(axis=0), np.concatenate(survey.changes)
    # Products of different runs alone, since the square of one run's change holds its noise too.
    signal = total.T @ total - each.T @ each
    variances, axes = np.linalg.eigh(survey.spreads.mean(axis=0))
    if not variances[-1] > 0:
        return coupling
    whiten = axes / np.sqrt(variances.clip(0) + _RIDGE * variances[-1])
    signal = whiten.T @ signal @ whiten
    strengths, directions = np.linalg.eigh(signal)
    if not strengths[-1] > 0:
        return coupling
    first = np.linalg.solve(whiten, coupling.keys[0]) if keeps_first else directions[:, -1]
    others = linalg.null_space(first[None])
    remaining, directions = np.linalg.eigh(others.T @ signal @ others)
    keys = np.array([first, others @ directions[:, -1]]) @ whiten.T
    if not keeps_first:  # LAPACK's choice of sign varies between machines.
        keys[0] *= np.sign(keys[0, np.abs(keys[0]).argmax()])
    keys[1] *= np.sign(keys[1, np.abs(keys[1]).argmax()])
    # Cells in the plane of the keys then span an equal change of the likelihood along each side.
    strip = _STRIP * (max(remaining[-1], 0.0) / strengths[-1]) ** 0.25
    return replace(coupling, keys=keys if strip else keys[:1], strip=strip)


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
