"""The block filter on measles. Each study keeps its finished parts in --folder, and resumes.

uncoupled   twenty towns with g = 0, beside their own filters
coverage    intervals for g on six simulated towns
real        g and each town's iota, from the real reports
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi

SIX = ["London", "Birmingham", "Bristol", "Cardiff", "Hastings", "Consett"]
TRUE_G = 500.0


def kept(args, name, job, *arguments):
    """The job's result, and the CPU seconds that it took."""
    path = args.folder / f"{name}.json"
    if not path.exists():
        start = time.process_time()
        found = job(*arguments)
        path.write_text(json.dumps([found, time.process_time() - start]))
    return json.loads(path.read_text())


def uncoupled(args):
    model = pm.coupled_measles()
    towns = [pm.measles(u, cases=model.data["cases"][:, k]) for k, u in enumerate(model.units)]
    for each in (model, *towns):
        pm.pfilter(each, particles=8)

    def together(seed):
        return pm.pfilter(model, particles=1600, rng=seed, workers=1).block_loglik.sum(0).tolist()

    def apart(seed):
        rng = np.random.default_rng(seed)
        return [pm.pfilter(x, particles=1600, rng=rng).loglik for x in towns]

    runs = [
        [kept(args, f"{f.__name__}{k}", f, k) for f in (together, apart)] for k in range(args.runs)
    ]
    heading("Filter", "Log-likelihood", "sd", "ns for a town's step")
    for name, own in zip(("Block", "Each town's own"), zip(*runs, strict=True), strict=True):
        totals, seconds = np.array([(sum(x), t) for x, t in own]).T
        steps = 1600 * len(towns) * len(model.schedule.steps)
        row(name, f"{totals.mean():.1f}", totals.std(ddof=1), np.median(seconds) / steps * 1e9)
    print("Ratios of the times:", np.round([a[1] / b[1] for a, b in runs], 2))


def coverage(args):
    blank = pm.coupled_measles(SIX, weeks=208)

    def one(seed):
        model = blank.with_data(pm.simulate(blank, {"g": TRUE_G}, rng=seed))
        plain = pm.loglik_simulator(model, 496)
        coupled = plain.with_coupling(plain.coupled({"g": 1000.0}, seed)[0])
        roots = np.linspace(1, 55, 28)
        logliks = sbi.simulate_loglik(coupled, {"g": roots**2}, rng=seed, workers=1).loglik
        found = sbi.mcap(sbi.simll(logliks, roots))
        ends = np.maximum(found.interval(), 0) ** 2
        return ends.tolist(), [x.kind for x in found.doubts], logliks.tolist()

    runs = []
    for seed in range(args.first, args.first + args.runs):
        runs.append(kept(args, f"six{seed}", one, seed))
        print(seed, *runs[-1][0][:2], flush=True)
    low, high = np.array([x[0][0] for x in runs]).T
    heading("Data sets", "Cover g", "Exclude g / 10", "With a caution", "CPU seconds each")
    covers, cautions = (low < TRUE_G) & (high > TRUE_G), sum(bool(x[0][1]) for x in runs)
    row(len(runs), covers.sum(), (low > TRUE_G / 10).sum(), cautions, np.mean([x[1] for x in runs]))


def real(args):
    model = pm.coupled_measles()

    def climb():
        options = {"iterations": 20, "cooling": 0.05, "evaluations": 1, "rng": 1, "workers": 1}
        found = pm.mif(model, {"g": 200.0}, rw_sd={"g": 0.04, "iota": 0.02}, **options)
        return found.estimate

    start, seconds = kept(args, "mif", climb)
    plain, iotas = pm.loglik_simulator(model), model.space.vectors["iota"]
    settings, more = kept(args, "pilot", lambda: plain.coupled(start, 1)[0])
    coupled = plain.with_coupling(settings)

    # A town's log-likelihood depends on g and its own iota, and hardly on another's. So each run
    # moves every iota at random, and each town gets its own quadratic in the roots of the two.
    guesses = np.array([[start[x], model.params[x]] for x in iotas])
    low = np.sqrt(np.r_[start["g"] / 5, 0.25 * guesses.min(axis=1)])
    high = np.sqrt(np.r_[start["g"] * 2.5, 1.25 * guesses.max(axis=1)])
    levels = np.tile(np.linspace(-1, 1, max(args.runs, 40)), (len(low), 1))
    design = np.random.default_rng(1).permuted(levels, axis=1).T[: args.runs]

    def natural(point):
        return dict(zip(["g", *iotas], (low + (high - low) * (point + 1) / 2) ** 2, strict=True))

    def towns(params, particles, seed):
        return coupled.with_precision(particles).by_block(params, seed).sum(axis=0).tolist()

    runs = [kept(args, f"design{k}", towns, natural(x), 1500, k) for k, x in enumerate(design)]
    logliks, seconds = np.array([x[0] for x in runs]), seconds + more + sum(x[1] for x in runs)
    best, ends, error, widened = profile(design, logliks)
    as_g = np.vectorize(lambda x: natural(np.full(len(low), x))["g"])
    print({name: round(float(x), 4) for name, x in natural(best).items()})
    print("g, and one Monte Carlo error either way:", as_g(best[0] + error * np.array([0, -1, 1])))
    print("The profile's ends:", as_g(ends), "and allowing for that error:", as_g(widened))
    print(f"The fit took {seconds / 60:.0f} CPU minutes.")
    fresh = [kept(args, f"fresh{k}", towns, natural(best), 4000, 1000 + k)[0] for k in range(3)]
    print("Fresh filters:", np.sum(fresh, axis=1), pm.logmeanexp(np.sum(fresh, axis=1)))


def profile(design, logliks):
    """In the design's units: the maximum; g's ends and Monte Carlo error; and MCAP's wider ends."""
    grid, rng = np.linspace(-1, 1, 101), np.random.default_rng(2)

    def terms(g, iota):
        return np.stack(np.broadcast_arrays(1.0, g, iota, g * g, g * iota, iota * iota), axis=-1)

    each = np.array([terms(design[:, 0], iota) for iota in design[:, 1:].T])
    solvers, everywhere = np.linalg.pinv(each), terms(grid[:, None], grid)

    def surfaces(logliks):
        return everywhere @ np.einsum("ukn,nu->ku", solvers, logliks)

    hats, found = each @ solvers, surfaces(logliks)
    curve = found.max(axis=1).sum(axis=1)
    best = grid[np.r_[curve.argmax(), found[curve.argmax()].argmax(axis=0)]]
    ends = grid[curve > curve.max() - stats.chi2.ppf(0.95, 1) / 2][[0, -1]]
    # The wild bootstrap, as the noise differs between the towns and over the design
    fitted = np.einsum("umn,nu->mu", hats, logliks)
    residuals = (logliks - fitted) / np.sqrt(1 - np.einsum("unn->nu", hats))
    again = (surfaces(fitted + residuals * rng.choice([-1, 1], fitted.shape)) for _ in range(400))
    error = np.std([grid[x.max(axis=1).sum(axis=1).argmax()] for x in again])
    widened = best[0] + np.hypot(ends - best[0], stats.norm.ppf(0.975) * error) * [-1, 1]
    return best, ends, error, widened


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["uncoupled", "coverage", "real"])
    parser.add_argument("--folder", type=Path, default=Path("coupled_measles"))
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the first data set's seed")
    args = parser.parse_args()
    args.folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    globals()[args.study](args)
