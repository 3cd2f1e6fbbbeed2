"""The rejection rates and spreads that Park's paper reports, on its designs."""

import argparse
import warnings

import numpy as np
from coverage_study import percent
from scipy import stats
from scipy.special import expit
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi


def replicate(blank, design, repeats, transform=None, fresh=True, particles=None):
    """Simulations on fresh data sets, or on one."""
    model = None
    for rng in np.random.default_rng(1).spawn(repeats):
        if fresh or model is None:
            model = blank.with_data(pm.simulate(blank, rng=rng))
        f = pm.loglik_simulator(model, particles)
        yield model, sbi.simulate_loglik(f, design, transform=transform, rng=rng, progress=False)


def predicted_rejection(y, rates):
    """Of the true MESLE, from the exact mean and variance of sum(y log X - X), X ~ Exp(rate)."""
    mean = -y.sum() * np.log(rates) - len(y) / rates
    variance = y @ y * np.pi**2 / 6 - 2 * y.sum() / rates + len(y) / rates**2
    slope = [2 / y.mean(), 1, 0] @ np.linalg.pinv(np.vander(rates, 3))
    limit = stats.t.isf(0.025, len(rates) - 3) * np.sqrt(slope @ slope * variance.mean())
    law = stats.norm(slope @ mean, np.sqrt(slope**2 @ variance))
    return law.cdf(-limit) + law.sf(limit)


def gamma_poisson(repeats):
    rates = np.linspace(0.8, 1.2, 401)
    arguments = pm.gamma_poisson(1000), {"rate": rates}, repeats, {"rate": "none"}
    tests = (
        sbi.ht(s, 1 / m.data["y"].mean(), "MESLE") for m, s in replicate(*arguments, fresh=False)
    )
    pvalues, estimates = np.transpose([(t.pvalue[0], t.estimate["rate"]) for t in tests])
    row("Gamma-Poisson: the true MESLE is rejected, %", "about 5", percent(pvalues < 0.05), repeats)
    model, _ = next(replicate(*arguments))
    row("The same, in closed form, %", "", 100 * predicted_rejection(model.data["y"], rates), "")
    others = np.random.default_rng(2).geometric(0.5, (1000, 1000)) - 1
    low, high = np.quantile([100 * predicted_rejection(y, rates) for y in others], [0.1, 0.9])
    row("Its first and last deciles over data sets, %", "", f"{low:.1f} and {high:.1f}", 1000)
    row(
        "Interquartile range of the estimated MESLE",
        "about 0.05",
        float(stats.iqr(estimates)),
        repeats,
    )
    tests = ((sbi.ht(s, 1, case="iid"), sbi.ht(s, 1)) for _, s in replicate(*arguments))
    iid, blocked, K1 = np.transpose([(a.pvalue[0], b.pvalue[0], a.K1) for a, b in tests])
    row("The true rate is rejected, %", "6.8 ± 0.3", percent(iid < 0.05), repeats)
    row("The same, with K1 from blocks, %", "", percent(blocked < 0.05), repeats)
    row("Mean estimate of K1", 2, f"{K1.mean():.3f} ± {stats.sem(K1):.3f}", repeats)


def rejection(title, reported, blank, design, truth, repeats, **options):
    pvalues = [sbi.ht(s, truth).pvalue[0] for _, s in replicate(blank, design, repeats, **options)]
    row(f"{title} is rejected, %", reported, percent(np.less(pvalues, 0.05)), repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--fraction", type=float, default=1.0, help="of the paper's numbers of repeats"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    thousand = round(1000 * args.fraction)
    heading("Figure", "Paper", "Ours", "Repeats")
    gamma_poisson(10 * thousand)
    volatility, line, logit = pm.stochastic_volatility(500), np.linspace(-1, 1, 100), np.log(4)
    rejection(
        "Volatility: the true kappa",
        "5.3 ± 0.7",
        volatility,
        {"kappa": expit(logit + line)},
        logit,
        thousand,
    )
    rejection("The true tau", "5.1 ± 0.7", volatility, {"tau": np.exp(0.4 * line)}, 0, thousand)
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, 20)] * 2))
    rejection(
        "The true pair",
        "7.3 ± 0.8",
        volatility,
        {"kappa": expit(logit + x / 2), "tau": np.exp(y / 5)},
        [logit, 0],
        thousand,
    )
