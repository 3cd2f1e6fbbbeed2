"""`infer` on published analyses, seed by seed, against their right intervals.

    python benchmarks/real_analyses.py ANALYSIS ... [--seeds FIRST LAST] [--log FOLDER]

A miss is an end's distance from the right one, in widths of the right interval. With --log, each
seed's outcome is kept, and a later run adds only the missing ones.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi

# The course's profiles, and filters with eta at 1.
CONSETT = {"beta": (2.1, 11.0), "eta": (0.21, 1.0), "rho": (0.029, 0.165)}
# From oil_exact.py.
OIL = {"kappa": (0.9836, 0.9977), "mu": (0.1347, 0.7449), "tau": (0.2778, 0.6207)}
# From Newton steps on one coupled filter of 2,000 particles, with the initial shares fixed.
CHOLERA = {"gamma": (18.5, 30.0), "slope": (-0.0068, -0.0023)}


def oil():
    return pm.loglik_simulator(pm.stochastic_volatility(pm.oil_returns()))


def consett():
    return pm.loglik_simulator(pm.consett())


def cholera():
    return pm.loglik_simulator(pm.cholera())


def london():
    return pm.loglik_simulator(pm.measles("London"), fixed={"alpha": 1.0})


# The published estimates. `mu` was fixed, and only the ratios of the four initial shares matter.
LONDON = {k: x for k, x in pm.measles("London").params.items() if k not in ("alpha", "mu", "R_0")}
DACCA = {k: x for k, x in pm.cholera().params.items() if not k.endswith("_0")}
ANALYSES = {  # The simulator, the start, infer's options, and the right intervals.
    "consett": (consett, {"beta": 15, "eta": 0.15, "rho": 0.3}, {}, CONSETT),
    "consett-box": (consett, {"beta": (5, 80), "eta": (0, 1), "rho": (0.2, 0.9)}, {}, CONSETT),
    "oil": (oil, {"kappa": 0.8, "mu": 0.0, "tau": 1.0}, {}, OIL),
    "oil-profile": (oil, {"kappa": 0.8, "mu": 0.0, "tau": 1.0}, {"method": "profile"}, OIL),
    "cholera": (cholera, DACCA, {"method": "profile"}, CHOLERA),
    "cholera-box": (cholera, pm.CHOLERA_BOX, {"intervals": "slope"}, {"slope": CHOLERA["slope"]}),
    "london": (london, LONDON, {}, {"R0": (31.0, 57.0)}),  # Rough.
}


def one_seed(name, seed, workers, budget, more):
    simulator, start, options, right = ANALYSES[name]
    began, cpu = time.perf_counter(), time.process_time()
    fit = sbi.infer(simulator(), start, budget=budget, rng=seed, workers=workers, **options)
    if more:
        fit = fit.extend(more, workers=workers)
    return {
        "seed": seed,
        "ends": [fit.interval(x) for x in right],
        "errors": np.transpose([fit.simulation_error[end] for end in ("lb", "ub")]).tolist(),
        "loglik": [fit.loglik, fit.loglik_se],
        "params": fit.params,
        "doubts": [doubt.kind for doubt in fit.doubts],
        "rounds": fit.rounds,
        "trajectories": fit.trajectories,
        "seconds": [time.perf_counter() - began, time.process_time() - cpu],
    }


def report(name, runs):
    right = ANALYSES[name][-1]
    exact, widths = np.array(list(right.values())), np.ptp(list(right.values()), axis=1)[:, None]
    ends, errors = (np.array([run[key] for run in runs]) for key in ("ends", "errors"))
    misses = (ends - exact) / widths
    millions = np.array([run["trajectories"] for run in runs]) / 1e6
    wall, cpu = np.median([run["seconds"] for run in runs], axis=0)
    print(
        f"\n{name}: all ends within 0.15 for {np.sum(np.abs(misses).max(axis=(1, 2)) < 0.15)} of "
        f"{len(runs)} seeds; {sum(bool(run['doubts']) for run in runs)} with a caution; "
        f"{np.median(millions):.1f} million trajectories (at most {millions.max():.1f}); "
        f"{wall:.0f} s, {cpu:.0f} of CPU; log-likelihoods from "
        f"{min(run['loglik'][0] for run in runs):.2f} to "
        f"{max(run['loglik'][0] for run in runs):.2f}."
    )
    heading("End", "Right", "Median", "Worst miss", "Sd over seeds", "Reported error")
    for k, parameter in enumerate(right):
        for side, end in enumerate(("lower", "upper")):
            shares = (
                np.abs(misses[:, k, side]).max(),
                misses[:, k, side].std(ddof=len(runs) > 1),
                np.sqrt(np.mean(errors[:, k, side] ** 2)) / widths[k, 0],
            )
            middle = np.median(ends[:, k, side])
            row(
                f"{parameter}, {end}",
                exact[k, side],
                f"{middle:.4g}",
                *(f"{x:.3f}" for x in shares),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("analyses", nargs="+", choices=list(ANALYSES))
    parser.add_argument("--seeds", nargs=2, type=int, default=(1, 10))
    parser.add_argument("--log", type=Path)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--budget", type=int)
    parser.add_argument("--extend", type=int, help="simulations to add to the finished fit")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    for name in args.analyses:
        runs = []
        for seed in range(args.seeds[0], args.seeds[1] + 1):
            path = args.log and args.log / f"{name}.{seed}.json"
            if path and path.exists():
                runs.append(json.loads(path.read_text()))
                continue
            runs.append(one_seed(name, seed, args.workers, args.budget, args.extend))
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(json.dumps(runs[-1]))
        report(name, runs)


if __name__ == "__main__":
    main()
