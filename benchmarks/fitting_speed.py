"""Iterated filtering, first use and threads. Name the parts to run, or none for all three.

    python benchmarks/fitting_speed.py [mif] [first] [threads]

The first two need the peers of filter_speed.py.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from timing import hardware, heading, ratio, row, take_turns, use_one_core

import pomp_models as pm

ITERATIONS = 8
CHOLERA_STEPS = {name: 0.02 for name in pm.CHOLERA_BOX if not name.endswith("_0")} | {"slope": 2e-4}


def iterated_filtering():
    import peers

    model, rival, options = pm.cholera(), peers.pypomp_cholera(), {"particles": 1000, "rng": 1}
    last = {}

    def ours():
        found = pm.mif(model, rw_sd=CHOLERA_STEPS, iterations=ITERATIONS, evaluations=1, **options)
        last["ours"] = found.perturbed_loglik[-1]

    def theirs():
        last["pypomp"] = peers.run_pypomp_mif(rival, 1000, ITERATIONS)

    mine, pypomp, one = take_turns(ours, theirs, lambda: pm.pfilter(model, **options), rounds=7)
    iteration = (mine - one) / ITERATIONS  # Ours ends with a filter, and pypomp's does not.
    heading("Cholera", "Seconds", "pypomp / ours", "In our filters", "Perturbed log-likelihood")
    row(
        f"One iteration of `mif`, {len(CHOLERA_STEPS)} parameters, 1,000 particles",
        float(np.median(iteration)),
        ratio(pypomp / ITERATIONS, iteration),
        ratio(iteration, one),
        f"ours {last['ours']:.1f}, pypomp {last['pypomp']:.1f}",
    )


def first_filter(name):
    """In a new process: the seconds to build a model and filter it once, after the imports."""
    from filter_speed import ricker
    from patches import patches

    counts = np.random.default_rng(1).poisson(20, 200).astype(float)
    if name == "pypomp":
        import peers
    jobs = {
        "pypomp": lambda: peers.run_pypomp(peers.pypomp_ricker(counts), 1000, 1)[0],
        "ricker": lambda: pm.pfilter(ricker(counts), particles=1000, rng=1).loglik,
        "4": lambda: pm.pfilter(patches(4), particles=1000, rng=1).loglik,
        "60": lambda: pm.pfilter(patches(60), particles=1000, rng=1).loglik,
        "60 by loops": lambda: pm.pfilter(patches(60, loops=True), particles=1000, rng=1).loglik,
    }
    start = time.perf_counter()
    loglik = float(jobs[name]())
    print(json.dumps([time.perf_counter() - start, loglik]))


def first_use():
    def run(name, *caches):
        with tempfile.TemporaryDirectory() as empty:
            env = os.environ | dict.fromkeys(["SBI_META_CACHE", *caches], empty)
            command = [sys.executable, __file__, "--first-filter", name]
            return json.loads(subprocess.check_output(command, env=env, stderr=subprocess.DEVNULL))

    for name in ("ricker", "60"):  # Compile the shared samplers and loops, if no run has yet.
        run(name)
    names = ("pypomp", "ricker", "4", "60", "60 by loops")
    runs = np.array([[run(name) for name in names] for _ in range(7)])  # In turn, as speed drifts.
    rival, ricker, small, matrix, loops = runs.transpose(1, 2, 0)
    fresh = np.array(run("ricker", "NUMBA_CACHE_DIR"))[:, None]
    cases = [
        ("Ricker", ricker, "pypomp's", rival),
        ("Ricker, just after installing", fresh, "pypomp's", rival),
        ("60 patches, with a matrix product", matrix, "4 patches", small),
        ("60 patches, with Python loops", loops, "4 patches", small),
    ]
    heading("First filter of a new model", "Seconds", "Relative to", "Ratio", "Log-likelihoods")
    for name, (seconds, loglik), other, (its_seconds, its_loglik) in cases:
        relative = f"{other}, {np.median(its_seconds):.3g} s"
        logliks = f"{loglik[0]:.1f}, {its_loglik[0]:.1f}"
        row(name, float(np.median(seconds)), relative, ratio(seconds, its_seconds), logliks)


def threads():
    returns = pm.stochastic_volatility(pm.oil_returns()[:300])
    cholera = pm.cholera(deaths=pm.cholera().data["deaths"][:36])
    measles = pm.measles(cases=pm.measles().data["cases"][:8])
    search = {"rw_sd": CHOLERA_STEPS, "iterations": 1, "evaluations": 1}
    work = [
        ("`pfilter`, volatility", pm.pfilter, returns, {}),
        ("`pfilter`, measles", pm.pfilter, measles, {}),
        ("`mif`, cholera", pm.mif, cholera, search),
    ]
    heading("100,000 particles", "One thread / two", "Two apart", "Log-likelihood: one, two")
    for name, verb, model, options in work:
        run = functools.partial(verb, model, rng=1, **options)
        jobs = [functools.partial(run, particles=10**5, workers=w) for w in (1, 2)]

        def unshared(run=run):
            """Two runs of half the size, which share nothing. Virtual cores may still share one."""
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(lambda half: run(particles=half, workers=1), [10**5 // 2] * 2))

        logliks = ", ".join(f"{job().loglik:.3f}" for job in jobs)
        one, two, best = take_turns(*jobs, unshared, rounds=11)
        row(name, ratio(one, two), ratio(one, best), logliks)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--first-filter"]:
        first_filter(sys.argv[2])
        sys.exit()
    parts = sys.argv[1:] or ["threads", "mif", "first"]
    print(hardware())
    if "threads" in parts:
        threads()
    use_one_core()
    if "mif" in parts:
        iterated_filtering()
    if "first" in parts:
        first_use()
