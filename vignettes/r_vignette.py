# %% [markdown]
# # The R vignette, example by example
#
# R's `sbim` comes with a vignette. The package ships the simulations that R drew for it, and what R
# made of them. We first repeat each analysis on those, to compare digits, and then simulate afresh.

# %%
import json
import os

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln

import pomp_models as pm
import sbi_meta as sbi

recorded = json.loads(pm.data_path("r_vignette/cases.json").read_text())


def repeat(index):
    """Make R's call with R's arguments. Return our result and R's."""
    case = recorded[index]
    s = sbi.read(pm.data_path(f"r_vignette/{case['input']}"))
    return getattr(sbi, case["call"])(s, **case["arguments"]), case["result"]


def beside(ours, theirs, table, *columns, rows=5):
    pairs = {(x, who): r[table][x] for x in columns for who, r in (("ours", ours), ("R", theirs))}
    print(pd.DataFrame(pairs).head(rows).to_string(float_format="{:.9g}".format))


# %% [markdown]
# ## Gamma-Poisson
#
# A thousand Poisson counts have gamma-distributed means, whose rate is 1. One draw of the means at
# each of 401 rates gives 401 very noisy log-likelihoods. The MESLE (maximum expected simulated
# log-likelihood estimate) is where their mean is greatest, and its
# interval reflects simulation error alone. The lower panel shows how the interval is found: it
# holds the rates at which the fit's slope could be zero.

# %%
beside(*repeat(0), "Hypothesis_Tests", "pvalue")
ours, theirs = repeat(1)
beside(ours, theirs, "confidence_interval", "lb", "ub")
ours.plot()

# %% [markdown]
# A test about the parameter itself must also allow for the counts being random.

# %%
beside(*repeat(2), "Hypothesis_Tests", "pvalue")

# %% [markdown]
# ## Stochastic volatility
#
# Here the pieces come from a particle filter, and are dependent. The true values are kappa = 0.8
# (1.386 on the logit scale) and tau = 1 (0 on the log scale). First each alone:

# %%
for tests, intervals in ((3, 4), (5, 6)):
    print(recorded[tests]["input"])
    beside(*repeat(tests), "Hypothesis_Tests", "pvalue", rows=3)
    beside(*repeat(intervals), "confidence_interval", "lb", "ub")

# %% [markdown]
# Then both together. Telling `simll` the transforms puts natural values on the axes.

# %%
ours, theirs = repeat(7)
difference = np.abs(ours.pvalue - theirs["Hypothesis_Tests"]["pvalue"]).max()
print(f"{len(ours.pvalue)} joint tests; the largest difference from R is {difference:.0e}")
scales = {"kappa": "logit", "tau": "log"}
joint = sbi.simll(ours.simll.ll, ours.simll.params, names=list(scales), transform=scales)
sbi.ci(joint, [0.8, 0.9, 0.95]).plot("region", truth={"kappa": 0.8, "tau": 1})

# %% [markdown]
# ## The moments tests
#
# These ask whether the simulated log-likelihood has a stated mean and variance: as a quadratic
# function, or at one point. R finds these p-values by Monte Carlo, so they agree only to R's error.

# %%
ours, theirs = repeat(8)
print(
    ours.pvalue,
    "R:",
    theirs["Hypothesis_Tests"][0]["pvalue"],
    "+-",
    theirs["pvalue_numerical_error_size"],
)
beside(*repeat(9), "Hypothesis_Tests", "pvalue")

# %% [markdown]
# ## Fresh simulations
#
# The same observations and designs, with our own filter. Now the numbers differ from R's by
# simulation error.

# %%
counts = sbi.read_observations(pm.data_path("r_vignette/gamma_poisson_observations.csv"))["count"]
gamma_poisson = pm.loglik_simulator(pm.gamma_poisson(counts))
s = sbi.simulate_loglik(
    gamma_poisson, {"rate": np.linspace(0.8, 1.2, 401)}, transform={"rate": "none"}, rng=1
)
print(sbi.ci(s, [0.9, 0.95], ci="MESLE"))
print(f"\nThe exact MESLE is {1 / counts.mean():.4f}.")

# %% [markdown]
# At rate 1 the simulated log-likelihood's mean and variance have closed forms, which the moments
# test should reject in 5% of runs.

# %%
mean = np.sum(-np.euler_gamma * counts - 1 - gammaln(counts + 1))
variance = np.sum(np.pi**2 / 6 * counts**2 - 2 * counts + 1)
at_one = sbi.simulate_loglik(gamma_poisson, {"rate": np.ones(50 * 100)}, rng=2)
runs = map(sbi.simll, at_one.loglik.reshape(100, 50))
pvalues = np.concatenate([sbi.ht(run, (mean, variance), "moments").pvalue for run in runs])
print(f"It rejects in {np.sum(pvalues < 0.05)} of 100 runs of 50 simulations.")

# %%
returns = sbi.read_observations(pm.data_path("r_vignette/volatility_observations.csv"))["r"]
volatility = pm.loglik_simulator(pm.stochastic_volatility(returns), particles=100)
kappa, tau = np.meshgrid(
    expit(np.log(4) + np.linspace(-0.5, 0.5, 20)), np.exp(np.linspace(-0.2, 0.2, 20))
)
for design in (
    {"kappa": expit(np.log(4) + np.linspace(-1, 1, 100))},
    {"tau": np.exp(np.linspace(-0.4, 0.4, 100))},
    {"kappa": kappa.ravel(), "tau": tau.ravel()},
):
    found = sbi.ci(sbi.simulate_loglik(volatility, design, rng=1))
    print(found.to_frame().iloc[:, :6].to_string(index=False), "\n")

# %% [markdown]
# ## Adjusting the weights
#
# Over a wide range the log-likelihood is not quadratic, and the cubic check fails. `auto_adjust`
# lowers the weights of far points until it passes. The robust method, which R lacks, fits the
# curve instead.

# %%
wide = sbi.simulate_loglik(volatility, {"tau": np.geomspace(0.3, 3.5, 200)}, rng=1)
print(sbi.ci(wide), "\n")
adjusted = sbi.ci(wide, auto_adjust=True)
print("adjusted:", np.round(adjusted.interval(), 3), f"cubic p = {adjusted.pval_cubic:.2f}")
print("robust:  ", np.round(sbi.ci(wide, method="robust").interval(), 3))
adjusted.plot(truth={"tau": 1})

# %% [markdown]
# ## The next design point
#
# The most useful points lie some way down from the top, where the slope is steep but the quadratic
# still holds. Several may coincide. In a loop, pass each result's `refgap` to the next call.

# %%
proposal = sbi.opt_design(wide, size=4)
print(proposal)
proposal.plot()

# %% [markdown]
# ## In one call
#
# `infer` chooses the range, the simulations and the particles itself. The true values are
# kappa = 0.8 and tau = 1.

# %%
budget = 200 if os.environ.get("VIGNETTE_SIZE") == "small" else None
f = pm.loglik_simulator(pm.stochastic_volatility(returns))
fit = sbi.infer(f, {"kappa": 0.5, "tau": 2}, budget=budget, rng=1)
print(fit)
fit.plot(truth={"kappa": 0.8, "tau": 1})
