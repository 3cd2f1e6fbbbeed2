# %% [markdown]
# # Your own model, from equations to an interval
#
# Do falls in the oil price raise its volatility more than rises do? The built-in volatility model
# cannot say, so we add a term for yesterday's return:
#
#     s[i] = kappa s[i-1] + tau sqrt(1 - kappa^2) N(0, 1) - leverage tanh(r[i-1] / 2)
#     r[i] = exp(mu + s[i]) t5
#
# A positive `leverage` means that they do. Yesterday's return is known, so it is a covariate: a
# step sees the covariates at its start.

# %%
import os
from math import exp, sqrt, tanh

import numpy as np

import pomp_models as pm
import sbi_meta as sbi

returns = pm.oil_returns()
particles = {"small": 30, "shown": 200, "full": 1000}[os.environ.get("VIGNETTE_SIZE", "shown")]


def rinit(tau, rng):
    return {"s": rng.normal(0, tau)}


def rprocess(s, yesterday, kappa, tau, leverage, rng):
    mean = kappa * s - leverage * tanh(yesterday / 2)
    return {"s": rng.normal(mean, tau * sqrt(1 - kappa**2))}


def dmeasure(r, s, mu):
    return pm.t_logpdf(r, 5, scale=exp(mu + s))


model = pm.Model(
    {"r": returns},
    covariates=pm.Covariates(np.arange(len(returns) + 1), {"yesterday": np.r_[0, returns]}),
    states=["s"],
    params={"kappa": 0.99, "tau": 0.35, "mu": 0.4, "leverage": 0.0},
    transforms={"kappa": "logit", "tau": "log"},
    rinit=rinit,
    rprocess=rprocess,
    dmeasure=dmeasure,
    particles=particles,
)

# %% [markdown]
# ## Check the filter
#
# The effective sample size should rarely collapse, and the filtered state should make sense: the
# log volatility climbs during the price fall that began in late 2014, from about day 1,200.

# %%
pm.pfilter(model, rng=1, ess=True, filter_mean=True).plot()

# %% [markdown]
# ## Estimate
#
# We estimate the new parameter with the three others, so that its interval allows for them.

# %%
start = {"kappa": 0.99, "tau": 0.35, "mu": 0.4, "leverage": 0.0}
fit = sbi.infer(
    pm.loglik_simulator(model), start, scale={"leverage": 0.02}, intervals="leverage", rng=1
)
print(fit)
fit.plot()

# %%
print("No leverage has a p-value under 1e-5:", fit.test({"leverage": 0}).pvalue[0] < 1e-5)

# %% [markdown]
# So they do: a large fall raises the next day's volatility by about 6%, and a large rise lowers it
# by as much. `test` first followed the profile towards zero, until the p-value was too small to
# matter, so we give it as a bound.
