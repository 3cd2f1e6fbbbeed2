"""The oil returns' intervals from the exact likelihood, which one state makes computable."""

import numpy as np
from scipy import optimize, special, stats
from timing import heading, row

import pomp_models as pm

RETURNS = pm.oil_returns()
GRID = np.linspace(-5, 5, 300)  # The state, in units of tau.
NATURAL = {"kappa": special.expit, "mu": float, "tau": np.exp}


def loglik(x):
    """The forward algorithm on the grid, at logit(kappa), mu and log(tau)."""
    kappa, mu, tau = (natural(value) for natural, value in zip(NATURAL.values(), x, strict=True))
    moves = special.softmax(-0.5 * (GRID - kappa * GRID[:, None]) ** 2 / (1 - kappa**2), axis=1)
    state, total = special.softmax(-0.5 * GRID**2), 0.0
    for densities in stats.t.pdf(RETURNS[:, None], 5, scale=np.exp(mu + tau * GRID)):
        state = state @ moves * densities
        total += np.log(state.sum())
        state /= state.sum()
    return total


def profile_end(best, k, reach):
    """Where parameter k's profile has fallen by the 95% cutoff, within `reach` of its best."""

    def excess(value):
        others = np.delete(best.x, k)
        least = optimize.minimize(lambda z: -loglik(np.insert(z, k, value)), others, tol=1e-2)
        return least.fun - best.fun - stats.chi2.ppf(0.95, 1) / 2

    return optimize.brentq(excess, best.x[k], best.x[k] + reach, xtol=2e-3)


if __name__ == "__main__":
    best = optimize.minimize(lambda x: -loglik(x), [4.0, 0.0, -1.0], tol=1e-3)
    print(f"The highest log-likelihood is {-best.fun:.2f}.")
    heading("Parameter", "Lower end", "Upper end")
    for k, (name, reach) in enumerate(zip(NATURAL, (1.6, 0.6, 0.8), strict=True)):
        row(name, *(f"{NATURAL[name](profile_end(best, k, x)):.4f}" for x in (-reach, reach)))
