"""The particle filter beside pypomp and particles, on one core, with compilation left out.

Install the peers first: pip install pypomp==1.1.0 joblib && pip install --no-deps particles==0.4
"""

import re
import tracemalloc
from pathlib import Path

import numpy as np
from timing import hardware, heading, ratio, row, take_turns, use_one_core

import pomp_models as pm
import sbi_meta as sbi

ROOT = Path(__file__).parents[1]
RETURNS = np.loadtxt(pm.data_path("r_vignette/volatility_observations.csv"), skiprows=1)
EXAMPLE_1 = np.loadtxt(ROOT / "tests/reference/pomp/linear_gaussian.csv", delimiter=",", skiprows=1)


def ours(model, particles, runs):
    f, (name, value) = pm.loglik_simulator(model, particles), next(iter(model.params.items()))
    design = {name: np.full(runs, value)}
    return lambda: sbi.simulate_loglik(f, design, rng=1, workers=1, progress=False).loglik


def ricker(y):
    return pm.Model(
        {"y": y},
        states=["N"],
        params={"r": 44.7, "sigma": 0.3, "phi": 10.0},
        rinit=lambda: 7.0,
        rprocess=lambda N, r, sigma, rng: r * N * np.exp(-N + rng.normal(0, sigma)),
        dmeasure=lambda y, N, phi: pm.poisson_logpmf(y, phi * N),
        rmeasure=lambda N, phi, rng: rng.poisson(phi * N),
    )


def volatility_from_the_manual():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/models.md").read_text(), re.S)[1], scope)
    return scope["model"]


def against_peers():
    import peers

    counts, london = pm.simulate(ricker(np.zeros(200)), rng=1)["y"].to_numpy(), pm.measles("London")
    volatility = (
        pm.stochastic_volatility(RETURNS),
        peers.pypomp_volatility(RETURNS),
        peers.particles_volatility(RETURNS),
    )
    linear = (
        pm.linear_gaussian(EXAMPLE_1),
        peers.pypomp_linear_gaussian(EXAMPLE_1),
        peers.particles_linear_gaussian(EXAMPLE_1),
    )
    work = [
        ("Volatility, n = 500", 100, 100, 500, *volatility),
        ("Volatility, n = 500", 1000, 10, 500, *volatility),
        ("Linear Gaussian, 10 states, n = 200", 200, 100, 200, *linear),
        (
            "Ricker, n = 200, not built in",
            1000,
            30,
            200,
            ricker(counts),
            peers.pypomp_ricker(counts),
            None,
        ),
        ("Measles, London, 5,110 steps", 1000, 1, 5110, london, peers.pypomp_london(london), None),
        (
            "Cholera, Dacca, 12,000 steps",
            1000,
            3,
            12_000,
            pm.cholera(),
            peers.pypomp_cholera(),
            None,
        ),
    ]
    heading(
        "Model",
        "Particles",
        "ns a particle-step",
        "pypomp / ours",
        "particles / ours",
        "Mean log-likelihood: ours, pypomp",
    )
    for name, size, runs, steps, model, rival, second_rival in work:
        jobs = [ours(model, size, runs), lambda x=rival, j=size, r=runs: peers.run_pypomp(x, j, r)]
        means = ", ".join(f"{job().mean():.1f}" for job in jobs)
        if second_rival:
            jobs.append(lambda x=second_rival, j=size: peers.run_particles(x, j, 1))
        mine, pypomp, *others = take_turns(*jobs, rounds=5 if runs <= 3 else 9)
        each = float(np.median(mine)) / (runs * size * steps) * 1e9
        row(
            name,
            size,
            each,
            ratio(pypomp, mine),
            ratio(others[0] * runs, mine) if others else "",
            means,
        )


def peak_memory(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_itself():
    heading("Volatility filter", "Relative to", "Time", "Peak memory")
    built_in = pm.stochastic_volatility(pm.oil_returns())
    pair = ours(volatility_from_the_manual(), 100, 20), ours(built_in, 100, 20)
    row("As the manual writes it", "the built-in", ratio(*take_turns(*pair, rounds=21)), "")
    for name, repeats, size in (
        ("10 times the particles", 1, 10_000),
        ("10 times the observations", 10, 1000),
        ("Both", 10, 10_000),
    ):
        models = (
            pm.stochastic_volatility(np.tile(RETURNS, repeats)),
            pm.stochastic_volatility(RETURNS),
        )
        pair = [
            lambda m=m, j=j: pm.pfilter(m, particles=j, rng=1)
            for m, j in zip(models, (size, 1000), strict=True)
        ]
        row(
            name,
            "n = 500, 1,000 particles",
            ratio(*take_turns(*pair, rounds=5)),
            peak_memory(pair[0]) / peak_memory(pair[1]),
        )


if __name__ == "__main__":
    print(hardware())
    use_one_core()
    against_peers()
    against_itself()
