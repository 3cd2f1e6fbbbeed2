"""The cost of tests and intervals, and how the runner uses two cores."""

import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from timing import hardware, heading, ratio, row, take_turns

import pomp_models as pm
import sbi_meta as sbi


def simulations(n, size):
    rng = np.random.default_rng(1)
    theta = np.linspace(-1, 1, size)
    ll = rng.normal(size=(n, size))
    ll -= (rng.normal(size=(n, 1)) - theta) ** 2 / 2
    return sbi.simll(ll, theta)


def large_interval(n, size):
    s = simulations(n, size)
    ours, peer = take_turns(lambda: sbi.ci(s), lambda: s.ll.sum(axis=0), rounds=15)
    row(f"`ci` on {n:,} x {size:,}", "one `ll.sum(axis=0)`", ratio(ours, peer))
    tracemalloc.start()
    sbi.ci(s)
    row("its peak allocation", "the size of `ll`", tracemalloc.get_traced_memory()[1] / s.ll.nbytes)
    tracemalloc.stop()


def many_nulls():
    s, nulls = simulations(200, 100), np.linspace(-1, 1, 10_000)
    together, apart = take_turns(
        lambda: sbi.ht(s, nulls), lambda: [sbi.ht(s, x) for x in nulls], rounds=1
    )
    row("`ht` on 10,000 nulls", "10,000 calls", ratio(together, apart))


def start_up():
    small = Path(__file__).parents[1] / "tests/reference/r-cases/weak_signal.csv"
    commands = (["-m", "sbi_meta", "ci", small], ["-c", "import scipy.stats"])
    jobs = [
        lambda c=c: subprocess.run([sys.executable, *c], check=True, capture_output=True)
        for c in commands
    ]
    row("`sbi-meta ci` on a small file", "`import scipy.stats`", ratio(*take_turns(*jobs)))


def two_cores():
    y = np.loadtxt(pm.data_path("r_vignette/volatility_observations.csv"), skiprows=1)
    f, design = (
        pm.loglik_simulator(pm.stochastic_volatility(y)),
        {"tau": np.linspace(0.7, 1.4, 3000)},
    )
    jobs = [
        lambda w=w: sbi.simulate_loglik(f, design, rng=1, workers=w, progress=False) for w in (1, 2)
    ]
    row("3,000 volatility filters on one core", "on two cores", ratio(*take_turns(*jobs)))


def own_work_of_infer(method):
    f = pm.loglik_simulator(pm.gamma_poisson(np.random.default_rng(1).geometric(0.5, 1000) - 1))
    inside, results = [], []

    def timed(params, rng):
        start = time.perf_counter()
        pieces = f(params, rng)
        inside[-1] += time.perf_counter() - start
        return pieces

    def search():
        inside.append(0.0)
        options = {"transform": {"rate": "log"}, "case": "iid", "rng": 1, "workers": 1}
        results.append(sbi.infer(timed, {"rate": 5.0}, budget=400, method=method, **options))

    def one_ci():
        sbi.ci(results[-1].simll, case="iid")

    # The first `ci` warms the processor's cache; a cold one would flatter the ratio.
    total, summary, _, one = take_turns(
        search, lambda: results[-1].summary(), one_ci, one_ci, rounds=15
    )
    own = total - inside[1:]
    work = f'`infer` outside the simulator, budget 400, `method="{method}"`'
    row(work, "one `ci` on its result", ratio(own, one))
    row("its first summary, with the ends' errors", "the same", ratio(summary, one))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    print(hardware())
    heading("Work", "Relative to", "Ratio")
    large_interval(200, 100_000)
    large_interval(100_000, 200)
    many_nulls()
    two_cores()
    start_up()
    own_work_of_infer("metamodel")
    own_work_of_infer("auto")
