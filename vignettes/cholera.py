# %% [markdown]
# # Cholera in Dacca
#
# King, Ionides, Pascual and Bouma (2008) explain fifty years of monthly deaths by a stochastic SIRS
# model with 23 parameters. We write it out, search from ranges alone, and ask whether transmission
# fell over those years. The model is also built in, as `pm.cholera()`.

# %%
import os
import warnings
from math import exp, log, sqrt

import numpy as np
import pandas as pd

import pomp_models as pm
import sbi_meta as sbi

months, budget = (24, 2000) if os.environ.get("VIGNETTE_SIZE") == "small" else (600, None)
warnings.simplefilter("ignore", sbi.doubts.Doubt)  # The summary shows them.

deaths = pd.read_csv(pm.data_path("cholera/deaths.csv"))["deaths"][:months]
census = pd.read_csv(pm.data_path("cholera/population.csv"))

# %% [markdown]
# ## The model
#
# Time is in years. The susceptible catch cholera from the ill, at a seasonal rate with a trend and
# white noise, and from a seasonal reservoir. The ill die at rate `m` or recover at rate `gamma`,
# and then pass through three immune stages. `M` counts a month's deaths from cholera. A month in
# which a compartment goes below zero gets the least density, 1e-18, as in the paper.


# %%
def rinit(pop, S_0, I_0, R1_0, R2_0, R3_0):
    return {"S": pop * S_0, "I": pop * I_0, "R1": pop * R1_0, "R2": pop * R2_0, "R3": pop * R3_0}


def rprocess(
    S, I, R1, R2, R3, M, negative, pop, growth, t, dt, rng,
    gamma, eps, m, slope, sigma, b1, b2, b3, b4, b5, b6, w1, w2, w3, w4, w5, w6,
):  # fmt: skip
    season = pm.periodic_bspline_basis(t - 1 / 12, 6)
    beta = exp(slope * (t - 1916.08) + season @ [b1, b2, b3, b4, b5, b6])
    beta += sigma / sqrt(dt) * rng.normal()
    cases = (exp(season @ [w1, w2, w3, w4, w5, w6]) * dt + beta * I * (dt / pop)) * S
    surviving, waning = 1 - 0.02 * dt, 3 * eps * dt
    moved = {
        "S": S * surviving + (growth + 0.02 * pop) * dt - cases + waning * R3,
        "I": I * (surviving - (m + gamma) * dt) + cases,
        "R1": R1 * (surviving - waning) + gamma * dt * I,
        "R2": R2 * (surviving - waning) + waning * R1,
        "R3": R3 * (surviving - waning) + waning * R2,
    }
    counts = {"M": M + m * dt * I, "negative": negative + (min(moved.values()) < 0)}
    return {name: max(size, 0.0) for name, size in moved.items()} | counts


def dmeasure(deaths, M, negative, tau):
    if negative > 0 or not tau * M < np.inf:
        return log(1e-18)
    return np.logaddexp(pm.normal_logpdf(deaths, M, tau * M + 1e-18), log(1e-18))


shares = ("S_0", "I_0", "R1_0", "R2_0", "R3_0")
box = {
    **{"gamma": (10, 40), "eps": (0.2, 30), "m": (0.03, 0.6), "slope": (-0.01, 0)},
    **{"sigma": (1, 5), "tau": (0.1, 0.5)},
    **{f"b{k}": (-4, 4) if k in (1, 3) else (0, 8) for k in range(1, 7)},
    **{f"w{k}": (-10, 0) for k in range(1, 7)},
    **dict.fromkeys(shares, (0, 1)),
}
model = pm.Model(
    {"deaths": deaths},
    times=1891 + np.arange(1, months + 1) / 12,
    t0=1891,
    dt=1 / 240,
    covariates=pm.Covariates(census["year"], {"pop": census["pop"], "growth": census["growth"]}),
    states=["S", "I", "R1", "R2", "R3", "M", "negative"],
    accumulators=["M", "negative"],
    params=list(box),
    transforms={**dict.fromkeys(["gamma", "eps", "m", "sigma", "tau"], "log"), shares: "simplex"},
    rinit=rinit,
    rprocess=rprocess,
    dmeasure=dmeasure,
)

# %% [markdown]
# ## From the box to an interval
#
# Ranges in place of a start ask for a global search. The starts race by iterated filtering, and the
# best go on by Newton's method. Then the profile of `slope` is followed over the other 22
# parameters. [The measurements](../measurements/intervals.md#published-analyses) give the time.

# %%
fit = sbi.infer(pm.loglik_simulator(model), box, intervals="slope", budget=budget, rng=1)
print(fit)
fit.plot("starts")
fit.plot()

# %% [markdown]
# The paper's estimate has a log-likelihood of -3748.1, and a `slope` of -0.00498: transmission
# falls by half a percent a year. Here are the main rates, with ours first and then the paper's.

# %%
published = pm.cholera().params
for name in ("gamma", "eps", "m", "sigma", "tau", "slope"):
    print(f"{name:>6} {fit.params[name]:9.3g} {published[name]:9.3g}")

# %% [markdown]
# ## The whole table
#
# A paper needs an interval for every parameter. We start from the published estimate, and hold the
# five initial shares at their published values, since they bear only on the first months.
# `method="profile"` gives plain likelihood-ratio intervals.
#
# The data hardly fix the reservoir's six coefficients, `w1` to `w6`. Far from the estimate, a
# reservoir that acts in one short season fits almost as well. That ridge sets several ends, among
# them `gamma`'s upper one, and those are the least sure.

# %%
initial = {name: published[name] for name in shares}
start = {name: published[name] for name in box if name not in shares}
table = sbi.infer(
    pm.loglik_simulator(model, fixed=initial), start, method="profile", budget=budget, rng=1
)
table.plot()
print(table)
