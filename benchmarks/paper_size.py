"""The papers' two largest experiments, at their own size, for as many repeats as time allows.

    python benchmarks/paper_size.py measles|market FOLDER [--minutes 60] [--repeats 1000]

The minutes are CPU time on one core. FOLDER keeps each repeat, and a later run goes on from
there. The market needs torch and about 8 GB.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
from coverage_study import percent
from market_experiments import CONFIGURATIONS, DISTANCES, TRUTH, half_hour, judge
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.eligibility import learned_features, load_features

R0, POINTS, PARTICLES = 56.8, 100, 70  # So few give the noise in Park's figure, an sd of about 14.
OFFSETS = (-0.1, -0.05, 0.0, 0.05, 0.1)  # Of the nulls, in log R0
METHODS = {"quadratic": "The paper's test", "robust": '`method="robust"`'}
DAYS, DAYS_AT_ONCE, EPOCHS = 100_000, 5000, 20


def measles(folder, rng):
    """Park, section 5.3: p-values around the true R0, on one simulated series of 730 weeks."""
    model = pm.measles()
    simulator = pm.loglik_simulator(model.with_data(pm.simulate(model, rng=rng)), PARTICLES)
    design = {"R0": R0 * np.exp(np.linspace(-0.1, 0.1, POINTS))}
    s = sbi.simulate_loglik(simulator, design, rng=rng, workers=1, progress=False)
    nulls = np.log(R0) + np.array(OFFSETS)[:, None]
    tests = {method: sbi.ht(s, nulls, method=method) for method in METHODS}
    sd = float(np.sqrt(tests["quadratic"].error_variance))
    return {method: test.pvalue.tolist() for method, test in tests.items()} | {"sd": sd}


def report_measles(repeats):
    print(f"The simulations' median sd is {np.median([x['sd'] for x in repeats]):.1f}.")
    heading(f"Rejections in {len(repeats)}, %", *(f"log R0 {x:+g}" for x in OFFSETS))
    for method, title in METHODS.items():
        pvalues = np.array([repeat[method] for repeat in repeats])
        row(title, *(percent(column < 0.05) for column in pvalues.T))


def market(folder, rng):
    """Bai and others (2021), figures 8 to 10: each configuration's distance over its threshold."""
    days, saved = half_hour("returns"), folder / "autoencoder.npz"
    if not saved.exists():
        learned_features(days(TRUTH, DAYS, 100), epochs=EPOCHS, rng=1, progress=False).save(saved)
    features = load_features(saved)
    observed, *samples = (
        np.vstack([features(days(params, DAYS_AT_ONCE, rng)) for _ in range(DAYS // DAYS_AT_ONCE)])
        for params in [TRUTH, *CONFIGURATIONS]
    )
    sets = {distance: judge(observed, samples, distance) for distance in DISTANCES}
    return {name: (x.distance / x.threshold).tolist() for name, x in sets.items()}


def report_market(repeats):
    heading("Configuration", *(f"{distance.upper()} / threshold" for distance in DISTANCES))
    for k in range(len(CONFIGURATIONS)):
        row(k + 1, *(", ".join(f"{x[name][k]:.2f}" for x in repeats) for name in DISTANCES))


def repeated(experiment, folder, minutes, most):
    """The repeats in `folder`, after adding those that fit in the minutes."""
    log = folder / f"{experiment.__name__}.jsonl"
    repeats = [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
    while len(repeats) < most:
        seconds = [repeat["seconds"] for repeat in repeats]
        if sum(seconds) + min(seconds, default=0) > 60 * minutes:
            break
        began = time.process_time()
        found = experiment(folder, np.random.default_rng([1, len(repeats)]))
        repeats.append(found | {"seconds": time.process_time() - began})
        with log.open("a") as file:
            print(json.dumps(repeats[-1]), file=file)
    print(f"{len(repeats)} repeats in {sum(x['seconds'] for x in repeats) / 60:.0f} CPU minutes")
    return repeats


if __name__ == "__main__":
    experiments = {"measles": (measles, report_measles), "market": (market, report_market)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--repeats", type=int, default=1000)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    experiment, report = experiments[args.experiment]
    report(repeated(experiment, args.folder, args.minutes, args.repeats))
