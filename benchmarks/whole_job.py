"""From Consett's data to all three intervals: `infer`, beside IF2 profiles and MCAP in pypomp.

    python benchmarks/whole_job.py [--seed S] [--give-up RATIO]

Both run on one core, and compile as they go. pypomp is spared the global search: it is told where
the intervals lie. It adds one start at each value of each profile, until every end is within 0.15
widths of the right one, or it has taken RATIO times our time. It needs the peers of
filter_speed.py.
"""

import argparse
import itertools
import time

import numpy as np
from real_analyses import ANALYSES, CONSETT
from timing import hardware, heading, row, use_one_core

import pomp_models as pm
import sbi_meta as sbi

ACCURATE = 0.15
# Well under the course's effort, so that the least which will do is found.
PARTICLES, ITERATIONS, VALUES = 1000, 50, 12
GRIDS = {
    "beta": np.geomspace(1.8, 15, VALUES),
    "eta": np.geomspace(0.15, 0.99, VALUES),
    "rho": np.geomspace(0.024, 0.22, VALUES),
}


def report(who, seconds, ours, trajectories, top, intervals):
    """Print a row, and return the worst miss."""
    right = np.array(list(CONSETT.values()))
    worst = np.max(np.abs(np.array(intervals) - right) / np.ptp(right, axis=1)[:, None])
    ends = (f"{lower:.3g} to {upper:.3g}" for lower, upper in intervals)
    row(who, round(seconds), seconds / ours, trajectories / 1e6, f"{top:.2f}", *ends, float(worst))
    return worst


def by_infer(seed):
    began = time.perf_counter()
    simulator, start, _, _ = ANALYSES["consett"]
    fit = sbi.infer(simulator(), start, rng=seed, workers=1, progress=False)
    intervals, seconds = [fit.interval(name) for name in CONSETT], time.perf_counter() - began
    report("`infer`", seconds, seconds, fit.trajectories, fit.loglik, intervals)
    return seconds


def by_pypomp(seed, ours, give_up):
    import peers
    import pypomp

    began, rng = time.perf_counter(), np.random.default_rng(seed)
    pomp = peers.pypomp_consett(np.array(pm.consett().data["reports"]))
    best = {name: np.full(VALUES, -np.inf) for name in GRIDS}
    for count in itertools.count(1):
        intervals = []
        for name, grid in GRIDS.items():
            starts = [{x: rng.choice(GRIDS[x]) for x in GRIDS} | {name: value} for value in grid]
            found = peers.profile_by_if2(
                pomp, starts, name, PARTICLES, ITERATIONS, rng.integers(2**31)
            )
            best[name] = np.fmax(best[name], found)
            # As an analyst would, drop the searches that plainly failed.
            is_near = best[name] > min(best[name].max() - 10, np.median(best[name]))
            ends = pypomp.mcap(np.log(grid[is_near]), best[name][is_near]).ci
            intervals.append(np.exp(np.array(ends, dtype=float)))
        seconds, top = time.perf_counter() - began, max(x.max() for x in best.values())
        trajectories = count * len(GRIDS) * VALUES * (ITERATIONS + 10) * PARTICLES
        worst = report(f"pypomp, {count} start(s)", seconds, ours, trajectories, top, intervals)
        if worst < ACCURATE or seconds > give_up * ours:
            return


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--give-up", type=float, default=25)
    args = parser.parse_args()
    print(hardware())
    use_one_core()
    figures = "Seconds", "Over ours", "Million trajectories", "Top"
    heading("Method", *figures, *(f"`{name}`" for name in CONSETT), "Worst miss")
    by_pypomp(args.seed, by_infer(args.seed), args.give_up)
