"""The queue experiments of the eligibility papers, and each rule's level under the truth.

    python benchmarks/queue_experiments.py [STUDY ...] [--quick] [--plots FOLDER]

Nothing is timed. The results depend on the seeds alone, not on --workers.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from timing import heading, row

import pomp_models as pm
from sbi_meta.doubts import Doubt
from sbi_meta.eligibility import Box, eligibility_set, simulate_bounds


def share(hits):
    """A proportion in percent, with its standard error."""
    p = np.mean(hits)
    return f"{100 * p:.1f} ± {100 * np.sqrt(p * (1 - p) / len(hits)):.1f}"


def spread(values, digits=3):
    return f"{np.mean(values):.{digits}f} (sd {np.std(values, ddof=1):.{digits}f})"


def save(found, name, run, kind=None):
    if run.plots:
        from sbi_meta.plots.canvas import save_figure

        Path(run.plots).mkdir(exist_ok=True)
        save_figure(found.plot(kind), Path(run.plots) / f"{name}.png")


def calibrate(queue, rows, ranges, count, rng, run, **rule):
    """Data from the queue's true parameters, then the set among uniform candidates."""
    observed = queue({}, rows, rng)
    candidates = Box(ranges).sample(count, method="uniform", rng=rng)
    return eligibility_set(queue, observed, candidates, rng=rng, workers=run.workers, **rule)


def bai_lam(run):
    """Bai and Lam, section 6: one parameter, with bounds on the mean sojourn time."""
    queue, rng = pm.gg1("weibull"), np.random.default_rng(1)
    true_sojourn = queue({}, 10**7 // run.shrink, rng).mean()
    rule = {"size": 1000, "threshold": "one-sample"}
    ends, sojourns = [], []
    for _ in range(max(3, 200 // run.shrink)):
        found = calibrate(queue, 100, {"mu": (0, 2)}, 1000, rng, run, **rule)
        bounds = simulate_bounds(found, queue, size=10_000, rng=rng, workers=run.workers)
        ends.append(found.bounds("mu"))
        sojourns.append((bounds.lower, bounds.upper))
    save(found, "bai-lam-mu", run)
    heading("Quantity", "Truth", "Least", "Greatest", "Covers", "Empty sets", "Repeats")
    for name, truth, pairs in (("mu", 1.0, ends), ("mean sojourn", true_sojourn, sojourns)):
        low, high = np.array(pairs).T
        covers, full = (low <= truth) & (truth <= high), ~np.isnan(low)
        cells = spread(low[full]), spread(high[full]), share(covers), np.sum(~full), len(low)
        row(name, f"{truth:.3f}", *cells)


def bands(run):
    """The two-parameter problems, whose sets are bands."""
    heading(
        "Queue", "Eligible of 1000", "Range of lambda", "Correlation", "Slope of mu", "mu - lambda"
    )
    problems = {
        "bai-lam-band": (pm.gg1("weibull"), {"size": 1000, "threshold": "one-sample"}),
        "mm1-ridge": (pm.mm1(), {"size": 100}),
    }
    for name, (queue, rule) in problems.items():
        rng, facts = np.random.default_rng(2), []
        for _ in range(max(2, 20 // run.shrink)):
            found = calibrate(queue, 100, {"lambda": (0, 2), "mu": (0, 2)}, 1000, rng, run, **rule)
            x, y = found.points["lambda"], found.points["mu"]
            line = np.corrcoef(x, y)[0, 1], np.polyfit(x, y, 1)[0], np.mean(y - x)
            facts.append((len(x), x.min(), x.max(), *line))
        save(found, name, run)
        count, low, high, *line = np.array(facts).T
        row(name, spread(count, 0), f"{low.mean():.2f} to {high.mean():.2f}", *map(spread, line))


def four_parameters(run):
    """Bai and others (2021), section 3.2, with the mean of the ten sojourn times as the output."""
    shrinking_sets(pm.gg1(output="mean_sojourn"), {"mu": (-5, 5), "sigma": (0, 5)}, 100_000, run)


def each_sojourn(run):
    """The same with all ten as outputs, by default in an eighth of the box, as densely."""
    if run.whole_box:
        shrinking_sets(pm.gg1(), {"mu": (-5, 5), "sigma": (0, 5)}, 100_000, run)
    else:
        shrinking_sets(pm.gg1(), {"mu": (-3.5, -1), "sigma": (1, 3.5)}, 12_500, run)


def shrinking_sets(queue, service_ranges, count, run):
    ranges = {"k": (0, 5), "theta": (0, 5)} | service_ranges
    count //= min(run.shrink, 10)
    heading("N = n", f"Eligible of {count:,}", *ranges, "k theta, quartiles")
    for rows in (100, 500, 1000):
        found = calibrate(queue, rows, ranges, count, np.random.default_rng(3), run)
        save(found, f"gg1-{queue.output}-{rows}", run)
        cells = ["{:.2f} to {:.2f}".format(*found.bounds(name)) for name in ranges]
        product = found.points["k"] * found.points["theta"]
        quartiles = np.percentile(product, [25, 50, 75]) if product.size else []
        row(rows, found.eligible.sum(), *cells, ", ".join(f"{q:.2f}" for q in quartiles))


def correlated_normal(params, size, rng):
    return params["mu"] + 0.95 * rng.normal(size=(size, 1)) + 0.31 * rng.normal(size=(size, 20))


def queue_outputs(queue, change=lambda x: x):
    return lambda params, size, rng: change(queue({}, size, rng))


def levels(run):
    """How often the truth is kept. Each repeat draws new observations."""
    one, ten = pm.gg1("weibull"), pm.gg1("weibull", output="sojourn")
    kinds = {
        "mean sojourn": queue_outputs(one),
        "mean sojourn, rounded": queue_outputs(one, np.round),
        "10 sojourns": queue_outputs(ten),
        "10 sojourns, rounded": queue_outputs(ten, np.round),
        "10 heavy-tailed sojourns": queue_outputs(pm.gg1(output="sojourn")),
        "20 correlated normals": correlated_normal,
    }
    rules = [(d, t) for t in ("bonferroni", "permutation") for d in ("sks", "ssmd", "esmd")]
    rules.insert(1, ("sks", "one-sample"))
    repeats = max(5, 1000 // run.shrink)
    print(f"\nPercent kept in {repeats} repeats; in brackets, the percent with a level warning.")
    heading("Outputs", "N", "n", *(f"{d} {t}" for d, t in rules))
    cases = [(name, rows, rows) for name in kinds for rows in (30, 100)]
    cases += [("mean sojourn", 100, 1000), ("mean sojourn", 100, 10_000)]
    cases += [(name, 1000, 1000) for name in ("10 sojourns", "10 heavy-tailed sojourns")]
    for name, rows, size in cases:
        rng, cells = np.random.default_rng(4), []
        for distance, threshold in rules:
            if threshold == "permutation" and size > 100:
                cells.append("")
                continue
            rule = {"size": size, "distance": distance, "threshold": threshold, "permutations": 99}
            kept = warned = 0
            for _ in range(repeats):
                observed = kinds[name]({"mu": 0}, rows, rng)
                found = eligibility_set(
                    kinds[name], observed, {"mu": [0]}, rng=rng, workers=1, progress=False, **rule
                )
                kept += found.eligible[0]
                warned += any(doubt.kind == "level" for doubt in found.doubts)
            cells.append(
                f"{100 * kept / repeats:.1f}" + f" ({warned / repeats:.0%})" * (warned > 0)
            )
        row(name, rows, size, *cells)


def set_sizes(run):
    """Bonferroni against permutation, on features with correlation 0.9."""
    rng, widths = np.random.default_rng(5), {}
    grid = {"mu": np.linspace(-1, 1, 41)}
    for _ in range(max(2, 40 // run.shrink)):
        observed = correlated_normal({"mu": 0}, 100, rng)
        for distance in ("sks", "ssmd"):
            for threshold in ("bonferroni", "permutation"):
                rule = {"distance": distance, "threshold": threshold, "permutations": 199}
                found = eligibility_set(
                    correlated_normal, observed, grid, rng=rng, workers=1, **rule
                )
                widths.setdefault((distance, threshold), []).append(0.05 * found.eligible.sum())
    heading("Distance", "Threshold", "Length of the set")
    for rule, lengths in widths.items():
        row(*rule, spread(lengths))


STUDIES = {
    f.__name__: f for f in (bai_lam, bands, four_parameters, each_sojourn, levels, set_sizes)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--quick", action="store_true", help="few repeats, to check that it runs")
    parser.add_argument("--plots", metavar="FOLDER", help="save the papers' figures here")
    parser.add_argument("--whole-box", action="store_true", help="for each_sojourn")
    parser.add_argument("--workers", type=int)
    run = parser.parse_args()
    if unknown := set(run.studies) - set(STUDIES):
        parser.error(f"unknown study: {', '.join(unknown)}")
    run.shrink = 100 if run.quick else 1
    warnings.simplefilter("ignore", Doubt)
    for name in run.studies or STUDIES:
        STUDIES[name](run)
