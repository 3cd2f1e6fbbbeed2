"""The time loop of the bootstrap particle filter (Park, Algorithm 2)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pomp_models.kernels.instructions import copy_vector, set_vector
from pomp_models.kernels.jit import LANES, inlined, kernel, template
from pomp_models.kernels.resampling import systematic, weigh
from pomp_models.kernels.streams import uniform

DONE, BROKEN_RULE, ILLEGAL_DENSITY = range(3)
AT_START, AT_OBSERVATION = -1, -2  # In place of a step's index


class Schedule(NamedTuple):
    """What a model's kernels read as `now`, worked out once for all runs."""

    start: np.ndarray  # t0, 0, covariates
    steps: np.ndarray  # One row a step: t, dt, covariates
    first_step: np.ndarray  # Steps first_step[i]:first_step[i + 1] lead to observation i.
    observations: np.ndarray  # One row an observation: t, 0, covariates, observed values
    missing: np.ndarray  # Whether observation i is wholly missing
    accumulators: np.ndarray  # The state rows that restart after each observation


class Buffers(NamedTuple):
    """The memory of one filter, allocated once."""

    states: np.ndarray  # (2, rows, particles): observation i reads [i % 2] and writes the other.
    ancestors: np.ndarray  # Which particle each new one continues
    log_weights: np.ndarray
    weights: np.ndarray
    cumulative: np.ndarray
    work: np.ndarray
    scratch: np.ndarray
    stream: np.ndarray
    position: np.ndarray  # The observation, step and run under way, for error messages


@kernel
def _gather(states: np.ndarray, ancestors: np.ndarray, n: int, work: np.ndarray) -> None:
    for first in range(0, n, 8):
        a, b, c, d, e, f, g, h = ancestors[first : first + 8]
        # Ancestors are sorted, and where weights are uneven a whole vector often shares one.
        if a == h and first + 8 <= n:
            for row in range(states.shape[0]):
                y = states[row, a]
                set_vector(work, row * LANES + first, (y, y, y, y, y, y, y, y))
        else:
            for row in range(states.shape[0]):
                x = states[row]
                set_vector(
                    work, row * LANES + first, (x[a], x[b], x[c], x[d], x[e], x[f], x[g], x[h])
                )


@inlined
def _copy(source: np.ndarray, target: np.ndarray, first: int, n: int) -> None:
    for j in range(0, n, 8):
        copy_vector(source, j, target, first + j)


@kernel
def _store(work: np.ndarray, states: np.ndarray, first: int, n: int) -> None:
    for row in range(states.shape[0]):
        _copy(work[row * LANES :], states[row], first, n)


@template
def assimilate(
    rinit: Callable[..., bool],
    rprocess: Callable[..., bool],
    dmeasure: Callable[..., bool],
    schedule: Schedule,
    buffers: Buffers,
    particles: int,
    params: np.ndarray,
    begin: int,
    end: int,
    pieces: np.ndarray,
) -> int:
    """Filter observations ``begin:end``, and write their log-likelihood pieces."""
    start, steps, first_step, observations, missing, accumulators = schedule
    states, ancestors, log_weights, weights, cumulative, work, scratch, stream, position = buffers
    result = work[states.shape[1] * LANES :]
    for i in range(begin, end):
        position[0] = i
        for first in range(0, particles, LANES):
            n = min(LANES, particles - first)
            _gather(states[i & 1], ancestors[first:], n, work)
            position[1] = AT_START
            if i == 0 and rinit(work, scratch, n, params, start, stream):
                return BROKEN_RULE
            for row in accumulators:
                for j in range(LANES):
                    work[row * LANES + j] = 0.0
            for step in range(first_step[i], first_step[i + 1]):
                position[1] = step
                if rprocess(work, scratch, n, params, steps[step], stream):
                    return BROKEN_RULE
            _store(work, states[1 - (i & 1)], first, n)
            if not missing[i]:
                position[1] = AT_OBSERVATION
                dmeasure(work, scratch, n, params, observations[i], stream)
                _copy(result, log_weights, first, n)
        pieces[i] = 0.0 if missing[i] else weigh(log_weights, weights, cumulative, particles)
        if np.isnan(pieces[i]):
            return ILLEGAL_DENSITY
        if missing[i] or pieces[i] == -np.inf:  # Nothing to learn from: every particle goes on.
            for j in range(particles):
                ancestors[j] = j
                weights[j] = 1.0
        else:
            uniform(scratch[0], 1, stream)
            systematic(cumulative, particles, scratch[0, 0], ancestors)
    return DONE


@template
def assimilate_independent(
    rprocess: Callable[..., bool],
    dmeasure: Callable[..., bool],
    schedule: Schedule,
    buffers: Buffers,
    params: np.ndarray,
    pieces: np.ndarray,
) -> int:
    """One particle for each of many iid observations, which take the place of a block's particles.

    This `dmeasure` finds the observed values in the rows after the states.
    """
    start, steps, _, observations, missing, _ = schedule
    states, _, log_weights, _, _, work, scratch, stream, position = buffers
    result = work[states.shape[1] * LANES :]
    for first in range(0, len(pieces), LANES):
        n = min(LANES, len(pieces) - first)
        position[0] = position[1] = first
        if rprocess(work, scratch, n, params, steps[first], stream):
            return BROKEN_RULE
        for k in range(observations.shape[1] - len(start)):
            for j in range(n):
                result[k * LANES + j] = observations[first + j, len(start) + k]
        dmeasure(work, scratch, n, params, start, stream)
        for j in range(n):
            pieces[first + j] = 0.0 if missing[first + j] else result[j]
            if not pieces[first + j] < np.inf:
                position[0], log_weights[0] = first + j, result[j]
                for row in range(states.shape[1]):
                    states[0, row, 0] = states[1, row, 0] = work[row * LANES + j]
                return ILLEGAL_DENSITY
    return DONE
