"""Statistical studies of smoothing, forecasts, checks, the synthetic likelihood and panels.

python benchmarks/analysis_studies.py STUDY [--cells CELL ...] [--runs N] [--seed S] [--log FOLDER]

Each takes some minutes on one core. Run k of a cell draws from the seed (S, k), and with a log a
study goes on where it stopped. A figure after +- is one Monte Carlo standard error.
"""

import time
from collections import Counter
from functools import partial
from unittest import mock

import numpy as np
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from studies import args, chosen, main, repeats, share
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi
from pomp_models.engine.engine import Engine


def smoothing():
    """Errors against Kalman's, in standard errors of 400 independent paths."""
    heading("A", "Dimension", "Part", "Means: rms, worst", "Spreads: rms, worst", "Doubts", "CPU s")
    rng = np.random.default_rng(args.seed)
    for a, dim in (0.5, 1), (0.98, 1), (0.8, 3):
        eye, errors, doubted, start = np.eye(dim), [], 0, time.process_time()
        system = {"transition": a * eye, "process_cov": (1 - a * a) * eye, "initial_cov": eye}
        blank = pm.linear_gaussian(300, dim=dim, **system)
        for _ in range(args.runs or 3):
            model = blank.with_data(pm.simulate(blank, rng=rng))
            exact = KalmanSmoother(dim, dim, tolerance=0)
            exact.bind(np.vstack([model.data["y"], np.full((20, dim), np.nan)]))
            exact["transition"], exact["state_cov"] = a * eye, (1 - a * a) * eye
            exact["design"] = exact["selection"] = exact["obs_cov"] = eye
            exact.initialize_known(np.zeros(dim), eye)
            truth = exact.smooth()
            means, sds = truth.smoothed_state.T, np.sqrt(np.diagonal(truth.smoothed_state_cov))
            found = pm.smooth(model, rng=rng), pm.forecast(model, horizon=20, rng=rng)
            paths = np.hstack([x.paths["x"] for x in found]).reshape(400, 320, dim)
            spreads = np.log(paths.std(axis=0, ddof=1) / sds) * np.sqrt(2)
            errors.append(20 * np.array([(paths.mean(axis=0) - means) / sds, spreads]))
            doubted += any(x.doubts for x in found)
        seconds = (time.process_time() - start) / len(errors)
        for part, times in {"first": [0], "smoothed": range(300), "ahead": range(300, 320)}.items():
            z = np.swapaxes(errors, 0, 1)[:, :, times]
            sizes = [f"{np.sqrt(np.mean(x**2)):.2f}, {np.abs(x).max():.2f}" for x in z]
            row(a, dim, part, *sizes, doubted, seconds)


def outbreak(weeks):
    def rprocess(S, I, H, beta, dt, rng):
        infected = rng.binomial(S, -np.expm1(-beta * I / 20_000 * dt))
        recovered = rng.binomial(I, -np.expm1(-dt))
        return {"S": S - infected, "I": I + infected - recovered, "H": H + recovered}

    return pm.Model(
        {"y": np.zeros(weeks)},
        states=["S", "I", "H"],
        accumulators=["H"],
        params={"beta": 1.6, "rho": 0.3},
        transforms={"beta": "log", "rho": "logit"},
        rinit=lambda: {"S": 19_970.0, "I": 30.0},
        rprocess=rprocess,
        dmeasure=lambda y, H, rho: pm.negative_binomial_logpmf(y, 20, mean=rho * H + 0.1),
        rmeasure=lambda H, rho, rng: rng.negative_binomial(20, mean=rho * H + 0.1),
        dt=0.25,
        particles=300,
    )


def slow_outbreak(weeks):
    """SEIR with noise in the transmission, and an unknown share of people who are susceptible."""

    def rprocess(S, E, I, H, beta, dt, rng):
        infected = rng.binomial(S, -np.expm1(-beta * I / 50_000 * rng.gamma_white_noise(0.1, dt)))
        onsets, recovered = rng.binomial(E, -np.expm1(-2 * dt)), rng.binomial(I, -np.expm1(-dt))
        E, I = E + infected - onsets, I + onsets - recovered
        return {"S": S - infected, "E": E, "I": I, "H": H + onsets}

    return pm.Model(
        {"y": np.zeros(weeks)},
        states=["S", "E", "I", "H"],
        accumulators=["H"],
        params={"beta": 4.0, "eta": 0.5, "rho": 0.4},
        transforms={"beta": "log", "eta": "logit", "rho": "logit"},
        rinit=lambda eta: {"S": np.round(50_000 * eta), "E": 20.0, "I": 20.0},
        rprocess=rprocess,
        dmeasure=lambda y, H, rho: pm.negative_binomial_logpmf(y, 10, mean=rho * H + 0.1),
        rmeasure=lambda H, rho, rng: rng.negative_binomial(10, mean=rho * H + 0.1),
        dt=0.5,
        particles=100,
    )


# A model, the weeks that are seen, and the search's start.
OUTBREAKS = {
    "sir": (outbreak, 8, {"beta": 2.0, "rho": 0.5}),
    "seir": (slow_outbreak, 10, {"beta": 3.0, "eta": 0.7, "rho": 0.6}),
}


def one_outbreak(whole, seen, start, rng):
    weeks, future = len(seen.times), pm.simulate(whole, rng=rng)
    model, found = seen.with_data(future[:weeks]), {}
    fit = sbi.infer(pm.loglik_simulator(model), start, rng=rng, workers=1)
    for name, given in {"fit": fit, "estimate alone": fit.params}.items():
        ahead = pm.forecast(
            model, given, horizon=8, particles=None if given is fit else 5000, rng=rng
        )
        bands = [(future[x].to_numpy()[weeks:], *ahead.band(x, 0.9)) for x in ("y", "I")]
        found[name] = [(low <= x) & (x <= high) for x, low, high in bands]
    return found


def forecasts():
    """An outbreak is fitted on its first weeks, and forecast for 8 more."""
    heading("Cell", "Runs", "Given", "90% bands: reports", "Week 1", "Week 8", "Hidden infectious")
    for cell, (build, weeks, start) in chosen(OUTBREAKS):
        run = partial(one_outbreak, build(weeks + 8), build(weeks), start)
        for given, found in repeats(cell, 200 if cell == "sir" else 111, run).items():
            y, infectious = np.swapaxes(found, 0, 1)
            row(cell, len(y), given, share(y), share(y[:, 0]), share(y[:, -1]), share(infectious))


def seasonal_counts():
    def rprocess(x, season, t, rng):
        return 0.7 * x + season * np.cos(2 * np.pi * t / 26) + 0.25 * rng.normal()

    return pm.Model(
        {"y": np.zeros(156)},
        states=["x"],
        params={"mean": 30.0, "season": 0.0},
        rinit=lambda: 0.0,
        rprocess=rprocess,
        dmeasure=lambda y, x, mean: pm.poisson_logpmf(y, mean * np.exp(x)),
        rmeasure=lambda x, mean, rng: rng.poisson(mean * np.exp(x)),
        particles=200,
    )


# The seasonal term that the checked model lacks, and the factor on one count.
FAULTS = {"none": (0.0, 1), "outlier": (0.0, 6), "season": (0.2, 1)}


def one_check(blank, season, factor, rng):
    y = pm.simulate(blank, {"season": season}, rng=rng).y.to_numpy(copy=True)
    y[where := rng.integers(len(y))] *= factor
    found = pm.check(blank.with_data({"y": y}), rng=rng)
    has_season = "cycle in y" in found.flagged and abs(found.cycles["y"] - 26) < 2
    named = has_season if season else found.observations["outlier"][where]
    return {"passed": found.passed, "named": named}


def checks():
    heading("Fault", "Runs", "Passed at 0.95", "The fault is named")
    for cell, fault in chosen(FAULTS):
        run = partial(one_check, seasonal_counts(), *fault)
        passed, named = repeats(cell, 150 if cell == "none" else 30, run).values()
        row(cell, len(passed), share(passed), "" if cell == "none" else share(named))


RICKER = {"log_r": 3.8, "sigma": 0.3, "phi": 10.0}
RICKER_START = {"log_r": 3.5, "sigma": 0.4, "phi": 9.0}


def ricker_map():
    """Wood's chaotic map, with 50 counts and no dmeasure."""
    return pm.Model(
        {"y": np.zeros(50)},
        states=["N"],
        params=RICKER_START,
        transforms={"sigma": "log", "phi": "log"},
        rinit=lambda: 1.0,
        rprocess=lambda N, log_r, sigma, rng: N * np.exp(log_r - N + sigma * rng.normal()),
        rmeasure=lambda N, phi, rng: rng.poisson(phi * N),
    )


def one_ricker(blank, determinant, rng):
    model = blank.with_data(pm.simulate(blank, RICKER, rng=rng))
    f = pm.synthetic_likelihood(model, determinant=determinant)
    fit = sbi.infer(f, RICKER_START, rng=rng, workers=1)
    return {
        "ends": [fit.interval(name) for name in RICKER],
        "estimate": [fit.estimate[name] for name in RICKER],
        "doubted": bool(fit.doubts),
    }


def ricker():
    heading("Cell", "Runs", "Parameter", "95% intervals cover", "Median width", "Finite", "Doubted")
    for cell, determinant in chosen({"default": False, "determinant": True}):
        found = repeats(
            cell, 29 if determinant else 200, partial(one_ricker, ricker_map(), determinant)
        )
        lower, upper = np.transpose(found["ends"], (2, 0, 1))
        hits, widths = (lower <= [*RICKER.values()]) & ([*RICKER.values()] <= upper), upper - lower
        for name, hit, width in zip(RICKER, hits.T, widths.T, strict=True):
            row(
                cell, len(hit), name, share(hit), float(np.median(width)), share(width < np.inf), ""
            )
        row(
            cell, len(hits), "all", share(hits), "", share(widths < np.inf), share(found["doubted"])
        )
        is_still = found["estimate"][:, 1] < 0.01
        for name, runs in {"sigma under 0.01": is_still, "sigma above": ~is_still}.items():
            row(cell, runs.sum(), f"all, with {name}", share(hits[runs]), "", "", "")


def gompertz(y, particles):
    """log X is autoregressive and seen with noise, so Kalman's filter gives the exact answer."""
    return pm.Model(
        {"y": y},
        states=["log_X"],
        params={"r": 0.1, "sigma": 0.1, "tau": 0.1},
        transforms=dict.fromkeys(["r", "sigma", "tau"], "log"),
        rinit=lambda: 0.0,
        rprocess=lambda log_X, r, sigma, rng: np.exp(-r) * log_X + sigma * rng.normal(),
        dmeasure=lambda y, log_X, tau: pm.normal_logpdf(np.log(y), log_X, tau) - np.log(y),
        rmeasure=lambda log_X, tau, rng: np.exp(log_X + tau * rng.normal()),
        particles=particles,
    )


def gompertz_logliks(logs, r, sigmas, taus):
    """By unit, sigma and tau: the Kalman filter's log-likelihood, up to a constant.

    A row of `logs` is normal with covariance sigma^2 K + tau^2 I, so K's axes serve a whole grid.
    """
    lags = np.subtract.outer(*[np.arange(logs.shape[1])] * 2)
    root = np.tril(np.exp(-r * np.abs(lags)))
    values, vectors = np.linalg.eigh(root @ root.T)
    variances = values[:, None, None] * sigmas[:, None] ** 2 + taus**2
    squares = np.tensordot((logs @ vectors) ** 2, 1 / variances, 1)
    return -0.5 * (np.log(variances).sum(axis=0) + squares)


def exact_intervals(logs, tau):
    """Profile intervals of r, sigma and each tau, on a grid of about six standard errors."""
    steps = np.linspace(-1, 1, 81) / np.sqrt(logs.size)
    rs, sigmas = 0.1 * np.exp(400 * tau * steps), 0.1 * np.exp(140 * tau * steps)
    taus = np.linspace(0, 2.5 * tau, 251)
    shared, own = [], -np.inf
    for r in rs:
        table = gompertz_logliks(logs, r, sigmas, taus)
        best = table.max(axis=2, keepdims=True)
        shared.append(best.sum(axis=0).ravel())
        own = np.maximum(own, (table - best + best.sum(axis=0)).max(axis=1))
    profiles = {"r": (rs, np.max(shared, axis=1)), "sigma": (sigmas, np.max(shared, axis=0))}
    profiles |= {f"tau[{u}]": (taus, heights) for u, heights in enumerate(own)}
    found = {}
    for name, (grid, heights) in profiles.items():
        excess = heights - heights.max() + stats.chi2.ppf(0.95, 1) / 2
        first, last = np.flatnonzero(excess > 0)[[0, -1]]
        assert (first or not grid[0]) and last < len(grid) - 1, f"{name} leaves its grid."
        pairs = [max(first - 1, 0), first], [last + 1, last]
        found[name] = [np.interp(0, excess[pair], grid[pair]) for pair in pairs]
    return found


def one_panel(size, length, tau, particles, method, rng):
    blank = gompertz(np.ones(length), particles)
    y = pm.simulate(blank, {"tau": tau}, nsim=size, rng=rng).y.to_numpy().reshape(size, -1)
    exact, steps, assimilate = exact_intervals(np.log(y), tau), Counter(), Engine._assimilate
    pm.mif(blank, rw_sd=dict.fromkeys(blank.params, 0.01), iterations=1, rng=1)  # Compiles.

    def counted(engine, points, seeds, begin, end, pieces):
        steps["all"] += len(points) * (end - begin) * engine.particles
        assimilate(engine, points, seeds, begin, end, pieces)

    start = time.process_time()
    with mock.patch.object(Engine, "_assimilate", counted):
        panel = pm.Panel(
            {u: gompertz(series, particles) for u, series in enumerate(y)}, specific=["tau"]
        )
        first = panel.expand({"r": 0.2, "sigma": 0.15, "tau": 0.7 * tau})
        fit = sbi.infer(pm.loglik_simulator(panel), first, method=method, rng=rng, workers=1)
    return {
        "cost": [fit.budget, steps["all"] / size / 1e6, (time.process_time() - start) / size],
        "misses": [
            np.abs(np.subtract(fit.interval(x), y)).max() / np.ptp(y) for x, y in exact.items()
        ],
        "doubts": ", ".join(sorted({doubt.kind for doubt in fit.doubts})),
    }


# Units, the observations of each, the true tau, particles, and the shared parameters' method.
PANELS = {
    "20": (20, 100, 0.1, 500, "auto"),
    "20-profile": (20, 100, 0.1, 500, "profile"),
    "20-short": (20, 30, 0.3, 100, "auto"),
    "200-short": (200, 30, 0.3, 100, "auto"),
    "20-metamodel": (20, 30, 0.3, 100, "metamodel"),
    "200-metamodel": (200, 30, 0.3, 100, "metamodel"),
}


def panel():
    """The ends' distances from the exact profiles', in widths of those; and the cost."""
    costs = "Simulations of the panel", "Million particle-steps a unit", "CPU s a unit"
    heading("Cell", "r", "sigma", "Median tau", "Worst tau", "Over 0.15", *costs, "Doubts")
    for cell, setting in chosen(PANELS):
        found = repeats(cell, 1, partial(one_panel, *setting))
        for (budget, *cost), misses, doubts in zip(*found.values(), strict=True):
            taus = np.median(misses[2:]), misses[2:].max()
            row(cell, *misses[:2], *taus, (misses > 0.15).sum(), int(budget), *cost, doubts)


if __name__ == "__main__":
    main(__doc__, smoothing, forecasts, checks, ricker, panel)
