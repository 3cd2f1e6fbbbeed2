# %% [markdown]
# # The metamodel against pseudo-marginal MCMC
#
# Section 6 of Park's paper gives both methods the same number of very noisy simulations. There are
# 200 observations with mean theta and standard deviation about 30. One draw of the latent values
# gives a log-likelihood whose own standard deviation is over ten thousand. As in the paper, the
# metamodel's points span ±10, and the chain has steps of sd 3 and drops its first 100.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np

import pomp_models as pm
import sbi_meta as sbi

size = os.environ.get("VIGNETTE_SIZE", "shown")
# For each number of simulations, how often to repeat.
repeats = {
    "small": {1000: 2, 3000: 2},
    "shown": {1000: 30, 100_000: 3},
    "full": {1000: 200, 100_000: 200},
}[size]
warnings.simplefilter("ignore", pm.StuckChainWarning)  # That is the point.

blank = pm.normal_normal(200)
model = blank.with_data(pm.simulate(blank, rng=1))
f, mle = pm.loglik_simulator(model), model.data["y"].mean()
exact_width = 2 * 1.96 * np.sqrt(901 / 200)


def chain(simulations, rng):
    options = {"prior": lambda _: 0.0, "proposal_sd": {"theta": 3}, "adapt": False, "chains": 1}
    run = pm.pmcmc(
        f, {"theta": 0}, draws=simulations, warmup=100, rng=rng, progress=False, **options
    )
    return run.samples["theta"][0]


def metamodel(simulations, rng):
    s = sbi.simulate_loglik(
        f, {"theta": np.linspace(-10, 10, simulations)}, rng=rng, progress=False
    )
    return sbi.ci(s, case="iid")


# %% [markdown]
# The chain stays wherever it last drew a lucky log-likelihood. The metamodel averages over the
# luck.

# %%
_, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.axhspan(mle - exact_width / 2, mle + exact_width / 2, color="0.85", label="exact 95% interval")
axes.plot(chain(1000, 1), "k", label="MCMC")
axes.axhline(0, color="#1b8a5a", label="true value")
axes.set(xlabel="simulation", ylabel="theta", ylim=(-8, 8))
axes.legend(loc="lower left", ncols=3, frameon=False)
metamodel(1000, 1).plot(truth={"theta": 0})

# %%
print(f"{'':>22} error of the estimate   median width (exact: {exact_width:.2f})")
for simulations, count in repeats.items():
    draws = [chain(simulations, seed) for seed in range(count)]
    fits = [metamodel(simulations, seed) for seed in range(count)]
    outcomes = {
        "MCMC": [(x.mean(), np.ptp(np.quantile(x, [0.025, 0.975]))) for x in draws],
        "metamodel": [(fit.estimate["theta"], np.ptp(fit.interval())) for fit in fits],
    }
    for method, rows in outcomes.items():
        estimates, widths = np.transpose(rows)
        error = np.sqrt(np.mean((estimates - mle) ** 2))
        print(
            f"{method:>10}, {simulations:>7,}    {error:>12.2f} "
            f"{np.median(widths):>20.2f}   ({count} runs)"
        )

# %% [markdown]
# The error is the root mean square distance from the exact estimate. A hundred times the work
# cuts the metamodel's error about tenfold, and does little for the chain. This example is built to
# be hard for MCMC, which is exact and works well once the noise is brought down to about 1.
# [The measurements](../measurements/papers.md#against-mcmc) set both beside the paper's figures.
