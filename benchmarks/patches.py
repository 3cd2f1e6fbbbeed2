"""SIR epidemics in coupled patches, as a user would write them: with vectors, or with loops."""

import numpy as np

import pomp_models as pm

POPULATION, WEEKS = 10_000, 20


def patches(count, loops=False):
    contact = np.exp(-np.abs(np.subtract.outer(np.arange(count), np.arange(count))))
    contact /= contact.sum(axis=1, keepdims=True)

    def rinit():
        return {"S": np.full(count, POPULATION - 10), "I": np.full(count, 10)}

    def with_vectors(S, I, C, beta, gamma, dt, rng):
        infected = rng.binomial(S, 1 - np.exp(-beta * (contact @ I) / POPULATION * dt))
        recovered = rng.binomial(I, 1 - np.exp(-gamma * dt))
        return {"S": S - infected, "I": I + infected - recovered, "C": C + recovered}

    def with_loops(S, I, C, beta, gamma, dt, rng):
        infected, recovered = np.zeros(count), np.zeros(count)
        for i in range(count):
            contacts = sum(contact[i, j] * I[j] for j in range(count))
            infected[i] = rng.binomial(S[i], 1 - np.exp(-beta * contacts / POPULATION * dt))
            recovered[i] = rng.binomial(I[i], 1 - np.exp(-gamma * dt))
        return {"S": S - infected, "I": I + infected - recovered, "C": C + recovered}

    typical = np.round(3 + 400 * np.exp(-0.5 * ((np.arange(WEEKS) - 7) / 2.5) ** 2))
    return pm.Model(
        {"reports": np.tile(typical[:, None], count)},
        states=dict.fromkeys(["S", "I", "C"], count),
        accumulators=["C"],
        params={"beta": 2.0, "gamma": 1.0, "rho": 0.3},
        dt=1 / 7,
        rinit=rinit,
        rprocess=with_loops if loops else with_vectors,
        dmeasure=lambda reports, C, rho: pm.negative_binomial_logpmf(reports, 2, mean=rho * C + 1),
    )
