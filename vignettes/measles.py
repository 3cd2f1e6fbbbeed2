# %% [markdown]
# # Measles
#
# Sections 5.3 and S7.3 of Park's paper fit the SEIR model of He, Ionides and King to reports that
# were simulated from it. The paper does not list its parameter values or particle count, so we use
# London's published estimates, and by default a shorter series.
# [The measurements](../measurements/papers.md#the-measles-test) repeat his test at full length.

# %%
import itertools
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np

import pomp_models as pm
import sbi_meta as sbi

size = os.environ.get("VIGNETTE_SIZE", "shown")
weeks, particles, side = {"small": (60, 50, 6), "shown": (260, 300, 10), "full": (730, 2000, 20)}[
    size
]
warnings.simplefilter("ignore", sbi.doubts.Doubt)  # The summaries show them.

blank = pm.measles("London", cases=weeks)
reports = pm.simulate(blank, rng=1)
f, truth = pm.loglik_simulator(blank.with_data(reports), particles), blank.params
_, axes = plt.subplots(figsize=(6, 2.6), layout="constrained")
axes.plot(reports["time"], reports["cases"], "k", linewidth=0.8)
axes.set(xlabel="year", ylabel="simulated weekly reports")

# %% [markdown]
# ## The basic reproduction number
#
# The paper's design is 100 points within 10% of the true `R0`, here 56.8.

# %%
design = {"R0": truth["R0"] * np.exp(np.linspace(-0.1, 0.1, 100))}
found = sbi.ci(sbi.simulate_loglik(f, design, rng=1), [0.9, 0.95])
print(found)

# %% [markdown]
# On a short series the interval nearly fills that range. A wider one is safer, and the robust
# method allows for a log-likelihood that is not quadratic there.

# %%
design = {"R0": truth["R0"] * np.exp(np.linspace(-0.4, 0.4, 100))}
found = sbi.ci(sbi.simulate_loglik(f, design, rng=1), method="robust")
print(found)
found.plot(truth={"R0": truth["R0"]})

# %% [markdown]
# ## Pairs of parameters
#
# `alpha` is the mixing exponent, and `sigma` and `gamma` are the rates of leaving the exposed and
# infectious classes. Each pair is simulated on a grid, and the paper's method gives its joint
# confidence region. Outside the grid a region rests on the quadratic's form alone.

# %%
half_widths = {"R0": 0.2, "alpha": 0.03, "sigma": 0.3, "gamma": 0.3}
pairs = list(itertools.combinations(half_widths, 2))[: 1 if size == "small" else None]
figure, panels = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
simulations = {}
for pair, axes in zip(pairs, panels.flat, strict=False):
    grid = np.meshgrid(
        *(truth[x] * np.exp(half_widths[x] * np.linspace(-1, 1, side)) for x in pair)
    )
    design = {x: values.ravel() for x, values in zip(pair, grid, strict=True)}
    simulations[pair] = sbi.simulate_loglik(f, design, rng=1)
    true_pair = {x: truth[x] for x in pair}
    test = sbi.ht(simulations[pair], true_pair, scale="natural")
    print(f"{' and '.join(pair)}: p = {test.pvalue[0]:.2f} at the truth")
    test.plot("region", level=[0.8, 0.95], truth=true_pair, ax=axes)
    axes.get_legend().remove()
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)

# %% [markdown]
# Four regions are closed. The other two are endless bands: these simulations do not separate `R0`
# from `alpha`, or `sigma` from `gamma`, as the paper also finds.
#
# The robust method assumes less, so it needs points all round its region. These grids are too
# narrow for it, and it says so:

# %%
with warnings.catch_warnings(record=True, action="always") as caught:
    sbi.ci(simulations["R0", "alpha"], method="robust").region("R0", "alpha")
print(*(warning.message for warning in caught[-1:]))

# %% [markdown]
# ## A real town
#
# These are Sheffield's real reports of 1950 to 1954. Their filter is among the steadier ones,
# though on all 14 years its log-likelihood has about ten times the
# variance. Only `R0` varies, and the other parameters stay at their published estimates, so the
# interval is narrower than one that let them vary. The published `R0`, from all years, is 33.1.

# %%
cases = pm.measles("Sheffield").data["cases"][: min(weeks, 260)]
effort = {"particles": 100, "budget": 60} if size == "small" else {}  # Else infer chooses.
real = pm.loglik_simulator(pm.measles("Sheffield", cases=cases), effort.get("particles"))
fit = sbi.infer(real, {"R0": 30}, scale={"R0": 0.2}, budget=effort.get("budget"), rng=1)
print(fit)
fit.plot()
