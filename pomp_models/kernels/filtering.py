"""The loops over time: the bootstrap particle filter (Park, Algorithm 2), and simulation.

At each observation the filter moves and weighs each group of particles, combines the groups'
weights, and resamples each group. Any number of threads may run `assimilate` on one `Cloud`: they
take those tasks by ticket. Each group has its own random stream, so it is no matter who does one.
A thread begins with the same groups each time, since they are still in its core's cache.
"""

from typing import NamedTuple

import numpy as np

from pomp_models.kernels import machine
from pomp_models.kernels.intrinsics import (
    call,
    exchange_shared,
    increment_shared,
    read_shared,
)
from pomp_models.kernels.jit import LANES, inlined, kernel
from pomp_models.kernels.machine import NOW, PARAMS, RESULT, STATES, execute, put
from pomp_models.kernels.resampling import combine, share_out, systematic, weigh
from pomp_models.kernels.streams import restart, uniform
from pomp_models.kernels.vectors import WIDTH, gather, load, store

DONE, FAULT, ILLEGAL_DENSITY, STOPPED = range(4)
# Entries of `Cloud.signals`, each on a cache line of its own. YIELD is the address of the system's
# function that lets another thread run.
TICKETS, FINISHED, STOP, YIELD = range(0, 32, 8)
# Entries of `Bench.position`.
ROUTINE, OBSERVATION, RUN, FIRST_GROUP = range(4)


class Schedule(NamedTuple):
    """What a model's routines read at each time, worked out once for all runs."""

    start: np.ndarray  # t0, 0, covariates
    steps: np.ndarray  # One row a step: t, dt, covariates
    first_step: np.ndarray  # Steps first_step[i]:first_step[i + 1] lead to observation i.
    observations: np.ndarray  # One row an observation: t, 0, covariates, known and observed data
    missing: np.ndarray  # Whether observation i is wholly missing
    accumulators: np.ndarray  # The state rows that restart after each observation


class Cloud(NamedTuple):
    """The particles of one filter, which its threads share."""

    states: np.ndarray  # (2, rows, particles): observation i reads [i % 2] and writes the other.
    ancestors: np.ndarray  # Which particle each new one continues
    log_weights: np.ndarray
    weights: np.ndarray
    cumulative: np.ndarray
    bounds: np.ndarray  # Group g is particles bounds[g]:bounds[g + 1].
    tallies: np.ndarray
    streams: np.ndarray  # One row a group
    walk: np.ndarray  # One row an observation: the step sizes of parameters that take a walk
    signals: np.ndarray
    claims: np.ndarray  # A cache line for each group: the last phase in which a thread took it


class Bench(NamedTuple):
    """What one thread needs in order to run routines."""

    code: np.ndarray
    work: np.ndarray
    position: np.ndarray  # What is under way, for error messages


@inlined
def _gather(states: np.ndarray, ancestors: np.ndarray, n: int, work: np.ndarray) -> None:
    for first in range(0, n, WIDTH):
        a = ancestors[np.uint64(first)]
        # Ancestors are sorted, and where weights are uneven a whole vector often shares one.
        if len(states) > 1 and a == ancestors[np.uint64(first + WIDTH - 1)] and first + WIDTH <= n:
            for row in range(len(states)):
                store(work, STATES + row * LANES + first, states[row, a])
        else:
            for row in range(len(states)):
                store(work, STATES + row * LANES + first, gather(states[row], ancestors, first))


@inlined
def _copy(work: np.ndarray, row: int, target: np.ndarray, first: int, n: int) -> None:
    for j in range(0, n, WIDTH):
        store(target, first + j, load(work, row + j))


@inlined
def _fails(bench: Bench, routine: int, now: np.ndarray, n: int, stream: np.ndarray) -> bool:
    code, work, position = bench
    position[ROUTINE] = routine
    put(code, NOW, work, now)
    return execute(code, routine, work, n, stream)


@inlined
def _advance(
    bench: Bench, schedule: Schedule, i: int, n: int, stream: np.ndarray, signals: np.ndarray
) -> int:
    """Take a block from the observation before i to observation i."""
    _, steps, first_step, _, _, accumulators = schedule
    work = bench[1]
    for row in accumulators:
        for j in range(0, n, WIDTH):
            store(work, STATES + row * LANES + j, 0.0)
    for step in range(first_step[i], first_step[i + 1]):
        if read_shared(signals, STOP):
            return STOPPED
        if step == first_step[i] and _fails(bench, machine.INTERVAL, steps[step], n, stream):
            return FAULT
        if _fails(bench, machine.RPROCESS, steps[step], n, stream):
            return FAULT
    return DONE


@inlined
def _move(bench: Bench, schedule: Schedule, cloud: Cloud, i: int, g: int) -> int:
    """Take group g to observation i, and weigh it."""
    start, _, _, observations, missing, _ = schedule
    states, ancestors, log_weights, weights, sums, bounds, tallies, streams, walk, signals, _ = (
        cloud
    )
    code, work, _ = bench
    begin, end, stream = bounds[g], bounds[g + 1], streams[g]
    for first in range(begin, end, LANES):
        if read_shared(signals, STOP):
            return STOPPED
        n = min(LANES, end - first)
        _gather(states[i & 1], ancestors[first:], n, work)
        if len(walk) and _fails(bench, machine.PERTURB, walk[i], n, stream):
            return FAULT
        if i == 0 and _fails(bench, machine.RINIT, start, n, stream):
            return FAULT
        status = _advance(bench, schedule, i, n, stream, signals)
        if status != DONE:
            return status
        for row in range(states.shape[1]):
            _copy(work, STATES + row * LANES, states[1 - (i & 1), row], first, n)
        if not missing[i]:
            if _fails(bench, machine.DMEASURE, observations[i], n, stream):
                return FAULT
            _copy(work, code[RESULT], log_weights, first, n)
    if not missing[i]:
        weigh(log_weights[begin:], weights[begin:], sums[begin:], end - begin, tallies[g])
    return DONE


@inlined
def _may_start(bench: Bench, signals: np.ndarray, earlier: int, stream: np.ndarray) -> bool:
    """Wait until the `earlier` tasks are finished, unless the run is stopped."""
    while read_shared(signals, FINISHED) < earlier:
        if read_shared(signals, STOP):
            return False
        call(signals[YIELD], bench[1], bench[0], 0, 0, stream)
    return True


@inlined
def _next_ticket(signals: np.ndarray, alone: bool) -> int:
    if alone:
        signals[FINISHED] += 1
        return signals[FINISHED]
    increment_shared(signals, FINISHED)
    return increment_shared(signals, TICKETS)


@inlined
def _claim(claims: np.ndarray, g: int, phase: int, alone: bool) -> int:
    """The first group from g on that no thread has taken. A ticket guarantees that there is one."""
    while not alone and exchange_shared(claims[g % len(claims)], 0, phase + 1) == phase + 1:
        g += 1
    return g if g < len(claims) else g % len(claims)


@inlined
def _set_up(bench: Bench, params: np.ndarray, stream: np.ndarray) -> None:
    code, work, _ = bench
    put(code, PARAMS, work, params)
    execute(code, machine.SETUP, work, LANES, stream)


@kernel
def assimilate(
    bench: Bench,
    schedule: Schedule,
    cloud: Cloud,
    params: np.ndarray,
    seeds: np.ndarray,
    begin: int,
    end: int,
    pieces: np.ndarray,
    alone: bool,
) -> int:
    """Filter observations ``begin:end`` for each row of `params`, and write the `pieces`.

    Row k starts its streams from ``seeds[k]``, if there are any. Only a thread that is `alone` may
    be given seeds, or several rows.
    """
    _, ancestors, _, _, cumulative, bounds, tallies, streams, _, signals, claims = cloud
    work, position, missing = bench[1], bench[2], schedule[4]
    groups, particles = len(streams), bounds[-1]
    ticket, phase = increment_shared(signals, TICKETS), 0  # `phase` is its first ticket.
    for k in range(len(params)):
        position[RUN] = k
        for g in range(groups if len(seeds) else 0):
            restart(streams[g], seeds[k, g])
        _set_up(bench, params[k], streams[0])
        for i in range(begin, end):
            position[OBSERVATION], g = i, position[FIRST_GROUP] - 1
            while ticket < phase + groups:
                if not _may_start(bench, signals, phase, streams[0]):
                    return STOPPED
                g = _claim(claims, g + 1, phase, alone)
                status = _move(bench, schedule, cloud, i, g)
                if status != DONE:
                    return status
                ticket = _next_ticket(signals, alone)
            phase += groups

            if ticket == phase:
                if not _may_start(bench, signals, phase, streams[0]):
                    return STOPPED
                piece, total = (0.0, 0.0) if missing[i] else combine(tallies, particles)
                pieces[k, i] = piece
                if np.isnan(piece):
                    return ILLEGAL_DENSITY
                if total > 0.0:
                    uniform(work[machine.SCRATCH :], 1, streams[0])
                    share_out(tallies, particles, total, work[machine.SCRATCH])
                ticket = _next_ticket(signals, alone)
            phase += 1

            g = position[FIRST_GROUP] - 1
            while ticket < phase + groups:
                if not _may_start(bench, signals, phase, streams[0]):
                    return STOPPED
                g = _claim(claims, g + 1, phase, alone)
                first, n = bounds[g], bounds[g + 1] - bounds[g]
                if missing[i] or pieces[k, i] == -np.inf:  # Nothing to learn: all go on.
                    for j in range(first, first + n):
                        ancestors[j] = j
                else:
                    systematic(cumulative[first:], first, n, tallies[g:], ancestors)
                ticket = _next_ticket(signals, alone)
            phase += groups
    return DONE


@kernel
def assimilate_independent(
    bench: Bench,
    schedule: Schedule,
    cloud: Cloud,
    params: np.ndarray,
    seeds: np.ndarray,
    pieces: np.ndarray,
) -> int:
    """One particle for each of many iid observations, which take the place of a block's particles.

    The routine `across` finds the observed values in the rows where `rmeasure` would put them.
    """
    start, _, _, observations, missing, _ = schedule
    states, log_weights, stream, signals = cloud[0], cloud[2], cloud[7][0], cloud[9]
    code, work, position = bench
    result = work[code[RESULT] :]
    for k in range(len(params)):
        position[RUN] = k
        restart(stream, seeds[k, 0])
        _set_up(bench, params[k], stream)
        for first in range(0, len(missing), LANES):
            n = min(LANES, len(missing) - first)
            status = _advance(bench, schedule, first, n, stream, signals)
            if status != DONE:
                return status
            for column in range(observations.shape[1] - len(start)):
                for j in range(n):
                    result[column * LANES + j] = observations[first + j, len(start) + column]
            execute(code, machine.ACROSS, work, n, stream)
            for j in range(n):
                pieces[k, first + j] = 0.0 if missing[first + j] else result[j]
                if not pieces[k, first + j] < np.inf:
                    position[OBSERVATION], log_weights[0] = first + j, result[j]
                    for row in range(states.shape[1]):
                        states[0, row, 0] = states[1, row, 0] = work[STATES + row * LANES + j]
                    return ILLEGAL_DENSITY
    return DONE


@kernel
def sample_paths(
    bench: Bench,
    schedule: Schedule,
    stream: np.ndarray,
    signals: np.ndarray,
    params: np.ndarray,
    initial: np.ndarray,
    is_fresh: bool,
    measure: bool,
    rows: np.ndarray,
    paths: np.ndarray,
) -> int:
    """Fill `paths`, of shape (paths, times, len(rows)), with the values in those rows of `work`.

    A path's first rows start from its row of `initial`, and then, if `is_fresh`, from `rinit`.
    """
    start, _, _, observations, _, _ = schedule
    work = bench[1]
    _set_up(bench, params, stream)
    for first in range(0, len(paths), LANES):
        n = min(LANES, len(paths) - first)
        for row in range(initial.shape[1]):
            for j in range(n):
                work[STATES + row * LANES + j] = initial[first + j, row]
        if is_fresh and _fails(bench, machine.RINIT, start, n, stream):
            return FAULT
        for i in range(len(observations)):
            status = _advance(bench, schedule, i, n, stream, signals)
            if status != DONE:
                return status
            if measure and _fails(bench, machine.RMEASURE, observations[i], n, stream):
                return FAULT
            for j in range(n):
                for k, row in enumerate(rows):
                    paths[first + j, i, k] = work[STATES + row * LANES + j]
    return DONE
