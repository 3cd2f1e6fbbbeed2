# %% [markdown]
# # Intervals and power curves
#
# Sections 5.1 and 5.2 of Park's paper repeat a test on fresh data sets. We do the same, and add
# the Monte Carlo adjusted profile (MCAP), `infer`,
# and where it is known the exact likelihood. Each null is rejected if it lies
# outside the 95% confidence set, so a curve should touch 5% at the truth and rise steeply on either
# side.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

import pomp_models as pm
import sbi_meta as sbi

repeats = {"small": 3, "shown": 100, "full": 1000}[os.environ.get("VIGNETTE_SIZE", "shown")]
warnings.simplefilter("ignore", sbi.doubts.Doubt)


def outside(ends, nulls):
    return (nulls < ends[0]) | (nulls > ends[1])


def study(blank, name, design, nulls, transform=None, exact=None):
    """For each method, which nulls each data set rejects."""
    rejections = {}
    for rng in np.random.default_rng(1).spawn(repeats):
        model = blank.with_data(pm.simulate(blank, rng=rng))
        f = pm.loglik_simulator(model)
        s = sbi.simulate_loglik(f, {name: design}, transform=transform, rng=rng)
        paper = sbi.ci(s, case=f.case)["natural_interval"]
        search = sbi.infer(f, {name: design[0]}, budget=len(design), rng=rng)
        found = {
            "Park's metamodel": outside((paper["lb"], paper["ub"]), nulls) != paper["inverted"],
            "sbi.infer": outside(search.interval(), nulls),
        }
        try:
            found["MCAP"] = outside(sbi.mcap(s).interval(), nulls)
        except ValueError:  # The smooth is not concave at its top: no interval, so no rejection.
            found["MCAP"] = np.zeros(len(nulls), dtype=bool)
        if exact:
            found["exact likelihood"] = exact(model, nulls)
        for method, rejected in found.items():
            rejections.setdefault(method, []).append(rejected)
    return {method: np.mean(rows, axis=0) for method, rows in rejections.items()}


def show(power, nulls, name, truth):
    figure, axes = plt.subplots(figsize=(6, 4.2), layout="constrained")
    for (method, curve), style in zip(power.items(), ("o-", "s--", "^:", "x-."), strict=False):
        (line,) = axes.plot(nulls, curve, style, label=method, markersize=4)
        error = 2 * np.sqrt(curve * (1 - curve) / repeats)
        axes.fill_between(nulls, curve - error, curve + error, color=line.get_color(), alpha=0.12)
        rate = curve[np.abs(nulls - truth).argmin()]
        print(f"{method:>16} rejects the truth in {rate:.0%} of {repeats} data sets")
    axes.axhline(0.05, color="0.6", linewidth=0.8, label="5%")
    axes.axvline(truth, color="black", linewidth=0.8, label="true value")
    axes.set(xlabel=f"null value of {name}", ylabel="share rejected ± 2 s.e.", ylim=(0, 1.02))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)


# %% [markdown]
# ## Gamma-Poisson
#
# The paper uses 401 rates between 0.8 and 1.2. That window is narrow beside the noise, so the
# curvature is poorly known and the test has little power. `infer` spends the same budget over a
# wider window. The counts are negative binomial, which gives the exact likelihood-ratio test.


# %%
def likelihood_ratio_test(model, nulls):
    y = model.data["y"]

    def loglik(rate):
        return len(y) * np.log(rate) - (len(y) + y.sum()) * np.log1p(rate)

    return 2 * (loglik(1 / y.mean()) - loglik(nulls)) > 3.84


nulls, rates = np.linspace(0.8, 1.2, 17), np.linspace(0.8, 1.2, 401)
power = study(pm.gamma_poisson(1000), "rate", rates, nulls, {"rate": "none"}, likelihood_ratio_test)
show(power, nulls, "rate", 1)

# %% [markdown]
# ## Stochastic volatility
#
# With 100 particles the noise is much smaller, and the methods are closer.

# %%
volatility = pm.stochastic_volatility(500)
nulls = expit(np.log(4) + np.linspace(-1.5, 1.5, 13))
show(
    study(volatility, "kappa", expit(np.log(4) + np.linspace(-1, 1, 100)), nulls),
    nulls,
    "kappa",
    0.8,
)

# %%
nulls = np.exp(np.linspace(-0.48, 0.48, 13))
show(study(volatility, "tau", np.exp(np.linspace(-0.4, 0.4, 100)), nulls), nulls, "tau", 1)

# %% [markdown]
# `infer` stays near 5% at the truth in all three studies, and where
# the exact likelihood is known it has nearly as much power. MCAP loses its level under heavy noise.
# With this few data sets, a rate near 5% is known only to about two points. The
# [coverage study](../measurements/intervals.md#coverage) has more.
