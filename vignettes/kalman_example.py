# %% [markdown]
# # Filter estimates against the Kalman likelihood
#
# Example 1 of Park's paper is a ten-dimensional autoregression, observed with noise 200 times. Two
# hundred particles are far too few for it, and the Kalman filter shows by how much.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pomp_models as pm
import sbi_meta as sbi

blank = pm.linear_gaussian(200)
model = blank.with_data(pm.simulate(blank, {"theta": 0.02}, rng=1))
grid = np.linspace(-0.08, 0.12, 21)
s = sbi.simulate_loglik(pm.loglik_simulator(model, 200), {"theta": np.repeat(grid, 5)}, rng=1)
exact = np.array([pm.kalman(model, {"theta": theta}).loglik for theta in grid])

# %% [markdown]
# As likelihoods, the estimates are unbiased but useless: one run dwarfs all the others. Their
# logarithms lie far too low, yet scatter evenly about a curve that peaks in about the right place.

# %%
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 6), layout="constrained")
top.plot(s.design["theta"], np.exp(s.loglik - s.loglik.max()), "k+")
top.set_ylabel("likelihood estimate / largest")
bottom.plot(s.design["theta"], s.loglik, "k+", label="particle filter")
bottom.plot(grid, exact, "o", color="0.5", label="exact, by the Kalman filter")
bottom.set(xlabel="theta", ylabel="log-likelihood")
for axes in (top, bottom):
    axes.axvline(0.02, color="#1b8a5a", label="true value")
figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=3)

# %%
found = sbi.ci(s, [0.9, 0.95])
print(found)
fine = np.linspace(-0.08, 0.12, 2001)
curve = np.polynomial.Polynomial.fit(grid, exact, 6)(fine)
inside = fine[curve > curve.max() - 1.92]
print(f"\nExact 95% likelihood-ratio interval: {inside[0]:.4f} to {inside[-1]:.4f}")
found.plot(truth={"theta": 0.02})

# %% [markdown]
# Both intervals hold the true value, 0.02, and have about the same upper end, though every estimate
# of the log-likelihood is over 30 too low. They need not be equal: the metamodel's is for the top
# of the mean simulated log-likelihood, with a variance taken from the scatter of the data.
