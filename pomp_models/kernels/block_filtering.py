"""The loop of the block particle filter (Rebeschini and van Handel, 2015).

Every particle moves by the whole coupled model. Then each block of units is weighed by its own
observations, and resampled on its own. Threads share out the groups of particles in the first
stage, and the blocks in the second. Here a *block* is always one of units, and never one of lanes.
"""

from typing import NamedTuple

import numpy as np

from pomp_models.kernels.filtering import (
    DONE,
    ILLEGAL_DENSITY,
    OBSERVATION,
    RUN,
    STOPPED,
    Bench,
    Cloud,
    Schedule,
    add_row,
    copy_row,
    move_and_score,
    set_up,
)
from pomp_models.kernels.intrinsics import read_shared
from pomp_models.kernels.jit import LANES, inlined, kernel, template
from pomp_models.kernels.machine import RESULT, STATES
from pomp_models.kernels.resampling import (
    add_squares,
    combine,
    effective_size,
    share_out,
    systematic,
    weigh,
)
from pomp_models.kernels.scheduling import CANCELLED, NONE_LEFT, STOP, Team, join, next_task
from pomp_models.kernels.sorted_resampling import ANCESTOR, Sorter, resample
from pomp_models.kernels.streams import one_uniform, restart
from pomp_models.kernels.vectors import WIDTH, gather, store

_MOVE, _RESAMPLE, _COMBINE, _STAGES = range(4)
PULL = 0.1
"""How far a unit's copies of a shared parameter move towards the mean of all, at an observation."""


class Blocks(NamedTuple):
    """What the block filter has besides a `Cloud`.

    The cloud's rows of states come block by block. Its ancestors, weights and tallies have a first
    axis for the blocks, and its effective sample sizes a second.
    """

    rows: np.ndarray  # The row of `work` for each of the cloud's
    first_row: np.ndarray  # Block b has the cloud's rows first_row[b]:first_row[b + 1].
    of_unit: np.ndarray  # The block of each unit
    is_weighed: np.ndarray  # (observations, blocks): whether the block has anything to learn
    pieces: np.ndarray  # (observations, blocks)
    offsets: np.ndarray  # A uniform for each block's resampling
    copies: np.ndarray  # (shared parameters, units, 2): each copy's row, and its shift in `walk`


@inlined
def _move(
    bench: Bench,
    schedule: Schedule,
    cloud: Cloud,
    blocks: Blocks,
    signals: np.ndarray,
    i: int,
    g: int,
) -> int:
    """Take group g to observation i, and find each block's log weights."""
    states, ancestors, log_weights, _, _, bounds, _, streams, walk = cloud[:9]
    rows, first_row, of_unit, _, _, offsets, _ = blocks
    code, work = bench[:2]
    for first in range(bounds[g], bounds[g + 1], LANES):
        if read_shared(signals, STOP):
            return STOPPED
        n = min(LANES, bounds[g + 1] - first)
        for b in range(len(offsets)):
            parents = ancestors[b, first:]
            for r in range(first_row[b], first_row[b + 1]):
                old = states[i & 1, r]
                for j in range(0, n, WIDTH):
                    store(work, STATES + rows[r] * LANES + j, gather(old, parents, j))
            for j in range(0, n, WIDTH):
                store(log_weights[b], first + j, 0.0)
        status = move_and_score(bench, schedule, walk, i, first, n, streams[g], signals)
        if status != DONE:
            return status
        for r in range(len(rows)):
            copy_row(work, STATES + rows[r] * LANES, states[1 - (i & 1), r], first, n)
        for unit in range(0 if schedule[4][i] else len(of_unit)):
            add_row(work, code[RESULT] + unit * LANES, log_weights[of_unit[unit]], first, n)
    for b in range(len(offsets) if g == 0 else 0):
        offsets[b] = one_uniform(streams[0])
    return DONE


@inlined
def _resample(cloud: Cloud, blocks: Blocks, i: int, b: int) -> float:
    """Weigh and resample block b, and return its piece of the log-likelihood."""
    _, ancestors, log_weights, weights, cumulative, bounds, tallies, _, _, ess, exact_below = cloud
    n, tally, piece, total = bounds[-1], tallies[b], 0.0, 0.0
    if blocks[3][i, b]:
        weigh(log_weights[b], weights[b], cumulative[b], n, tally[0])
        piece, total = combine(tally, n)
        if len(ess):
            add_squares(weights[b], n, tally[0], exact_below)
            ess[i, b] = effective_size(tally, total)
    if total > 0.0:
        share_out(tally, n, total, blocks[5][b])
        systematic(cumulative[b], 0, n, tally, ancestors[b])
    else:
        for j in range(n):
            ancestors[b, j] = j
    return piece


@inlined
def _shuffle(ancestors: np.ndarray, n: int, stream: np.ndarray) -> None:
    """Undo the sorting, which would pair the high particles of one block with those of another.

    Runs of WIDTH stay whole, so that their noise is still stratified.
    """
    run = WIDTH if n >= 8 * WIDTH else 1
    for k in range(n // run - 1, 0, -1):
        a, b = k * run, int(one_uniform(stream) * (k + 1)) * run
        for j in range(run):
            ancestors[a + j], ancestors[b + j] = ancestors[b + j], ancestors[a + j]


@template
def _resample_sorted(cloud: Cloud, blocks: Blocks, sorter: Sorter, i: int, b: int) -> float:
    """The same for a coupled filter. Its keys and history have a first axis for the blocks."""
    states, ancestors, log_weights, weights, cumulative, _, tallies, streams = cloud[:8]
    sizes, keys, strip, tilts, carried, floats, moments, indices, starts, history = sorter
    n, children, is_weighed, offsets = sizes[i], sizes[i + 1], blocks[3][i, b], blocks[5]
    for j in range(0, n, WIDTH):
        store(carried, j, 1.0)
    own = (sizes, keys[b], strip, tilts, carried, floats, moments, indices, starts, history[b])
    moved = states[1 - (i & 1), blocks[1][b] :]
    piece = resample(
        own,
        i,
        moved,
        log_weights[b],
        is_weighed,
        offsets[b],
        weights[0],
        cumulative[0],
        tallies[0],
        ancestors[b],
    )
    _shuffle(ancestors[b], children, streams[0])
    for j in range(0 if is_weighed else children):  # Blocks without data stay together.
        ancestors[b, j] = min(int((j + offsets[0]) * n / children), n - 1)
    for j in range(children if history.shape[1] else 0):
        history[b, i % history.shape[1], ANCESTOR, j] = ancestors[b, j]
    return piece


@inlined
def _pull(cloud: Cloud, blocks: Blocks, i: int) -> None:
    """Set the shifts that draw the units' copies of each shared parameter together."""
    states, ancestors, n, shifts = cloud[0][1 - (i & 1)], cloud[1], cloud[5][-1], cloud[8][i + 1]
    of_unit, copies = blocks[2], blocks[6]
    for k in range(len(copies)):
        overall = 0.0
        for unit in range(len(of_unit)):
            positions, parents, total = states[copies[k, unit, 0]], ancestors[of_unit[unit]], 0.0
            for j in range(n):
                total += positions[parents[j]]
            shifts[copies[k, unit, 1]] = -PULL * total / n
            overall += total / n / len(of_unit)
        for unit in range(len(of_unit)):
            shifts[copies[k, unit, 1]] += PULL * overall


@template
def _task(
    bench: Bench,
    schedule: Schedule,
    cloud: Cloud,
    blocks: Blocks,
    sorter: Sorter | None,
    signals: np.ndarray,
    pieces: np.ndarray,
    i: int,
    stage: int,
    task: int,
) -> int:
    if stage == _MOVE:
        if sorter is not None:
            cloud[5][-1] = sorter[0][i]
        return _move(bench, schedule, cloud, blocks, signals, i, task)
    if stage == _RESAMPLE:
        if sorter is None:
            blocks[4][i, task] = _resample(cloud, blocks, i, task)
        else:
            blocks[4][i, task] = _resample_sorted(cloud, blocks, sorter, i, task)
        return DONE
    pieces[i] = 0.0
    for piece in blocks[4][i]:
        pieces[i] += piece
    if i + 1 < len(cloud[8]):
        _pull(cloud, blocks, i)
    return ILLEGAL_DENSITY if np.isnan(pieces[i]) else DONE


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
    blocks: Blocks,
    sorter: Sorter | None,
) -> int:
    """As `filtering.assimilate`."""
    position, turn, streams = bench[2], bench[3], cloud[7]
    tasks = (len(streams), len(blocks[5]), 1)
    join(team, turn)
    for k in range(len(params)):
        position[RUN] = k
        for g in range(len(streams) if len(seeds) else 0):
            restart(streams[g], seeds[k, g])
        set_up(bench, params[k], streams[0])
        for i in range(begin, end):
            position[OBSERVATION] = i
            for stage in range(_STAGES):
                task = next_task(team, turn, tasks[stage])
                while task != NONE_LEFT:
                    if task == CANCELLED:
                        return STOPPED
                    status = _task(
                        bench, schedule, cloud, blocks, sorter, team[0], pieces[k], i, stage, task
                    )
                    if status != DONE:
                        return status
                    task = next_task(team, turn, tasks[stage])
    return DONE
