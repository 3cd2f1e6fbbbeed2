"""Side-by-side timing. A shared machine's speed drifts, so rivals take turns."""

import os
import platform
import time
from pathlib import Path

import numpy as np


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def use_one_core():
    """Call before importing NumPy's rivals, so that their thread pools see one core too."""
    if hasattr(os, "sched_setaffinity"):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), {min(os.sched_getaffinity(0))})


def take_turns(*jobs, rounds=7):
    """Seconds for each job in each round, after one untimed call that compiles and warms it."""
    for job in jobs:
        job()
    seconds = np.empty((len(jobs), rounds))
    for turn in range(rounds):
        for k, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            seconds[k, turn] = time.perf_counter() - start
    return seconds


def ratio(numerator, denominator):
    """The median of the rounds' ratios."""
    return float(np.median(numerator / denominator))


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
