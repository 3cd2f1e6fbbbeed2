"""Statistical studies of the posterior, and of the bands that include a fit's uncertainty.

python benchmarks/posterior_studies.py STUDY [--cells CELL ...] [--runs N] [--seed S] [--log FOLDER]

Run k of a cell draws from the seed (S, k), and with a log a study goes on where it stopped. A score
is a figure's distance from the truth, in its reported errors.
"""

from functools import partial

import numpy as np
from scipy import special, stats
from studies import chosen, main, repeats, share
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi


def noisy(loglik, variance=1.0):
    """A simulator whose likelihood is unbiased, with log-normal noise."""
    return lambda p, rng: [loglik(p) + rng.normal(-variance / 2, variance**0.5)]


def regression(dim, prior_mean, prior_sd, rng):
    """Correlated predictors, a known variance, and a normal prior."""
    X = rng.normal(size=(60, dim)) + rng.normal(size=(60, 1))
    y, names = X.sum(axis=1) + rng.normal(size=60), [f"b{k:02}" for k in range(dim)]
    covariance = np.linalg.inv(X.T @ X + np.eye(dim) / prior_sd**2)
    mean = covariance @ (X.T @ y + prior_mean / prior_sd**2)
    marginal = stats.multivariate_normal(
        prior_mean * X.sum(axis=1), np.eye(60) + prior_sd**2 * X @ X.T
    )

    def loglik(p):
        return -0.5 * np.sum((y - X @ [p[x] for x in names]) ** 2) - 30 * np.log(2 * np.pi)

    prior = dict.fromkeys(names, stats.norm(prior_mean, prior_sd))
    truth = mean, np.sqrt(covariance.diagonal()), marginal.logpdf(y)
    return loglik, dict.fromkeys(names, 0.5), {}, prior, truth


def rare_counts(rng):
    """Poisson counts that are often all zero, so that the maximum is on the bound."""
    y = rng.poisson(0.15, 6)
    exact = stats.gamma(1 + y.sum(), scale=1 / 7)
    constant = special.gammaln(y + 1).sum()
    evidence = special.gammaln(1 + y.sum()) - (1 + y.sum()) * np.log(7) - constant

    def loglik(p):
        return special.xlogy(y.sum(), p["rate"]) - 6 * p["rate"] - constant

    truth = [exact.mean()], [exact.std()], evidence
    return loglik, {"rate": 1.0}, {"rate": "log"}, {"rate": stats.expon()}, truth


def shares(rng):
    """A multinomial sample, under a uniform prior on the simplex."""
    y = rng.multinomial(20, [0.5, 0.35, 0.15])
    exact = stats.dirichlet(1 + y)
    evidence = np.log(2) + special.gammaln(1 + y).sum() - special.gammaln(23)

    def loglik(p):
        return special.xlogy(y, [p[x] for x in "abc"]).sum()

    truth = exact.mean(), np.sqrt(exact.var()), evidence
    start = {"a": 0.4, "b": 0.3, "c": 0.3}
    return loglik, start, {("a", "b", "c"): "simplex"}, lambda p: np.log(2), truth


CLOSED_FORMS = {
    "regression-2": partial(regression, 2, 0.0, 2.0),
    "regression-10": partial(regression, 10, 0.0, 2.0),
    "far-prior": partial(regression, 2, -1.0, 0.1),
    "rare-counts": rare_counts,
    "shares": shares,
}


def scores(post, means, sds, evidence):
    mean, mean_se, sd, sd_se = (
        np.array([*x.values()]) for x in (post.mean, post.mean_se, post.sd, post.sd_se)
    )
    return {
        "mean": (mean - means) / mean_se,
        "sd": (sd - sds) / sd_se,
        "evidence": (post.log_evidence - evidence) / post.log_evidence_se,
        "cost": post.simulations / post.ess,
        "doubted": any(x.kind == "importance_weights" for x in post.doubts),
    }


def score_cells(found):
    """The mean and the root mean square, which should be 0 and 1."""
    each = (found[x] for x in ("mean", "sd", "evidence"))
    return [f"{z.mean():+.2f}, {np.sqrt(np.mean(z**2)):.2f}" for z in each]


def one_closed_form(build, rng):
    loglik, start, transform, prior, truth = build(rng)
    first = next(iter(start))  # A rough fit will do, so it has one interval.
    fit = sbi.infer(
        noisy(loglik),
        start,
        transform=transform,
        intervals=first,
        method="profile",
        rng=rng,
        workers=1,
    )
    return scores(pm.posterior(noisy(loglik), fit, prior=prior, rng=rng, workers=1), *truth)


def closed_forms():
    heading("Cell", "Runs", "Means", "Sds", "Evidence", "Simulations a draw", "Unreliable")
    for cell, build in chosen(CLOSED_FORMS):
        found = repeats(cell, 20, partial(one_closed_form, build))
        cost = found["cost"]
        row(cell, len(cost), *score_cells(found), np.median(cost), found["doubted"].sum())


CONSETT = {"beta": stats.lognorm(1, scale=5), "eta": stats.uniform(), "rho": stats.uniform()}
CONSETT_START = {"beta": 15.0, "eta": 0.15, "rho": 0.3}


def consett_grid(rng):
    """The midpoint rule in log eta, log(beta eta) and log(rho eta), which straighten the ridge."""
    axes = [(np.log(0.03), 0.0, 28), (np.log(1.6), np.log(3.2), 18), (-4.1, -2.3, 14)]
    points = [low + (high - low) * (np.arange(n) + 0.5) / n for low, high, n in axes]
    eta, u, v = (np.exp(x).ravel() for x in np.meshgrid(*points, indexing="ij"))
    grid = {"beta": u / eta, "eta": eta, "rho": np.minimum(v / eta, 1 - 1e-9)}
    f = pm.loglik_simulator(pm.consett(), 1000)
    loglik = sbi.simulate_loglik(f, grid, rng=rng, workers=1).loglik
    logs = sum(CONSETT[x].logpdf(y) + np.log(y) for x, y in grid.items()) + loglik
    logs[v > eta] = -np.inf
    cell = sum(np.log((high - low) / n) for low, high, n in axes)
    weights, values = special.softmax(logs), np.array([*grid.values()])
    means, cube = values @ weights, weights.reshape([n for *_, n in axes])
    return {
        "means": means,
        "sds": np.sqrt((values - means[:, None]) ** 2 @ weights),
        "evidence": special.logsumexp(logs) + cell,
        "on faces": cube[0].sum() + cube[:, [0, -1]].sum() + cube[..., [0, -1]].sum(),
    }


def one_consett(truth, rng):
    f = pm.loglik_simulator(pm.consett())
    fit = sbi.infer(f, CONSETT_START, rng=rng, workers=1)
    post = pm.posterior(f, fit, prior=CONSETT, rng=rng, workers=1)
    whole = (fit.budget + post.simulations) / post.ess
    return scores(post, *truth) | {"with the fit": whole, "particles": post._particles}


def consett_chains(rng):
    start = {"beta": 4.0, "eta": 0.55, "rho": 0.06}  # On the ridge, which favours the chains.
    chains = pm.pmcmc(pm.consett(), start, prior=CONSETT, rng=rng, workers=1)
    return {"least": min(chains.ess.values()), "most": max(chains.ess.values())}


def consett():
    grids = repeats("grid", 2, consett_grid, count=2)
    heading("Grid", "Mean of 2", "Its error")
    for name, x in grids.items():
        row(name, *(str(np.round(y, 4)) for y in (x.mean(axis=0), stats.sem(x))))
    truth = [grids[x].mean(axis=0) for x in ("means", "sds", "evidence")]
    found = repeats("posterior", 4, partial(one_consett, truth))
    heading("Runs", "Means", "Sds", "Evidence", "Filters a draw, with the fit", "Particles")
    costs = np.round(found["with the fit"], 1)
    row(len(costs), *score_cells(found), costs, found["particles"])
    heading("pmcmc's 8,000 filters", "Filters a draw")
    for name, sizes in repeats("pmcmc", 2, consett_chains, count=2).items():
        row(f"The {name} effective parameter", np.round(8000 / sizes, 1))


def decaying_outbreak(weeks=14):
    """Transmission falls at an unknown rate, and wanders about that trend."""

    def rprocess(I, wander, R0, decay, t, rng):
        wander = 0.7 * wander + 0.05 * rng.normal()
        R = R0 * np.exp(wander - decay * t)
        return {"I": rng.poisson(np.minimum(R * I + 1, 1e7)), "wander": wander, "R": R}

    return pm.Model(
        {"y": np.zeros(weeks)},
        states=["I", "wander", "R"],
        params={"R0": 2.0, "decay": 0.06},
        transforms={"R0": "log"},
        rinit=lambda R0: {"I": 20.0, "wander": 0.0, "R": R0},
        rprocess=rprocess,
        dmeasure=lambda y, I: pm.negative_binomial_logpmf(y, 15, mean=0.5 * I + 0.1),
        rmeasure=lambda I, rng: rng.negative_binomial(15, mean=0.5 * I + 0.1),
        particles=200,
    )


def depleting_outbreak(weeks=12):
    """SIR, in which R falls as the susceptibles run out."""

    def rprocess(S, I, beta, rng):
        infected, recovered = rng.binomial(S, -np.expm1(-beta * I / 5000)), rng.binomial(I, 0.6)
        R = beta / 0.6 * (S - infected) / 5000
        return {"S": S - infected, "I": I + infected - recovered, "R": R}

    return pm.Model(
        {"y": np.zeros(weeks)},
        states=["S", "I", "R"],
        params={"beta": 1.1, "rho": 0.4},
        transforms={"beta": "log", "rho": "logit"},
        rinit=lambda beta: {"S": 4980.0, "I": 20.0, "R": beta / 0.6},
        rprocess=rprocess,
        dmeasure=lambda y, I, rho: pm.negative_binomial_logpmf(y, 20, mean=rho * I + 0.1),
        rmeasure=lambda I, rho, rng: rng.negative_binomial(20, mean=rho * I + 0.1),
        particles=200,
    )


OUTBREAKS = {
    "decaying": (decaying_outbreak, {"R0": 1.5, "decay": 0.03}),
    "depleting": (depleting_outbreak, {"beta": 1.5, "rho": 0.5}),
}


def one_outbreak(blank, start, rng):
    truth = pm.simulate(blank, rng=rng)
    model, R = blank.with_data(truth), truth["R"].to_numpy()
    fit = sbi.infer(pm.loglik_simulator(model), start, rng=rng, workers=1)
    bands = {
        "fit": pm.smooth(model, fit, paths=200, particles=500, rng=rng, workers=1),
        "estimate alone": pm.smooth(
            model, fit.params, paths=200, particles=2000, filters=10, rng=rng
        ),
    }
    ends = {name: x.band("R", 0.9) for name, x in bands.items()}
    return {name: (low <= R) & (high >= R) for name, (low, high) in ends.items()}


def bands():
    heading("Cell", "Runs", "Given", "90% bands for R cover: all times", "The first", "The last")
    for cell, (build, start) in chosen(OUTBREAKS):
        for given, hits in repeats(cell, 100, partial(one_outbreak, build(), start)).items():
            row(cell, len(hits), given, share(hits), share(hits[:, 0]), share(hits[:, -1]))


if __name__ == "__main__":
    main(__doc__, closed_forms, consett, bands)
