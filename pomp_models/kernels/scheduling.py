"""Shares out tasks between threads. It knows nothing of what the tasks do.

Work comes in stages, each of some tasks, and a stage starts when the one before it is finished.
Every thread goes through all the stages, and calls `next_task` in each until none is left. Tasks
are handed out by ticket, so a thread that is held up delays no other. A thread tries the same
tasks first in each stage, since their data are still in its core's cache.
"""

from typing import NamedTuple

import numpy as np

from pomp_models.kernels.intrinsics import call, exchange_shared, increment_shared, read_shared
from pomp_models.kernels.jit import inlined

# Entries of `signals`, each on a cache line of its own. YIELD is the address of the system's
# function that lets another thread run.
TICKETS, FINISHED, STOP, YIELD = range(0, 32, 8)
# Entries of a thread's own `turn`: the task that it tries first, the one that it holds, its ticket,
# and the first ticket of the stage.
FIRST_TASK, _TASK, _TICKET, _STAGE, TURN_LENGTH = range(5)
NONE_LEFT, CANCELLED = -1, -2


class Team(NamedTuple):
    """What the threads of one filter share in order to take turns."""

    signals: np.ndarray
    claims: np.ndarray  # A cache line for each task: the last stage in which a thread took it
    is_alone: bool  # A single thread needs no atomic operations.


@inlined
def join(team: Team, turn: np.ndarray) -> None:
    """Call before the first stage."""
    turn[_TASK], turn[_TICKET], turn[_STAGE] = NONE_LEFT, increment_shared(team[0], TICKETS), 0


@inlined
def next_task(team: Team, turn: np.ndarray, tasks: int) -> int:
    """Report this thread's last task as finished, and take another of the stage's `tasks`.

    NONE_LEFT moves the thread on to the next stage. CANCELLED means that the run was stopped.
    """
    signals, claims, is_alone = team
    task, stage = turn[_TASK], turn[_STAGE]
    if is_alone:
        turn[_TASK] = task + 1 if task + 1 < tasks else NONE_LEFT
        return turn[_TASK]
    if task != NONE_LEFT:
        increment_shared(signals, FINISHED)
        turn[_TICKET] = increment_shared(signals, TICKETS)
    if turn[_TICKET] >= stage + tasks:
        turn[_TASK], turn[_STAGE] = NONE_LEFT, stage + tasks
        return NONE_LEFT
    while read_shared(signals, FINISHED) < stage:
        if read_shared(signals, STOP):
            return CANCELLED
        call(signals[YIELD], signals, signals, 0, 0, signals)
    task = turn[FIRST_TASK] if task == NONE_LEFT else task + 1
    # The ticket guarantees that some task is still free.
    while exchange_shared(claims[task % tasks], 0, stage + 1) == stage + 1:
        task += 1
    turn[_TASK] = task % tasks
    return turn[_TASK]
