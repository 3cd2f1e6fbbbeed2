# %% [markdown]
# # Measles
#
# Sections 5.3 and S7.3 of Park's paper fit the SEIR model of He, Ionides and King to reports that
# were simulated from it. The paper does not list its parameter values or particle count, so we use
# London's published estimates, and by default a shorter series.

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
found.plot()

# %% [markdown]
# ## Pairs of parameters
#
# `alpha` is the mixing exponent, and `sigma` and `gamma` are the rates of leaving the exposed and
# infectious classes. A cross marks the estimate and a dot the truth. A region that fills the plot
# means that these simulations do not separate the two parameters; the paper finds that for `R0`
# with `alpha`, and for `sigma` with `gamma`. Each plot reaches past the simulated grid, and there
# the regions are extrapolated.

# %%
half_widths = {"R0": 0.2, "alpha": 0.03, "sigma": 0.3, "gamma": 0.3}
pairs = list(itertools.combinations(half_widths, 2))
for pair in pairs[:1] if size == "small" else pairs:
    grid = np.meshgrid(
        *(truth[x] * np.exp(half_widths[x] * np.linspace(-1, 1, side)) for x in pair)
    )
    s = sbi.simulate_loglik(
        f, {x: values.ravel() for x, values in zip(pair, grid, strict=True)}, rng=1
    )
    true_point = np.log([truth[x] for x in pair])
    test = sbi.ht(s, true_point, method="robust")
    print(f"{pair}: p = {test.pvalue[0]:.2f} at the truth; doubts: {[d.kind for d in test.doubts]}")
    test.plot("region", level=[0.8, 0.95]).axes[0].plot(*true_point, "ko")

# %% [markdown]
# ## A real town
#
# These are Sheffield's real reports of 1950 to 1954. Their filter is among the steadier ones, so
# the fit takes a few minutes; on all 14 years its log-likelihood has about ten times the
# variance. Only `R0` varies, and the other parameters stay at their published estimates, so the
# interval is narrower than one that let them vary. The published `R0`, from all years, is 33.1.

# %%
cases = pm.measles("Sheffield").data["cases"][: min(weeks, 260)]
effort = {"particles": 100, "budget": 60} if size == "small" else {}  # Else infer chooses.
real = pm.loglik_simulator(pm.measles("Sheffield", cases=cases), effort.get("particles"))
fit = sbi.infer(real, {"R0": 30}, scale={"R0": 0.2}, budget=effort.get("budget"), rng=1)
print(fit)
fit.plot()
