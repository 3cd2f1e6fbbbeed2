# %% [markdown]
# # Eligibility sets on a queue and on a market
#
# ## A queue whose parameters cannot be told apart
#
# In an M/M/1 queue the mean time in the system depends on little but the service rate less the
# arrival rate. No estimate of either is to be had from it, but a confidence region is: every pair
# whose outputs cannot be told from the observed ones.

# %%
import os

import numpy as np

import pomp_models as pm
from sbi_meta.eligibility import Box, eligibility_set, stylised_facts, summary_features

size = os.environ.get("VIGNETTE_SIZE", "shown")
pairs, markets = {"small": (200, 16), "shown": (3000, 1536), "full": (100_000, 4096)}[size]

queue = pm.mm1()
observed = queue({"lambda": 0.5, "mu": 1.0}, 100, 0)
candidates = Box({"lambda": (0.01, 2), "mu": (0.01, 2)}).sample(pairs, rng=1)
found = eligibility_set(queue, observed, candidates, size=200, rng=1)
print(found)
found.plot("pairs", truth={"lambda": 0.5, "mu": 1.0})

# %% [markdown]
# The rates are free to slide along the band, but their difference is pinned down. Its true value is
# 0.5.

# %%
print(np.round(found.bounds(lambda p: p["mu"] - p["lambda"]), 3))

# %% [markdown]
# ## A market
#
# Each day of the order-book market gives 360 returns and 360 volumes. We treat 300 days from the
# default configuration as observed. Stylised facts show how another configuration differs, here
# one with 3,000 noise traders in place of 5,000.

# %%
market = pm.market()
days = market({}, 300, 1)
stylised_facts(market({"num_noise": 3000}, 100, 2)[:, :360], days[:, :360]).plot()

# %% [markdown]
# Now we reduce each day to a few statistics, and ask how many noise traders and value traders
# there could be. The truth is 5,000 and 100.

# %%
box = Box(
    {"num_noise": (4000, 6000), "num_value_1": (50, 150)}, integer=["num_noise", "num_value_1"]
)
found = eligibility_set(
    market,
    days,
    box.sample(markets, method="sobol", rng=1),
    size=20,
    features=summary_features(series=2),
    rng=1,
)
print(found)
found.plot("pairs", truth={"num_noise": 5000, "num_value_1": 100})

# %% [markdown]
# Here too the set is a band: fewer traders of one kind can be made up for by more of the other.
