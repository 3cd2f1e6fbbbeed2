"""The Kolmogorov-Smirnov distance against SciPy's, the queues against NumPy, and peak memory.

python benchmarks/eligibility_speed.py [--quick]
"""

import sys
import tracemalloc
import warnings

import numpy as np
from scipy import stats
from timing import hardware, heading, ratio, row, take_turns, use_one_core

import pomp_models as pm
from sbi_meta.doubts import Doubt
from sbi_meta.eligibility import eligibility_set
from sbi_meta.eligibility.distances import SKS

QUICK = "--quick" in sys.argv
ROUNDS = 1 if QUICK else 7


def report(task, peer, ours, theirs, per=1):
    a, b = take_turns(ours, theirs, rounds=ROUNDS)
    row(task, 1e3 * float(np.median(a)) / per, peer, 1e3 * float(np.median(b)), ratio(b, a / per))


def distances(rng):
    outputs, count = (8, 2) if QUICK else (720, 100)
    observed, simulated = rng.normal(size=(1000, outputs)), rng.normal(size=(50, outputs))
    # Like a market's volumes, half the outputs have ties.
    for rows in (observed, simulated):
        rows[:, outputs // 2 :] = rows[:, outputs // 2 :].round(1)
    distance, task = SKS(observed), f"1000 against 50 rows of {outputs} outputs"
    assert np.isclose(distance(simulated), stats.ks_2samp(observed, simulated).statistic.max())

    def whole_call():
        candidates = {"x": np.arange(count)}
        eligibility_set(lambda *_: simulated, observed, candidates, size=50, workers=1)

    for method in ("auto", "asymp"):

        def scipy(method=method):
            stats.ks_2samp(observed, simulated, axis=0, method=method)

        peer = f'ks_2samp, method="{method}"'
        report(f"Distance, {task}", peer, lambda: distance(simulated), scipy)
    report(f"eligibility_set, for each of {count} candidates", peer, whole_call, scipy, per=count)


def queues(rng):
    size, queue = 10 if QUICK else 1000, pm.gg1(output="mean_sojourn")

    def numpy_queue():
        wait, total = np.zeros(size), np.zeros(size)
        for _ in range(10):
            sojourn = wait + rng.lognormal(-2, 2, size)
            total += sojourn
            wait = np.maximum(0, sojourn - rng.gamma(2, 1, size))
        return total / 10

    def hundred(job):
        return lambda: [job() for _ in range(100)]

    ours = hundred(lambda: queue({"k": 2}, size, rng))
    report(f"G/G/1, 100 calls of {size} runs", "vectorised NumPy", ours, hundred(numpy_queue))


def memory(rng):
    queue = pm.gg1(output="mean_sojourn")
    observed = queue({}, 1000, rng)
    heading("Candidates", "Size", "All simulated rows (MB)", "Peak allocated (MB)")
    for count, size in [(10, 10)] if QUICK else [(500, 1000), (5000, 1000), (5000, 10_000)]:
        candidates = {"mu": np.linspace(-3, -1, count)}
        tracemalloc.start()
        eligibility_set(queue, observed, candidates, size=size, rng=1, workers=1, progress=False)
        row(count, size, count * size * 8 / 1e6, tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore", Doubt)
    print(hardware())
    heading("Task", "Ours (ms)", "Peer", "Peer (ms)", "Times as fast")
    for benchmark in (distances, queues, memory):
        benchmark(np.random.default_rng(1))
