"""The size of the likelihood ratio test, and the work of a refit.

python benchmarks/comparison_studies.py STUDY [--cells CELL ...] [--runs N] [--seed S] [--log DIR]

Run k of a cell draws from the seed (S, k), and with a log a study goes on where it stopped.
"""

from functools import partial

import numpy as np
from posterior_studies import CONSETT_START, OUTBREAKS
from studies import chosen, main, repeats, share
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi


def counts():
    """About a hidden autoregression. By default there is no trend, and no extra variance."""

    def rprocess(x, extra, rng):
        return {"x": 0.5 * x + 0.15 * rng.normal(), "shock": np.sqrt(extra) * rng.normal()}

    def mean(x, shock, level, trend, t):
        return np.exp(level + trend * (t - 15) / 30 + x + shock)

    return pm.Model(
        {"y": np.zeros(30)},
        states=["x", "shock"],
        params={"level": 2.0, "trend": 0.0, "extra": 0.0},
        transforms={"extra": "log"},
        rinit=lambda: {"x": 0.0, "shock": 0.0},
        rprocess=rprocess,
        dmeasure=lambda y, x, shock, level, trend, t: pm.poisson_logpmf(
            y, mean(x, shock, level, trend, t)
        ),
        rmeasure=lambda x, shock, level, trend, t, rng: rng.poisson(
            mean(x, shock, level, trend, t)
        ),
        particles=200,
    )


def one_null(blank, rng):
    f = pm.loglik_simulator(blank.with_data(pm.simulate(blank, rng=rng)))
    fit = partial(sbi.infer, f, intervals="level", rng=rng, workers=1)
    null = fit({"level": 1.5})
    larger = {"trend": 0.2, "extra": 0.05}
    tests = {x: sbi.lr_test(null, fit({"level": 1.5, x: y})) for x, y in larger.items()}
    return {name: [x.pvalue, x.on_bound, x.statistic_se] for name, x in tests.items()}


def size():
    heading("Freed", "Data sets", "Rejected at 5%", "At 10%", "On a bound", "Median error")
    for name, found in repeats("counts", 400, partial(one_null, counts())).items():
        pvalues, on_bound, errors = found.T
        rejected = [share(pvalues < level) for level in (0.05, 0.1)]
        row(name, len(pvalues), *rejected, int(on_bound.sum()), np.median(errors))


def consett(rng):
    y = pm.consett().data["reports"]
    return pm.consett(y[:25]), pm.consett(y[:26]), CONSETT_START


def volatility(rng):
    y = pm.oil_returns()[rng.integers(2000) :]
    return *(pm.stochastic_volatility(y[:n]) for n in (150, 151)), {"mu": 0.0, "tau": 0.5}


def outbreak(name, rng):
    build, start = OUTBREAKS[name]
    whole = build()
    y = pm.simulate(whole, rng=rng)
    return build(len(y) - 1).with_data(y[:-1]), whole.with_data(y), start


REFITS = {name: partial(outbreak, name) for name in OUTBREAKS}
REFITS |= {"volatility": volatility, "consett": consett}


def one_refit(build, rng):
    before, after, start = build(rng)
    first = sbi.infer(pm.loglik_simulator(before), start, rng=rng, workers=1)
    again, cold = (
        sbi.infer(pm.loglik_simulator(after), x, rng=rng, workers=1) for x in (first, start)
    )
    ends = [np.array([x.natural_lb, x.natural_ub]) for x in (again, cold)]
    errors = [np.array([x.simulation_error[end] for end in ("lb", "ub")]) for x in (again, cold)]
    with np.errstate(invalid="ignore"):
        scores = (ends[0] - ends[1]) / np.hypot(*errors)
        misses = np.abs(ends[0] - ends[1]) / np.ptp(ends[1], axis=0)
    work = [again.budget / first.budget, again.trajectories / first.trajectories]
    return {"work": work, "scores": scores, "misses": misses}


def refit():
    """The refit's work as a share of the first fit's, and its ends against a fresh fit's."""
    work_headings = "Filters: median, most", "Trajectories", "Under half"
    heading("Cell", "Runs", *work_headings, "Ends' scores: rms, worst", "Worst miss in widths")
    for cell, build in chosen(REFITS):
        work, scores, misses = repeats(
            cell, 3 if cell == "consett" else 8, partial(one_refit, build)
        ).values()
        shares = [f"{np.median(x):.2f}, {x.max():.2f}" for x in work.T]
        spread = f"{np.sqrt(np.nanmean(scores**2)):.2f}, {np.nanmax(np.abs(scores)):.1f}"
        row(cell, len(work), *shares, (work[:, 0] <= 0.5).sum(), spread, np.nanmax(misses))


if __name__ == "__main__":
    main(__doc__, size, refit)
