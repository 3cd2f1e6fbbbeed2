"""The benchmark models in pypomp and in particles, each written in that package's fastest form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import particles
import pypomp
from jax.scipy import special, stats
from particles import distributions, kalman, state_space_models
from pypomp.core.model_mechanics import vectorized
from pypomp.models.measles.uk_measles import UKMeasles
from pypomp.random import fast_binomial


def _pomp(data, theta, states, rinit, rproc, dmeas):
    frame = pd.DataFrame(data)
    frame.index = np.arange(1.0, len(frame) + 1)
    return pypomp.Pomp(
        frame, pypomp.PompParameters(theta), states, 0.0, rinit, rproc, dmeas=dmeas, nstep=1
    )


def pypomp_volatility(y):
    def rinit(theta_, key, covars, t0):
        return {"s": theta_["tau"] * jax.random.normal(key)}

    @vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        noise = jax.random.normal(key, X_["s"].shape)
        kappa = theta_["kappa"]
        return {"s": kappa * X_["s"] + theta_["tau"] * jnp.sqrt(1 - kappa**2) * noise}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.t.logpdf(Y_["r"], 5, scale=jnp.exp(theta_["mu"] + X_["s"]))

    return _pomp({"r": y}, {"kappa": 0.8, "tau": 1.0, "mu": 0.0}, ["s"], rinit, rproc, dmeas)


def pypomp_linear_gaussian(y):
    dim = y.shape[1]
    states, observed = ([f"{letter}{k}" for k in range(dim)] for letter in "xy")

    def rinit(theta_, key, covars, t0):
        return dict.fromkeys(states, 0.0)

    @vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        x = jnp.stack([X_[name] for name in states])
        transition = jnp.where(jnp.eye(dim) == 1, -0.3, theta_["theta"])
        mean = transition @ x  # Faster in JAX than using the matrix's structure.
        return dict(zip(states, mean + jax.random.normal(key, x.shape), strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        return sum(stats.norm.logpdf(Y_[b], X_[a]) for a, b in zip(states, observed, strict=True))

    data = dict(zip(observed, y.T, strict=True))
    return _pomp(data, {"theta": 0.02}, states, rinit, rproc, dmeas)


def pypomp_ricker(y):
    def rinit(theta_, key, covars, t0):
        return {"N": 7.0}

    @vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        noise = theta_["sigma"] * jax.random.normal(key, X_["N"].shape)
        return {"N": theta_["r"] * X_["N"] * jnp.exp(-X_["N"] + noise)}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.poisson.logpmf(Y_["y"], theta_["phi"] * X_["N"])

    return _pomp({"y": y}, {"r": 44.7, "sigma": 0.3, "phi": 10.0}, ["N"], rinit, rproc, dmeas)


def pypomp_london(model):
    pomp = UKMeasles.pomp("London", pypomp.PompParameters(dict(model.params)), model="001")
    pomp.ys["cases"] = np.array(model.data["cases"])  # With the one corrected report.
    return pomp


def pypomp_cholera():
    return pypomp.models.dacca()


def pypomp_consett(reports):
    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(38_000 * theta_["eta"]), "I": 1.0, "H": 0.0}

    @vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        S, I, first, second = X_["S"], X_["I"], *jax.random.split(key)
        infected = fast_binomial(first, S, -jnp.expm1(-theta_["beta"] * I / 38_000 * dt))
        recovered = fast_binomial(second, I, jnp.full_like(I, -jnp.expm1(-2 * dt)))
        return {"S": S - infected, "I": I + infected - recovered, "H": X_["H"] + recovered}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.nbinom.logpmf(Y_["y"], 10, 10 / (10 + theta_["rho"] * X_["H"] + 1e-5))

    def each(positive, share):
        return lambda p: {x: (positive if x == "beta" else share)(p[x]) for x in p}

    return pypomp.Pomp(
        pd.DataFrame({"y": reports}, index=np.arange(1.0, len(reports) + 1)),
        pypomp.PompParameters({"beta": 3.7, "eta": 0.6, "rho": 0.057}),
        ["S", "I", "H"],
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(each(jnp.log, special.logit), each(jnp.exp, special.expit)),
        nstep=7,
        accumvars=("H",),
    )


def profile_by_if2(pomp, starts, held, size, iterations, seed):
    """The log-likelihood at the end of each search, with the course's steps and ten filters."""
    steps = {name: 0.02 * (name != held) for name in starts[0]}
    walk, keys = pypomp.RWSigma(steps, ["eta"]), jax.random.split(jax.random.key(seed))
    theta = pypomp.PompParameters(starts)
    pomp.mif(J=size, M=iterations, rw_sd=walk.geometric_cooling(0.5), key=keys[0], theta=theta)
    pomp.pfilter(J=size, key=keys[1], reps=10)
    logliks = np.asarray(pomp.results_history[-1].logLiks)
    return np.asarray(special.logsumexp(logliks, axis=1)) - np.log(10)


def run_pypomp_mif(pomp, size, iterations):
    """The last perturbed log-likelihood of a search in cholera's 18 regular parameters."""
    start = pomp.theta
    fixed = ("rho", "c", "alpha", "delta", "S_0", "I_0", "Y_0", "R1_0", "R2_0", "R3_0")
    steps = {name: 0.0 if name in fixed else 0.02 for name in pomp.canonical_param_names}
    pomp.mif(J=size, M=iterations, rw_sd=pypomp.RWSigma(steps), key=jax.random.key(1))
    pomp.theta = start
    return float(pomp.results_history[-1].traces()["logLik"].iloc[-1])


def run_pypomp(pomp, size, runs):
    """The log-likelihoods of `runs` filters, in one batched call."""
    pomp.pfilter(J=size, key=jax.random.key(1), reps=runs)
    return np.asarray(pomp.results_history[-1].logLiks).ravel()


class _Volatility(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PX(self, t, xp):
        return distributions.Normal(loc=0.8 * xp, scale=0.6)

    def PY(self, t, xp, x):
        return distributions.Student(df=5, scale=np.exp(x))


def particles_volatility(y):
    return state_space_models.Bootstrap(ssm=_Volatility(), data=y)


def particles_linear_gaussian(y):
    eye = np.eye(y.shape[1])
    model = kalman.MVLinearGauss(F=np.where(eye == 1, -0.3, 0.02), G=eye, covX=eye, covY=eye)
    return state_space_models.Bootstrap(ssm=model, data=y)


def run_particles(feynman_kac, size, runs):
    logliks = []
    for _ in range(runs):
        smc = particles.SMC(fk=feynman_kac, N=size, ESSrmin=1.0, collect="off")
        smc.run()
        logliks.append(smc.logLt)
    return np.array(logliks)
