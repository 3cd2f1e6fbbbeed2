# %% [markdown]
# # Tutorial: measles in Consett
#
# From a CSV file to intervals, a check of the model, the hidden epidemic, a forecast, a comparison
# and a report. The model is the SIR model of King and Ionides's course *Simulation-based Inference
# for Epidemiological Dynamics*. Each step names the call that it replaces in R's pomp. It runs in
# about a minute.
#
# ## The data
#
# *In pomp: `read_csv`.* The file has a date and a count for each of 42 weeks of 1948. For your own
# data, give its path.

# %%

import numpy as np
import pandas as pd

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
# recoveries. A report is negative binomial, with size `k` and mean `rho * H`. The functions are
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


def dmeasure(reports, H, rho, k):
    return pm.negative_binomial_logpmf(reports, k, mean=rho * H)


def rmeasure(H, rho, k, rng):
    return {"reports": rng.negative_binomial(k, mean=rho * H)}


def sir(data):
    return pm.Model(
        data,
        states=["S", "I", "H"],
        params={"beta": 15, "eta": 0.15, "rho": 0.3, "k": 10},
        transforms={"beta": "log", "eta": "logit", "rho": "logit", "k": "log"},
        rinit=rinit,
        rprocess=rprocess,
        dmeasure=dmeasure,
        rmeasure=rmeasure,
        dt=1 / 7,
        accumulators=["H"],
    )


model = sir(data)

# %% [markdown]
# *In pomp: `logLik(pfilter(m, Np=1000))`.* One particle filter estimates the log-likelihood at our
# first guess.

# %%
print(round(pm.pfilter(model, rng=1).loglik))

# %% [markdown]
# ## Estimates and intervals
#
# *In pomp: many runs of `mif2`; then, for each parameter, `profile_design`, more runs of `mif2`,
# replicated `pfilter`, and `mcap`.* The parameters in `start` are estimated, and `k` keeps its
# default.

# %%
start, R0 = {"beta": 15, "eta": 0.15, "rho": 0.3}, {"R0": lambda p: p["beta"] / 2}
fit = sbi.infer(pm.loglik_simulator(model), start, derived=R0, rng=1)
print(fit)
fit.plot()

# %% [markdown]
# `lb` and `ub` are the ends of each 95% interval, and their errors say how far another seed would
# move them. The data cannot rule out that everyone was susceptible, so `eta`'s interval ends at its
# bound of 1. A filter fails when none of its particles fits a week, as happens far from the
# estimate, and that does no harm. The intervals are wide because the three parameters trade off
# along a ridge:

# %%
fit.profile("eta").plot()

# %% [markdown]
# With no first guess, give ranges instead, such as `{"beta": (1, 80), ...}`.
#
# ## Does the model fit?
#
# *In pomp: `simulate` and `probe`.* The check sets the data beside simulations from the fit.
# `low` and `high` hold 95% of a statistic's simulated values. The p-values allow for the number of
# statistics, so one may lie outside that range and not be flagged. Over half the simulated
# outbreaks die out at once, which is why their median is zero.

# %%
checked = pm.check(model, fit, rng=1)
print(checked)
checked.plot()

# %% [markdown]
# ## The hidden epidemic
#
# *In pomp: `filter_traj` of replicated filters.* These are paths of the states given all the data.
# Each has its own parameters, so the bands include their uncertainty.

# %%
states = pm.smooth(model, fit, rng=1)
states.plot(["S", "I"])

# %% [markdown]
# ## A forecast
#
# *In pomp: `simulate` from `saved_states`, over a sample of parameters.* Go back to the end of
# April, with the outbreak still growing. We fit the first 18 weeks alone, forecast the next ten,
# and add what then happened.

# %%
weeks = pd.DataFrame(data, index=data.dates)
early = sir(weeks[:18])
so_far = sbi.infer(pm.loglik_simulator(early), start, intervals="beta", rng=1)
ahead = pm.forecast(early, so_far, horizon=10, rng=1)
axes = ahead.plot("reports").axes[0]
axes.plot(weeks["reports"][18:28], "x", color="firebrick", label="what happened")
axes.legend(handles=axes.lines[-1:], loc="upper left")

# %% [markdown]
# The bands are wide, since the rise of an outbreak says little about how many are susceptible. When
# another week's count arrives, give `infer` the earlier fit as its `start`.
#
# ## A larger model
#
# *In pomp: another search, then `logLik` and `pchisq`.* We fixed the size `k` at 10. Do the reports
# scatter more than that? Free it, and compare the two fits.

# %%
larger = sbi.infer(pm.loglik_simulator(model), fit.params, derived=R0, rng=1)
print(sbi.compare({"k fixed": fit, "k free": larger}), end="\n\n")
print(sbi.lr_test(fit, larger))

# %% [markdown]
# The two AICs are about equal, and the test finds no clear need for a smaller `k`.
#
# ## The report
#
# `fit.save("consett.npz")` keeps a fit, and [`pm.posterior`](../posterior.md) turns it into a
# posterior. To go on, see [writing a model](../models.md) and
# [the options of `infer`](../infer.md). Last, here are the larger model's table and methods, for a
# paper. `report("latex")` gives them in LaTeX.

# %%
print(larger.report())
