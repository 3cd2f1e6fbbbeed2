"""The market experiments of Bai and others (2021, section 5; 2022, section 3).

    python benchmarks/market_experiments.py [--size quick|reported|full] [EXPERIMENT ...]

"quick" checks that everything runs, "reported" is the size in docs/measurements/market.md, and
"full" is the papers' own, which needs days and several gigabytes. Learned features need torch.
"""

import argparse
import dataclasses
import functools
import itertools
import tracemalloc
import warnings

import numpy as np
from timing import heading, row

import pomp_models as pm
from sbi_meta.doubts import Doubt
from sbi_meta.eligibility import (
    Box,
    eligibility_set,
    learned_features,
    principal_components,
    search,
    stylised_facts,
    summary_features,
)


@dataclasses.dataclass(frozen=True)
class Size:
    days: int  # To train on, observed, and simulated at each configuration.
    epochs: tuple[int, int]  # For the autoencoder, and for the GAN and WGAN.
    level_days: int  # Observed, and simulated, in each repeat.
    level_repeats: int
    ablation_days: int  # To train on.
    ablation_epochs: tuple[int, int]
    ablation_repeats: int
    seeds: dict[int, int]  # Searches, by the number of parameters.
    budget: dict[int, int]
    grid: int
    corner_stride: int


PAPER_SEEDS = {2: 20, 6: 20, 18: 10}
PAPER_BUDGET = {2: 100, 6: 100, 18: 300}
SIZES = {
    "quick": Size(
        100, (1, 1), 100, 2, 64, (1, 1), 1, {2: 1, 6: 1, 18: 1}, {2: 12, 6: 14, 18: 38}, 3, 499
    ),
    "reported": Size(
        2000, (10, 10), 200, 200, 1000, (5, 5), 60, {2: 10, 6: 10, 18: 4}, PAPER_BUDGET, 9, 1
    ),
    "full": Size(
        10**5, (20, 300), 1000, 500, 10**5, (20, 300), 500, PAPER_SEEDS, PAPER_BUDGET, 21, 1
    ),
}

NAMES = ("num_value_1", "num_noise", "r_bar", "kappa", "lambda_a_1")
TABLE_EC1 = [
    (100, 1000, 1e5, 1.67e-12, 1e-13),
    (105, 1050, 1e5, 1.67e-12, 1e-14),
    (90, 900, 1e5, 1.67e-12, 1e-13),
    (70, 700, 1e5, 1.67e-12, 1e-13),
    (95, 950, 1.1e5, 1.5e-12, 1.1e-13),
    (500, 1000, 1e5, 1.67e-12, 1e-13),
    (70, 700, 1e5, 0.8, 1e-12),
    (100, 1000, 1e5, 0.05, 1e-12),
    (200, 2000, 1e5, 1.67e-12, 1e-13),
    (10, 100, 1e5, 1.67e-12, 1e-13),
    (50, 500, 1e5, 1.67e-12, 1e-13),
    (105, 1050, 9e4, 1.8e-12, 8e-14),
    (100, 3000, 1e5, 1.67e-12, 1e-13),
    (10, 10, 1e5, 1.67e-12, 1e-12),
    (200, 1500, 1e5, 1.67e-12, 1e-12),
    (10, 10, 1e5, 1.67e-12, 1e-13),
    (50, 500, 1e5, 1.67e-12, 1e-11),
]
CONFIGURATIONS = [dict(zip(NAMES, values, strict=True)) for values in TABLE_EC1]
TRUTH = CONFIGURATIONS[0]
CASES = [
    ("num_value_1",),
    ("kappa", "lambda_a_1"),
    ("num_value_1", "kappa", "lambda_a_1"),
    ("num_value_1", "r_bar", "kappa", "lambda_a_1"),
    NAMES,
]
DISTANCES = ("sks", "ssmd", "esmd")
NETWORKS = ("autoencoder", "gan_hidden", "wgan_hidden")
PAPER_SKS = {
    "autoencoder": "1",
    "gan_hidden": "1",
    "wgan_hidden": "1",
    "gan_output": "1, 3",
    "wgan_output": "1, 2",
}
PAPER_SUCCESS = {6: (5, 20, 90), 18: (10, 10, 100)}


def half_hour(series):
    """The first paper's market: 1799 values, one a second."""
    return pm.market(series=series, step_s=1, warmup_s=1, session_s=1800, num_mm=1, workers=1)


def train(training, kind, epochs, **options):
    epochs = epochs[0] if kind == "autoencoder" else epochs[1]
    return learned_features(training, kind, epochs=epochs, rng=1, **options)


@functools.cache
def extractors(series, days, epochs):
    """The paper's five, and the two that need no torch. All train on days of their own."""
    training = half_hour(series)(TRUTH, days, 100)
    made = {kind: train(training, kind, epochs) for kind in NETWORKS}
    return made | {
        "gan_output": made["gan_hidden"].with_layer("output"),
        "wgan_output": made["wgan_hidden"].with_layer("output"),
        "principal": principal_components(training),
        "summaries": summary_features(),
    }


def judge(observed, samples, distance="sks", threshold="bonferroni"):
    """The set among samples of features, which are extracted once for all three distances."""
    return eligibility_set(
        lambda params, size, rng: samples[params["sample"]],
        observed,
        {"sample": np.arange(len(samples))},
        size=len(samples[0]),
        distance=distance,
        threshold=threshold,
        permutations=199,
        rng=0,
        workers=1,
        progress=False,
    )


def featured(series, size, candidates, seed):
    """For each extractor, the observed features and those of each candidate."""
    market, rng = half_hour(series), np.random.default_rng(seed)
    kinds = extractors(series, size.days, size.epochs)
    samples = {kind: [] for kind in kinds}
    for params in [TRUTH, *candidates]:
        days = market(params, size.days, rng)
        for kind, features in kinds.items():
            samples[kind].append(features(days))
    return {kind: (observed, rest) for kind, (observed, *rest) in samples.items()}


def listed(eligible):
    return ", ".join(map(str, np.flatnonzero(eligible) + 1)) or "none"


def configurations(size):
    """Figures 8 to 10: which of the 17 are eligible. The first is the truth."""
    heading("Features", "K", "SKS", "SSMD", "ESMD", "SKS in the paper")
    for kind, (observed, samples) in featured("returns", size, CONFIGURATIONS, 1).items():
        sets = [listed(judge(observed, samples, distance).eligible) for distance in DISTANCES]
        row(kind, observed.shape[1], *sets, PAPER_SKS.get(kind, ""))


def cases(size):
    """Figure 11, on mid-prices. The paper does not list its candidates: these are the truth and
    19 within a factor of 3 of it, or for r_bar within 20 cents."""
    heading("Parameters freed", *extractors("mid", size.days, size.epochs))
    for number, names in enumerate(CASES, start=1):
        ranges = {name: (TRUTH[name] / 3, TRUTH[name] * 3) for name in names}
        if "r_bar" in names:
            ranges["r_bar"] = (TRUTH["r_bar"] - 20, TRUTH["r_bar"] + 20)
        drawn = Box(ranges, log=names).sample(19, rng=number)
        others = [TRUTH | {name: drawn[name][k] for name in names} for k in range(19)]
        samples = featured("mid", size, [TRUTH, *others], 10 + number)
        sets = [judge(*pair).eligible for pair in samples.values()]
        row(number, *(f"{kept.sum()} {'T' if kept[0] else 'F'}" for kept in sets))


def margins_at_the_truth(kinds, rules, days, repeats, seed):
    """Threshold less distance, by kind and rule, on fresh days in each repeat."""
    market, rng = half_hour("returns"), np.random.default_rng(seed)
    margins = {key: [] for key in itertools.product(kinds, rules)}
    for _ in range(repeats):
        observed, simulated = market(TRUTH, days, rng), market(TRUTH, days, rng)
        for kind, features in kinds.items():
            pair = features(observed), [features(simulated)]
            for rule in rules:
                found = judge(*pair, *rule)
                margins[kind, rule].append(found.threshold[0] - found.distance[0])
    return {key: np.array(values) for key, values in margins.items()}


def level(size):
    """How often the truth is rejected at level 0.95."""
    kinds = extractors("returns", size.days, size.epochs)
    rules = [(d, "bonferroni") for d in DISTANCES] + [(d, "permutation") for d in DISTANCES[1:]]
    margins = margins_at_the_truth(kinds, rules, size.level_days, size.level_repeats, 2)
    heading(f"Rejections in {size.level_repeats}", *(f"{d.upper()}, {t}" for d, t in rules))
    for kind in kinds:
        row(kind, *(np.sum(margins[kind, rule] < 0) for rule in rules))


def ablation(size):
    """Figures 12 and 13: rejections of the truth, and the mean of q - SKS, as K grows."""
    training, counts = (
        half_hour("returns")(TRUTH, size.ablation_days, 101),
        (15, 29, 57, 113, 225, 450),
    )
    kinds = {
        (kind, count): train(training, kind, size.ablation_epochs, at_most=count)
        for kind, count in itertools.product(NETWORKS, counts)
    }
    sks = ("sks", "bonferroni")
    margins = margins_at_the_truth(kinds, [sks], size.level_days, size.ablation_repeats, 3)
    heading("K", *(f"{kind}: rejections in {size.ablation_repeats}, q - SKS" for kind in NETWORKS))
    for count in counts:
        gaps = [margins[(kind, count), sks] for kind in NETWORKS]
        row(count, *(f"{np.sum(gap < 0)}, {gap.mean():.3f}" for gap in gaps))


def realism(size):
    """Figures 14 to 16, on 10-second returns."""
    market = pm.market(series="returns", step_s=10, warmup_s=0, session_s=1800, num_mm=1, workers=1)
    rng = np.random.default_rng(4)
    observed = market(TRUTH, size.days, rng)
    heading(
        "Configuration",
        "Excess kurtosis, 10 s",
        "1 min",
        "5 min",
        "Autocorrelation, lag 1",
        "Of squares, lag 1",
        "Lag 10",
        "Largest abs(z)",
    )
    for number, params in enumerate(CONFIGURATIONS, start=1):
        simulated = market(params, size.days, rng)
        facts = stylised_facts(simulated, observed, horizons=(1, 6, 30), lags=10)
        row(
            number,
            *facts.kurtosis["simulated"],
            facts.autocorrelation["simulated"][0],
            *facts.clustering["simulated"][[0, 9]],
            facts.to_frame()["z"].abs().max(),
        )


@functools.cache
def observed_days():
    return pm.market(workers=1)({}, 1000, 5)


def grid(size):
    """Figure 2 of the second paper: the distance on a grid. Eligible points are starred."""
    market = pm.market(workers=1)
    noise, rates = (np.linspace(*ends, size.grid) for ends in market.search_box(2).values())
    candidates = {"num_noise": np.tile(noise, size.grid), "lambda_a_1": rates.repeat(size.grid)}
    found = eligibility_set(market, observed_days(), candidates, size=50, rng=6, workers=1)
    cells = [f"{d:.2f}{'*' * int(e)}" for d, e in zip(found.distance, found.eligible, strict=True)]
    heading("lambda_a_1 by num_noise", *(f"{count:.0f}" for count in noise))
    for rate, line in zip(rates, np.reshape(cells, (size.grid, -1)), strict=True):
        row(rate, *line)
    truth = {"num_noise": np.full(size.level_repeats, 5000)}
    again = eligibility_set(market, observed_days(), truth, size=50, rng=7, workers=1)
    heading("Threshold", "Further trials of the truth", "Rejections")
    row(again.threshold[0], size.level_repeats, np.sum(~again.eligible))


def searches(size, dimension):
    """Figures 3, 5 and 6 of the second paper. A run ends at its first eligible point."""
    market = pm.market(workers=1)
    ranges = market.search_box(dimension)
    box = Box(ranges, integer=[name for name in ranges if name in market.integers])
    heading("Parameters", "Method", "Successes", "Paper", "Evaluations to each", "Median least SKS")
    for k, method in enumerate(("random", "bayes", "turbo")):
        options = {"budget": size.budget[dimension], "method": method, "stop_after": 1, "size": 50}
        runs = [
            search(market, observed_days(), box, rng=seed, workers=1, **options)
            for seed in range(size.seeds[dimension])
        ]
        firsts = sorted(run.eligible.argmax() + 1 for run in runs if run.eligible.any())
        row(
            dimension,
            method,
            f"{len(firsts)} of {len(runs)}",
            f"{PAPER_SUCCESS[dimension][k]}%" if dimension in PAPER_SUCCESS else "",
            ", ".join(map(str, firsts)),
            np.median([np.nanmin(run.distance) for run in runs]),
        )


def hard_searches(size):
    """Every method and acquisition function, where random points are seldom eligible.

    The outputs are six correlated normals, whose means are the parameters. So it costs little
    to simulate.
    """
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] * np.geomspace(0.5, 2, 6)
    names = [f"x{k}" for k in range(6)]

    def simulator(params, count, rng):
        return rng.normal(np.array([params[x] for x in names]) @ mixing, 1, (count, 6))

    observed = simulator(dict.fromkeys(names, 0.5), 1000, np.random.default_rng(1))
    box, budget = dict.fromkeys(names, (-2, 2)), size.budget[6]
    heading("Method", "Acquisition", "Successes", "Median evaluations to one", "Median least SKS")
    for method, acquisition in [
        ("random", "thompson"),
        *itertools.product(("bayes", "turbo"), ("thompson", "ei", "pi", "lcb")),
    ]:
        options = {"method": method, "acquisition": acquisition, "stop_after": 1, "size": 50}
        runs = [
            search(simulator, observed, box, budget=budget, rng=seed, workers=1, **options)
            for seed in range(size.seeds[6])
        ]
        firsts = [run.eligible.argmax() + 1 for run in runs if run.eligible.any()]
        row(
            method,
            acquisition * (method != "random"),
            f"{len(firsts)} of {len(runs)}",
            np.median(firsts) if firsts else "",
            np.median([np.nanmin(run.distance) for run in runs]),
        )


def corners(size):
    """A day at each corner of the 18-parameter box.

    With no agents of a type, its rate and sizes do nothing, so the 2^18 corners are 46,656 markets.
    """
    market = pm.market(workers=1)
    box = market.search_box(18)

    def ends(names):
        return [dict(zip(names, v, strict=True)) for v in itertools.product(*map(box.get, names))]

    groups = [
        [{f"num_value_{k}": 0}]
        + [
            {f"num_value_{k}": box[f"num_value_{k}"][1]} | corner
            for corner in ends([f"lambda_a_{k}", f"min_size_value_{k}", f"max_size_value_{k}"])
        ]
        for k in (1, 2, 3)
    ]
    shared = ends(["num_noise", "min_size_noise", "max_size_noise", "r_bar", "kappa", "fund_vol"])
    points = itertools.islice(itertools.product(shared, *groups), 0, None, size.corner_stride)
    market({}, 1, 0)
    tried = finite = refused = 0
    tracemalloc.start()
    for a, b, c, d in points:
        tried += 1
        try:
            finite += np.isfinite(market(a | b | c | d, 1, tried)).all()
        except ValueError:
            refused += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    heading("Corners", "Ran to the end, finite", "Refused", "Peak memory (MB)")
    row(tried, finite, refused, peak / 1e6)


EXPERIMENTS = {
    **{f.__name__: f for f in (configurations, level, cases, ablation, realism, grid, corners)},
    **{f"search{d}": functools.partial(searches, dimension=d) for d in (2, 6, 18)},
    "hard": hard_searches,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiments", nargs="*", help=f"by default all: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--size", choices=SIZES, default="quick")
    args = parser.parse_args()
    if unknown := set(args.experiments) - set(EXPERIMENTS):
        parser.error(f"no experiment {', '.join(unknown)}; choose from {', '.join(EXPERIMENTS)}")
    warnings.simplefilter("ignore", Doubt)  # Empty sets and the like are what the tables report.
    for name in args.experiments or EXPERIMENTS:
        print(f"\n### {name}")
        EXPERIMENTS[name](SIZES[args.size])
