"""Statistical studies of smoothing, forecasts, checks, the synthetic likelihood and panels.

python benchmarks/analysis_studies.py STUDY [--runs N] [--seed S]. Each takes some minutes on one
core. A figure after +- is one Monte Carlo standard error.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import optimize, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from timing import hardware, heading, row

import pomp_models as pm
import sbi_meta as sbi


def repeats(count):
    """Stops early, between runs, once --minutes have passed."""
    end, done = time.monotonic() + 60 * args.minutes, 0
    while done < count and time.monotonic() < end:
        yield (done := done + 1)
    print(f"{done} runs")


def share(hits):
    """Of the runs' own shares, since those within a run are not independent."""
    hits = np.reshape(hits, (len(hits), -1)).mean(axis=1)
    return f"{100 * hits.mean():.1f}% +- {100 * stats.sem(hits):.1f}"


def smoothing(runs, rng):
    """Errors against Kalman's, in standard errors of 400 independent paths."""
    heading("A", "Dimension", "Part", "Means: rms, worst", "Spreads: rms, worst", "Doubts", "CPU s")
    for a, dim in (0.5, 1), (0.98, 1), (0.8, 3):
        eye, errors, doubted, start = np.eye(dim), [], 0, time.process_time()
        system = {"transition": a * eye, "process_cov": (1 - a * a) * eye, "initial_cov": eye}
        blank = pm.linear_gaussian(300, dim=dim, **system)
        for _ in range(runs or 3):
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


def forecasts(runs, rng):
    """An SIR outbreak is fitted on its first 8 weeks, near its peak, and forecast for 8 more."""
    whole, seen = outbreak(16), outbreak(8)
    hits = {"fit": [], "estimate alone": []}
    for _ in repeats(runs or 150):
        future = pm.simulate(whole, rng=rng)
        model = seen.with_data(future[:8])
        fit = sbi.infer(pm.loglik_simulator(model), {"beta": 2.0, "rho": 0.5}, rng=rng, workers=1)
        for given, found in zip((fit, fit.params), hits.values(), strict=True):
            ahead = pm.forecast(model, given, horizon=8, rng=rng)
            bands = [(future[x].to_numpy()[8:], *ahead.band(x, 0.9)) for x in ("y", "I")]
            found.append([(low <= x) & (x <= high) for x, low, high in bands])
    heading("Given", "90% bands: reports", "Week 1", "Week 8", "Hidden infectious")
    for given, found in hits.items():
        y, infectious = np.swapaxes(found, 0, 1)
        row(given, share(y), share(y[:, 0]), share(y[:, -1]), share(infectious))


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


def checks(runs, rng):
    blank, runs = seasonal_counts(), runs or 200
    heading("Data", "Runs", "Passed at 0.95", "The fault is named")
    for fault, count in ("none", runs), ("outlier", runs // 5), ("season", runs // 5):
        passed, named = [], []
        for _ in range(count):
            y = pm.simulate(blank, {"season": 0.2 * (fault == "season")}, rng=rng).y.to_numpy(
                copy=True
            )
            y[where := rng.integers(len(y))] *= 6 if fault == "outlier" else 1
            found = pm.check(blank.with_data({"y": y}), rng=rng)
            has_season = "cycle in y" in found.flagged and abs(found.cycles["y"] - 26) < 2
            passed.append(found.passed)
            named.append(found.observations["outlier"][where] if fault == "outlier" else has_season)
        row(fault, count, share(passed), "" if fault == "none" else share(named))


def ricker(runs, rng):
    """Wood's chaotic map, with 50 counts, no dmeasure and the default probes."""
    truth = {"log_r": 3.8, "sigma": 0.3, "phi": 10.0}
    blank = pm.Model(
        {"y": np.zeros(50)},
        states=["N"],
        params=truth,
        transforms={"sigma": "log", "phi": "log"},
        rinit=lambda: 1.0,
        rprocess=lambda N, log_r, sigma, rng: N * np.exp(log_r - N + sigma * rng.normal()),
        rmeasure=lambda N, phi, rng: rng.poisson(phi * N),
    )
    ends, doubted = [], []
    for _ in repeats(runs or 100):
        f = pm.synthetic_likelihood(blank.with_data(pm.simulate(blank, rng=rng)))
        fit = sbi.infer(f, {"log_r": 3.5, "sigma": 0.4, "phi": 9.0}, rng=rng, workers=1)
        ends.append([fit.interval(name) for name in truth])
        doubted.append(bool(fit.doubts))
    lower, upper = np.transpose(ends, (2, 0, 1))
    hits = (lower <= [*truth.values()]) & ([*truth.values()] <= upper)
    heading("Parameter", "95% intervals cover", "Median width", "Finite", "With a doubt")
    for name, hit, width in zip(truth, hits.T, (upper - lower).T, strict=True):
        row(name, share(hit), float(np.median(width)), share(width < np.inf), share(doubted))
    row("all", share(hits), "", "", "")


def gompertz(y):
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
        particles=500,
    )


def gompertz_logliks(logs, r, sigma, taus):
    """Of each unit, a row of `logs`, at each of `taus`, up to a constant."""
    mean, variance, total = 0.0, 0.0, 0.0
    for y in logs.T[:, :, None]:
        mean, variance = np.exp(-r) * mean, np.exp(-2 * r) * variance + sigma**2
        spread = variance + taus**2
        total = total - 0.5 * (np.log(spread) + (y - mean) ** 2 / spread)
        mean, variance = mean + variance / spread * (y - mean), variance * taus**2 / spread
    return total


def exact_intervals(logs, units):
    """Profile intervals of r, sigma and those units' tau, with each other tau best on a grid."""
    taus = np.linspace(0.0005, 0.3, 600)

    def height(x, unit=None, tau=None):
        best = gompertz_logliks(logs, *np.exp(x), taus).max(axis=1)
        if unit is not None:
            best[unit] = gompertz_logliks(logs[[unit]], *np.exp(x), np.array(tau)).item()
        return best.sum()

    def highest(f, start):
        return optimize.minimize(lambda x: -f(x), start, method="Nelder-Mead", tol=1e-3)

    top = highest(height, np.log([0.1, 0.1]))
    best = taus[gompertz_logliks(logs, *np.exp(top.x), taus).argmax(axis=1)]
    profiles = {
        "r": (np.exp(top.x[0]), lambda v: highest(lambda x: height([np.log(v), *x]), top.x[1:])),
        "sigma": (
            np.exp(top.x[1]),
            lambda v: highest(lambda x: height([*x, np.log(v)]), top.x[:1]),
        ),
    }
    for u in units:
        profiles[f"tau[{u}]"] = (best[u], lambda v, u=u: highest(lambda x: height(x, u, v), top.x))
    found = {}
    for name, (centre, profile) in profiles.items():

        def excess(value, profile=profile):
            return profile(value).fun - top.fun - stats.chi2.ppf(0.95, 1) / 2

        low = centre / (2 if name in ("r", "sigma") else 1000)
        lower = optimize.brentq(excess, low, centre, xtol=2e-5) if excess(low) > 0 else 0.0
        found[name] = lower, optimize.brentq(excess, centre, centre + 0.1, xtol=2e-5)
    return found


def fit_panel(size, rng):
    blank = gompertz(np.ones(100))
    y = pm.simulate(blank, nsim=size, rng=rng).y.to_numpy().reshape(size, -1)
    start = time.process_time()
    panel = pm.Panel({u: gompertz(series) for u, series in enumerate(y)}, specific=["tau"])
    first = panel.expand({"r": 0.2, "sigma": 0.15, "tau": 0.07})
    fit = sbi.infer(pm.loglik_simulator(panel), first, rng=rng, workers=1)
    return np.log(y), fit, time.process_time() - start


def panel(runs, rng):
    """The ends' distances from the exact profiles', in widths of those."""
    heading("Run", "r", "sigma", "Median tau", "Worst tau", "Doubts")
    for run in range(runs or 2):
        logs, fit, _ = fit_panel(20, rng)
        errors = [
            float(np.abs(np.subtract(fit.interval(name), ends)).max() / (ends[1] - ends[0]))
            for name, ends in exact_intervals(logs, range(20)).items()
        ]
        kinds = ", ".join(sorted({doubt.kind for doubt in fit.doubts}))
        row(run + 1, *errors[:2], float(np.median(errors[2:])), max(errors[2:]), kinds)


def panel_cost(runs, rng):
    pm.pfilter(gompertz(np.ones(100)))  # Compiles.
    heading("Units", "Intervals", "CPU s", "CPU s a unit", "Simulations of the panel")
    for size in 20, 200:
        _, fit, seconds = fit_panel(size, rng)
        row(size, len(fit.methods), seconds, seconds / size, fit.budget)


if __name__ == "__main__":
    studies = {f.__name__: f for f in (smoothing, forecasts, checks, ricker, panel, panel_cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--minutes", type=float, default=np.inf, help="for forecasts and ricker")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    print(hardware())
    studies[args.study](args.runs, np.random.default_rng(args.seed))
