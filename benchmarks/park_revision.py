"""The further results in the revised version of Park's paper, beside ours.

    python benchmarks/park_revision.py [coverage] [mcmc] [design] [--fraction 0.1]

His figures get the standard error that his number of repeats implies. z is the difference in
standard errors of the two together.
"""

import argparse
import warnings

import numpy as np
from park_figures import replicate
from scipy import stats
from scipy.special import expit
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi

LEVELS = np.array([0.8, 0.9, 0.95])
COVERAGE = {  # His repeats, and his percentages for the metamodel and for MCAP
    ("rate", None): (10_000, (77.6, 87.8, 93.2), (45.3, 54.9, 63.0)),
    ("kappa", 10): (1000, (79.3, 90.4, 95.4), (63.1, 76.2, 84.8)),
    ("kappa", 100): (1000, (79.2, 89.3, 94.7), (76.7, 88.2, 94.3)),
    ("tau", 10): (1000, (76.6, 86.5, 92.4), (60.5, 75.5, 83.5)),
    ("tau", 100): (1000, (77.3, 90.1, 94.9), (76.8, 88.5, 94.6)),
}
LINE = np.linspace(-1, 1, 100)
DESIGNS = {  # With the truth, on the estimation scale
    "rate": (np.linspace(0.8, 1.2, 401), 1.0),
    "kappa": (expit(np.log(4) + LINE), np.log(4)),
    "tau": (np.exp(0.4 * LINE), 0.0),
}
EFFECTIVE_SIZES = {  # By simulations: MCMC's and the metamodel's, each from 1,000 repeats
    100: (0.17, 0.54),
    1000: (0.21, 18),
    3000: (0.25, 58),
    10_000: (0.30, 190),
    30_000: (0.36, 600),
    100_000: (0.40, 1800),
}


def mcap_covers(s, truth):
    """At each level. A smooth that is not concave at its top gives no interval, which misses."""
    try:
        found = sbi.mcap(s)
    except ValueError:
        return np.zeros(len(LEVELS), bool)
    drops = found.delta * stats.chi2.ppf(LEVELS, 1) / stats.chi2.ppf(0.95, 1)
    insides = (found.grid[found.smoothed >= found.smoothed.max() - x] for x in drops)
    return np.array([x.min() <= truth <= x.max() for x in insides])


def beside(flags, his=None, his_repeats=None):
    share = 100 * np.mean(flags)
    ours = f"{share:.1f} ± {(error := np.sqrt(share * (100 - share) / len(flags))):.1f}"
    if his is None:
        return ours
    z = (share - his) / np.hypot(error, np.sqrt(his * (100 - his) / his_repeats))
    return f"{ours} ({his}; z = {z:.1f})"


def coverage(fraction):
    heading("Problem", "Repeats", "Method", *(f"{x:.0%}" for x in LEVELS))
    for (name, particles), (his_repeats, *his) in COVERAGE.items():
        (design, truth), repeats = DESIGNS[name], round(fraction * his_repeats)
        blank = pm.stochastic_volatility(500) if particles else pm.gamma_poisson(1000)
        options = {"particles": particles} if particles else {"transform": {"rate": "none"}}
        case, covers = "stationary" if particles else "iid", []
        for _, s in replicate(blank, {name: design}, repeats, **options):
            tests = (sbi.ht(s, truth, case=case, method=x) for x in ("quadratic", "robust"))
            quadratic, robust = (test.pvalue > 1 - LEVELS for test in tests)
            covers.append([quadratic, mcap_covers(s, truth), robust])
        title = f"`{name}`, {particles} particles" if particles else "Gamma-Poisson"
        for method, flags, theirs in zip(
            ("Metamodel", "MCAP", "Robust"),
            np.transpose(covers, (1, 2, 0)),
            [*his, [None] * 3],
            strict=True,
        ):
            cells = (beside(*x, his_repeats) for x in zip(flags, theirs, strict=True))
            row(title, repeats, method, *cells)


def effective_size(estimates, variance, his):
    """The posterior variance over the estimates', with an error that allows for their tails."""
    size = variance / np.var(estimates, ddof=1)
    relative = np.sqrt((stats.kurtosis(estimates) + 2) / np.array([len(estimates), 1000]))
    z = np.log(size / his) / np.hypot(*relative)
    return f"{size:.3g} ± {size * relative[0]:.2g} ({his}; z = {z:.1f})"


def mcmc(fraction):
    """The repeats fall as the simulations rise, so that each row costs about the same."""
    blank = pm.normal_normal(200)
    f = pm.loglik_simulator(blank.with_data(pm.simulate(blank, rng=1)))
    options = {"prior": lambda _: 0.0, "proposal_sd": {"theta": 3}, "adapt": False, "chains": 1}
    options |= {"warmup": 100, "progress": False, "workers": 1}
    heading("Simulations", "Repeats", "MCMC", "Metamodel")
    for simulations, his in EFFECTIVE_SIZES.items():
        repeats, estimates = int(np.clip(fraction * 1e7 / simulations, 10, 1000 * fraction)), []
        for rng in np.random.default_rng(simulations).spawn(repeats):
            chain = pm.pmcmc(f, {"theta": 0}, draws=simulations, rng=rng, **options)
            design = {"theta": np.linspace(-10, 10, simulations)}
            s = sbi.simulate_loglik(f, design, rng=rng, progress=False, workers=1)
            fit = sbi.ci(s, ci="MESLE")
            estimates.append([chain.samples["theta"].mean(), fit.estimate["theta"]])
        both = zip(np.transpose(estimates), his, strict=True)
        row(simulations, repeats, *(effective_size(x, 901 / 200, theirs) for x, theirs in both))


def proposals(mean, points, rounds, rng, **options):
    """Simulate with noise of sd 5, each time where `opt_design` says, from the last call's gap."""
    totals = mean(points) + rng.normal(0, 5, len(points))
    for _ in range(rounds):
        found = sbi.opt_design(sbi.simll(totals, points), **options)
        points, options = np.vstack([points, found.points]), options | {"refgap": found.refgap}
        totals = np.r_[totals, mean(found.points) + rng.normal(0, 5)]
    return points[-rounds:]


def example_s7(rng):
    def mean(points):
        x = points[:, 0]
        return -((x - 0.2) ** 2) + np.minimum(4, 0.2 * x**3) - 0.1 * (x + 1) ** 4

    return np.abs(proposals(mean, np.linspace(-5, 5, 21)[:, None], 200, rng)[-20:])


def example_s8(rng):
    centre, axes = rng.normal(0, 0.5, 6), stats.ortho_group.rvs(6, random_state=rng)
    root = axes * np.sqrt(rng.uniform(size=6))

    def mean(points):
        return -np.sum(((points - centre) @ root) ** 2 + 0.1 * points**4, axis=1)

    start = rng.uniform(-5, 5, (100, 6))
    return np.abs(proposals(mean, start, 100, rng, refgap=20, auto_adjust=False))


def design(fraction):
    runs = max(round(100 * fraction), 1)
    s7, s8 = (
        np.array([f(rng) for rng in np.random.default_rng(100).spawn(runs)])
        for f in (example_s7, example_s8)
    )
    heading("Figure", "Ours")
    settled = np.sum(((s7 > 1.5) & (s7 < 4)).all(axis=(1, 2)))
    row("S7: runs whose last 20 proposals all lie 1.5 to 4 from zero", f"{settled} of {runs}")
    row("Their least and greatest distance", f"{s7.min():.1f}, {s7.max():.1f}")
    row("S8: coordinates within 3 of zero, %", 100 * np.mean(s8 < 3))
    row("Proposals with all six within 3, %", 100 * np.mean(s8.max(axis=2) < 3))


if __name__ == "__main__":
    studies = {f.__name__: f for f in (coverage, mcmc, design)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"by default all: {', '.join(studies)}")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the full repeats")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    for name in args.studies or studies:
        studies[name](args.fraction)
