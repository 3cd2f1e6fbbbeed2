# %% [markdown]
# # Tutorial: measles in Consett
#
# From a CSV file to intervals, a check of the model, the hidden epidemic and a forecast. The model
# is the SIR model of King and Ionides's course *Simulation-based Inference for Epidemiological
# Dynamics*. Each step names the call that it replaces in R's pomp. It runs in about a minute.
#
# ## The data
#
# *In pomp: `read_csv`.* The file has a date and a count for each of 42 weeks of 1948. For your own
# data, give its path.

# %%

import numpy as np

import pomp_models as pm
import sbi_meta as sbi

data = sbi.read_observations(pm.data_path("consett.csv"))
print(data["reports"][:16])

# %% [markdown]
# ## The model
#
# *In pomp: `pomp(rinit=, rprocess=euler(...), dmeasure=, rmeasure=)`, with C snippets.*
#
# A share `eta` of 38,000 people is susceptible at first, and one is infectious. Each day some are
# infected, at a rate set by `beta`, and some recover, at a rate of 2 a week. `H` counts the week's
# recoveries. A report is negative binomial, with size 10 and mean `rho * H`. The functions are
# plain Python for one particle. Each takes, by name, the states and parameters that it needs, and
# is compiled for you. Time is in weeks, the step of the dates.

# %%
N = 38_000


def rinit(eta):
    return {"S": round(eta * N), "I": 1}


def rprocess(S, I, H, beta, dt, rng):
    infected = rng.binomial(S, 1 - np.exp(-beta * I / N * dt))
    recovered = rng.binomial(I, 1 - np.exp(-2 * dt))
    return {"S": S - infected, "I": I + infected - recovered, "H": H + recovered}


def dmeasure(reports, H, rho):
    return pm.negative_binomial_logpmf(reports, 10, mean=rho * H)


def rmeasure(H, rho, rng):
    return {"reports": rng.negative_binomial(10, mean=rho * H)}


model = pm.Model(
    data,
    states=["S", "I", "H"],
    params={"beta": 15, "eta": 0.15, "rho": 0.3},
    transforms={"beta": "log", "eta": "logit", "rho": "logit"},
    rinit=rinit,
    rprocess=rprocess,
    dmeasure=dmeasure,
    rmeasure=rmeasure,
    dt=1 / 7,
    accumulators=["H"],
)

# %% [markdown]
# *In pomp: `logLik(pfilter(m, Np=1000))`.* One particle filter estimates the log-likelihood at our
# first guess.

# %%
print(round(pm.pfilter(model, rng=1).loglik))

# %% [markdown]
# ## Estimates and intervals
#
# *In pomp: many runs of `mif2`; then, for each parameter, `profile_design`, more runs of `mif2`,
# replicated `pfilter`, and `mcap`.*

# %%
fit = sbi.infer(
    pm.loglik_simulator(model), model.params, derived={"R0": lambda p: p["beta"] / 2}, rng=1
)
print(fit)
fit.plot()

# %% [markdown]
# `lb` and `ub` are the ends of each 95% interval, and their errors say how far another seed would
# move them. The data cannot rule out that everyone was susceptible, so `eta`'s interval ends at its
# bound of 1. The intervals are wide because the three parameters trade off along a ridge:

# %%
fit.profile("eta").plot()

# %% [markdown]
# With no first guess, give ranges instead, such as `{"beta": (1, 80), ...}`.
#
# ## Does the model fit?
#
# *In pomp: `simulate` and `probe`.* The check sets the data beside simulations from the fit.
# `low` and `high` hold 95% of a statistic's simulated values. The p-values allow for the number of
# statistics, so one may lie outside that range and not be flagged.

# %%
checked = pm.check(model, fit, rng=1)
print(checked)
checked.plot()

# %% [markdown]
# ## The hidden epidemic
#
# *In pomp: `filter_traj` of replicated filters.* These are paths of the states given all the data,
# at the estimate.

# %%
states = pm.smooth(model, fit, rng=1)
states.plot()

# %% [markdown]
# ## A forecast
#
# *In pomp: `simulate` from `saved_states`, over a sample of parameters.* Each path has its own
# parameters, so the bands include their uncertainty.

# %%
ahead = pm.forecast(model, fit, horizon=8, rng=1)
print(
    "The chance of any report in the next eight weeks:", ahead.paths["reports"].any(axis=1).mean()
)
ahead.plot()

# %% [markdown]
# `fit.save("consett.npz")` keeps the fit. To go on, see [writing a model](../models.md),
# [the options of `infer`](../infer.md), and [what to report](../methods.md#what-to-report).
