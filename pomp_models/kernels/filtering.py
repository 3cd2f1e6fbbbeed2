"""The loops over time: the bootstrap particle filter (Park, Algorithm 2), and simulation.

At each observation the filter has three stages. It moves and weighs each group of particles,
combines the groups' weights, and resamples each group. Any number of threads may run `assimilate`
on one `Cloud`, and `scheduling` shares out the groups. Each group has its own random stream, so
the result does not depend on which thread takes it.
"""

from typing import NamedTuple

import numpy as np

from pomp_models.kernels import machine
from pomp_models.kernels.coupled_draws import UNSORTED, locate
from pomp_models.kernels.intrinsics import read_shared
from pomp_models.kernels.jit import LANES, inlined, kernel, template
from pomp_models.kernels.machine import GUIDE, NOW, PARAMS, RESULT, STATES, TERMS, execute, put
from pomp_models.kernels.resampling import (
    add_squares,
    combine,
    effective_size,
    share_out,
    systematic,
    weigh,
)
from pomp_models.kernels.scheduling import CANCELLED, NONE_LEFT, STOP, Team, join, next_task
from pomp_models.kernels.sorted_resampling import Sorter, resample
from pomp_models.kernels.streams import one_uniform, restart, uniform
from pomp_models.kernels.vectors import WIDTH, everywhere, gather, load, store

DONE, FAULT, ILLEGAL_DENSITY, STOPPED = range(4)
_MOVE, _COMBINE, _RESAMPLE, _STAGES = range(4)
# Entries of `Bench.position`.
ROUTINE, OBSERVATION, RUN = range(3)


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
    ess: np.ndarray  # The effective sample size at each observation. Empty if it is not wanted.
    ess_exact_below: float  # Above this, a lower bound will do.


class Bench(NamedTuple):
    """What one thread needs in order to run routines."""

    code: np.ndarray
    work: np.ndarray
    position: np.ndarray  # What is under way, for error messages
    turn: np.ndarray  # For `scheduling`


@inlined
def _gather(states: np.ndarray, ancestors: np.ndarray, n: int, work: np.ndarray) -> None:
    for first in range(0, n, WIDTH):
        a = ancestors[np.uint64(first)]
        # Where weights are uneven, a whole vector often shares one ancestor.
        if len(states) > 1 and everywhere(load(ancestors, first) == a):
            for row in range(len(states)):
                store(work, STATES + row * LANES + first, states[row, a])
        else:
            for row in range(len(states)):
                store(work, STATES + row * LANES + first, gather(states[row], ancestors, first))


@inlined
def copy_row(work: np.ndarray, row: int, target: np.ndarray, first: int, n: int) -> None:
    for j in range(0, n, WIDTH):
        store(target, first + j, load(work, row + j))


@inlined
def fails(bench: Bench, routine: int, now: np.ndarray, n: int, stream: np.ndarray) -> bool:
    code, work, position, _ = bench
    position[ROUTINE] = routine
    put(code, NOW, work, now)
    return execute(code, routine, work, n, stream)


@inlined
def advance(
    bench: Bench,
    schedule: Schedule,
    i: int,
    slot: int,
    n: int,
    stream: np.ndarray,
    signals: np.ndarray,
) -> int:
    """Take a block, which starts at that `slot`, from the observation before i to observation i."""
    _, steps, first_step, _, _, accumulators = schedule
    work = bench[1]
    for row in accumulators:
        for j in range(0, n, WIDTH):
            store(work, STATES + row * LANES + j, 0.0)
    for step in range(first_step[i], first_step[i + 1]):
        if read_shared(signals, STOP):
            return STOPPED
        if step == first_step[i] and fails(bench, machine.INTERVAL, steps[step], n, stream):
            return FAULT
        locate(stream, slot, step - first_step[i], first_step[i + 1] - first_step[i], False)
        if fails(bench, machine.RPROCESS, steps[step], n, stream):
            return FAULT
    return DONE


@inlined
def add_row(work: np.ndarray, row: int, target: np.ndarray, first: int, n: int) -> None:
    for j in range(0, n, WIDTH):
        store(target, first + j, load(target, first + j) + load(work, row + j))


@kernel
def _propose(
    bench: Bench,
    schedule: Schedule,
    i: int,
    slot: int,
    n: int,
    stream: np.ndarray,
    signals: np.ndarray,
) -> int:
    """As `advance`, by the proposal, whose log weights it sums."""
    _, steps, first_step, observations, _, accumulators = schedule
    code, work = bench[:2]
    for j in range(0, n, WIDTH):
        for row in accumulators:
            store(work, STATES + row * LANES + j, 0.0)
        for term in range(code[TERMS]):
            store(work, code[GUIDE] + term * LANES + j, 0.0)
    put(code, NOW, work, observations[i])  # A step replaces the clock, and leaves the data.
    for step in range(first_step[i], first_step[i + 1]):
        if read_shared(signals, STOP):
            return STOPPED
        locate(stream, slot, step - first_step[i], first_step[i + 1] - first_step[i], False)
        if fails(bench, machine.PROPOSAL, steps[step], n, stream):
            return FAULT
        for term in range(code[TERMS]):
            add_row(work, code[RESULT] + term * LANES, work, code[GUIDE] + term * LANES, n)
    return DONE


@inlined
def move_and_score(
    bench: Bench,
    schedule: Schedule,
    walk: np.ndarray,
    i: int,
    slot: int,
    n: int,
    stream: np.ndarray,
    signals: np.ndarray,
) -> int:
    """Take a block to observation i. Unless that is missing, its results are its log weights."""
    start, _, _, observations, missing, _ = schedule
    code, work = bench[:2]
    if len(walk) and fails(bench, machine.PERTURB, walk[i], n, stream):
        return FAULT
    if i == 0:
        locate(stream, slot, 0, 1, True)
        if fails(bench, machine.RINIT, start, n, stream):
            return FAULT
    if code[GUIDE] and not missing[i]:
        status = _propose(bench, schedule, i, slot, n, stream, signals)
    else:
        status = advance(bench, schedule, i, slot, n, stream, signals)
    if status != DONE or missing[i]:
        return status
    if fails(bench, machine.DMEASURE, observations[i], n, stream):
        return FAULT
    for term in range(code[TERMS] if code[GUIDE] else 0):
        add_row(work, code[GUIDE] + term * LANES, work, code[RESULT] + term * LANES, n)
    return DONE


@inlined
def _move(
    bench: Bench, schedule: Schedule, cloud: Cloud, signals: np.ndarray, i: int, g: int
) -> int:
    """Take group g to observation i, and find its log weights."""
    states, ancestors, log_weights, _, _, bounds, _, streams, walk = cloud[:9]
    code, work = bench[:2]
    begin, end, stream = bounds[g], bounds[g + 1], streams[g]
    for first in range(begin, end, LANES):
        if read_shared(signals, STOP):
            return STOPPED
        n = min(LANES, end - first)
        _gather(states[i & 1], ancestors[first:], n, work)
        status = move_and_score(bench, schedule, walk, i, first, n, stream, signals)
        if status != DONE:
            return status
        for row in range(states.shape[1]):
            copy_row(work, STATES + row * LANES, states[1 - (i & 1), row], first, n)
        if not schedule[4][i]:
            copy_row(work, code[RESULT], log_weights, first, n)
            for term in range(1, code[TERMS]):
                add_row(work, code[RESULT] + term * LANES, log_weights, first, n)
    return DONE


@inlined
def _weigh(cloud: Cloud, g: int) -> None:
    _, _, log_weights, weights, sums, bounds, tallies, _, _, ess, exact_below = cloud
    first, n = bounds[g], bounds[g + 1] - bounds[g]
    weigh(log_weights[first:], weights[first:], sums[first:], n, tallies[g])
    if len(ess):
        add_squares(weights[first:], n, tallies[g], exact_below)


@inlined
def _combine(cloud: Cloud, i: int, scratch: np.ndarray) -> float:
    """Give each group its share of the children, and return the piece of the log-likelihood."""
    _, _, _, _, _, bounds, tallies, streams, _, ess, _ = cloud
    piece, total = combine(tallies, bounds[-1])
    if len(ess):
        ess[i] = effective_size(tallies, total)
    if total > 0.0:
        uniform(scratch, 1, streams[0])
        share_out(tallies, bounds[-1], total, scratch[0])
    return piece


@inlined
def _resample(cloud: Cloud, g: int, has_weights: bool) -> None:
    """Find the ancestors of group g's children. Without weights, every particle goes on."""
    _, ancestors, _, _, cumulative, bounds, tallies = cloud[:7]
    first, n = bounds[g], bounds[g + 1] - bounds[g]
    if has_weights:
        systematic(cumulative[first:], first, n, tallies[g:], ancestors)
    else:
        for j in range(first, first + n):
            ancestors[j] = j


@inlined
def _begin_sorted(cloud: Cloud, sorter: Sorter) -> None:
    sizes, carried, bounds = sorter[0], sorter[4], cloud[5]
    bounds[-1] = sizes[0]
    for j in range(sizes[0]):
        carried[j] = 1.0


@template
def _resample_sorted(cloud: Cloud, sorter: Sorter, i: int, is_observed: bool) -> float:
    """Weigh and resample a coupled filter, and return the piece of the log-likelihood."""
    states, ancestors, log_weights, weights, cumulative, bounds, tallies, streams = cloud[:8]
    moved, offset, bounds[-1] = states[1 - (i & 1)], one_uniform(streams[0]), sorter[0][i + 1]
    return resample(
        sorter, i, moved, log_weights, is_observed, offset, weights, cumulative, tallies, ancestors
    )


@template
def _task(
    bench: Bench,
    schedule: Schedule,
    cloud: Cloud,
    sorter: Sorter | None,
    signals: np.ndarray,
    pieces: np.ndarray,
    i: int,
    stage: int,
    g: int,
) -> int:
    """Do one stage of observation i for group g. A `sorter` does all its work in the second."""
    is_observed = not schedule[4][i]
    if stage == _MOVE:
        if sorter is not None and i == 0:
            _begin_sorted(cloud, sorter)
        status = _move(bench, schedule, cloud, signals, i, g)
        if sorter is None and is_observed and status == DONE:
            _weigh(cloud, g)
        return status
    if stage == _COMBINE:
        if sorter is None:
            pieces[i] = _combine(cloud, i, bench[1][machine.SCRATCH :]) if is_observed else 0.0
        else:
            pieces[i] = _resample_sorted(cloud, sorter, i, is_observed)
        return ILLEGAL_DENSITY if np.isnan(pieces[i]) else DONE
    if sorter is None:
        _resample(cloud, g, is_observed and pieces[i] > -np.inf)
    return DONE


@inlined
def set_up(bench: Bench, params: np.ndarray, stream: np.ndarray) -> None:
    code, work = bench[:2]
    put(code, PARAMS, work, params)
    execute(code, machine.SETUP, work, LANES, stream)


@kernel
def assimilate(
    bench: Bench,
    schedule: Schedule,
    cloud: Cloud,
    team: Team,
    params: np.ndarray,
    seeds: np.ndarray,
    begin: int,
    end: int,
    pieces: np.ndarray,
    sorter: Sorter | None,
) -> int:
    """Filter observations ``begin:end`` for each row of `params`, and write the `pieces`.

    Row k starts its streams from ``seeds[k]``, if there are any. Only a thread that is alone may
    be given seeds, or several rows. A `sorter` makes the filter a coupled one.
    """
    position, turn, streams = bench[2], bench[3], cloud[7]
    join(team, turn)
    for k in range(len(params)):
        position[RUN] = k
        for g in range(len(streams) if len(seeds) else 0):
            restart(streams[g], seeds[k, g])
        set_up(bench, params[k], streams[0])
        for i in range(begin, end):
            position[OBSERVATION] = i
            for stage in range(_STAGES):
                tasks = 1 if stage == _COMBINE else len(streams)
                while True:
                    g = next_task(team, turn, tasks)
                    if g == NONE_LEFT:
                        break
                    if g == CANCELLED:
                        return STOPPED
                    status = _task(bench, schedule, cloud, sorter, team[0], pieces[k], i, stage, g)
                    if status != DONE:
                        return status
    return DONE


@kernel
def assimilate_independent(
    bench: Bench,
    schedule: Schedule,
    cloud: Cloud,
    team: Team,
    params: np.ndarray,
    seeds: np.ndarray,
    pieces: np.ndarray,
) -> int:
    """One particle for each of many iid observations, which take the place of a block's particles.

    The routine `across` finds the observed values in the rows where `rmeasure` would put them.
    """
    start, _, _, observations, missing, _ = schedule
    states, log_weights, stream, signals = cloud[0], cloud[2], cloud[7][0], team[0]
    code, work, position, _ = bench
    result = work[code[RESULT] :]
    for k in range(len(params)):
        position[RUN] = k
        restart(stream, seeds[k, 0])
        set_up(bench, params[k], stream)
        for first in range(0, len(missing), LANES):
            n = min(LANES, len(missing) - first)
            status = advance(bench, schedule, first, UNSORTED, n, stream, signals)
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
    set_up(bench, params, stream)
    for first in range(0, len(paths), LANES):
        n = min(LANES, len(paths) - first)
        for row in range(initial.shape[1]):
            for j in range(n):
                work[STATES + row * LANES + j] = initial[first + j, row]
        if is_fresh and fails(bench, machine.RINIT, start, n, stream):
            return FAULT
        for i in range(len(observations)):
            status = advance(bench, schedule, i, UNSORTED, n, stream, signals)
            if status != DONE:
                return status
            if measure and fails(bench, machine.RMEASURE, observations[i], n, stream):
                return FAULT
            for j in range(n):
                for k, row in enumerate(rows):
                    paths[first + j, i, k] = work[STATES + row * LANES + j]
    return DONE


@kernel
def move_ensemble(
    bench: Bench,
    schedule: Schedule,
    stream: np.ndarray,
    signals: np.ndarray,
    params: np.ndarray,
    i: int,
    members: int,
    states: np.ndarray,
    observed: np.ndarray,
) -> int:
    """Take `states`, a row each, to observation i, and fill `observed` with draws of `rmeasure`.

    Its shape is (observed variables, draws, members).
    """
    start, _, _, observations, missing, _ = schedule
    code, work = bench[:2]
    if i == 0:
        set_up(bench, params, stream)
    for first in range(0, members, LANES):
        n = min(LANES, members - first)
        for row in range(len(states)):
            copy_row(states[row], first, work, STATES + row * LANES, n)
        locate(stream, UNSORTED, 0, 1, True)
        if i == 0 and fails(bench, machine.RINIT, start, n, stream):
            return FAULT
        status = advance(bench, schedule, i, UNSORTED, n, stream, signals)
        if status != DONE:
            return status
        for row in range(len(states)):
            copy_row(work, STATES + row * LANES, states[row], first, n)
        for k in range(0 if missing[i] else observed.shape[1]):
            if fails(bench, machine.RMEASURE, observations[i], n, stream):
                return FAULT
            for row in range(len(observed)):
                copy_row(work, code[RESULT] + row * LANES, observed[row, k], first, n)
    return DONE
