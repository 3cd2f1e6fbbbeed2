# %% [markdown]
# # Coupled measles
#
# Measles dies out in a small town between epidemics, and returns with a traveller. In the model of
# a single town, `iota` infectives visit at a constant rate. `pm.coupled_measles` adds visitors from
# the other towns, in proportion to `g`: more come from a town that is large, near, and in the midst
# of an epidemic. [Coupled units](../units.md) explains the filters used here.

# %%
import os
import warnings

import numpy as np

import pomp_models as pm
import sbi_meta as sbi

size = os.environ.get("VIGNETTE_SIZE", "shown")
weeks, particles = {"small": (20, 100), "shown": (104, 1000), "full": (730, 4000)}[size]
warnings.simplefilter("ignore", sbi.doubts.Doubt)  # The summaries show them.

towns = ["London", "Birmingham", "Bristol", "Cardiff", "Hastings", "Consett"]
model = pm.coupled_measles(towns, weeks=weeks)

# %% [markdown]
# ## Why blocks
#
# These are the real reports from 1950. At the default, `g = 0`, the towns are independent, so the
# sum of their own filters is the right answer. The block filter resamples each town on its own,
# and agrees. The bootstrap filter needs one particle to suit all six towns at once, and falls far
# below.

# %%
alone = [pm.measles(town, cases=model.data["cases"][:, k]) for k, town in enumerate(towns)]
print(f"one by one: {sum(pm.pfilter(x, particles=particles, rng=1).loglik for x in alone):.0f}")
for method in ("block", "bootstrap"):
    print(f"{method}: {pm.pfilter(model, method=method, particles=particles, rng=1).loglik:.0f}")

# %% [markdown]
# ## Many parameters at once
#
# The iterated block filter moves the shared `g` and each town's own `iota` together.

# %%
steps = {"g": 0.05, "iota": 0.05}
found = pm.mif(
    model, {"g": 200}, rw_sd=steps, iterations=15, particles=particles, evaluations=3, rng=1
)
print(found)

# %% [markdown]
# Smoothing then shows the infectious in each town, whom nobody counted. Hastings and Consett go
# for months with none.

# %%
past = pm.smooth(model, found, paths=100, filters=10, particles=particles, rng=1)
print(past.doubts[-1])
past.plot("I")

# %% [markdown]
# ## An interval for the coupling
#
# To see whether reports can reveal `g`, we simulate four years with `g = 500`, and estimate it with
# the other parameters known. `sbi.infer(plain, {"g": 200})` would choose its own points and try
# larger blocks, at the cost of several hundred filters. With one parameter, a grid is enough for a
# first look. A pilot run tunes the filter to be less noisy, and `mcap` smooths the results.

# %%
blank = pm.coupled_measles(towns, weeks=min(2 * weeks, 208))
plain = pm.loglik_simulator(blank.with_data(pm.simulate(blank, {"g": 500}, rng=1)), particles // 2)
tuned = plain.with_coupling(plain.coupled({"g": 1000}, rng=1)[0])
design = {"g": np.linspace(1, 55, 28) ** 2}
runs = sbi.simulate_loglik(tuned, design, transform={"g": (np.sqrt, np.square)}, rng=1, workers=1)
interval = sbi.mcap(runs)
print(interval)
interval.plot(truth={"g": 500})

# %% [markdown]
# [The measurements](../measurements/units.md#measles) have the fit to all twenty towns.
