"""What coupling gains: the variance of a log-likelihood, and of the difference of two, times cost.

    python benchmarks/coupling.py [ANALYSIS ...] [--parts] [--effort 1]

The two points of a difference are the estimate, and one that many standard errors from it in a
random direction. With --parts, each part of the coupling is also left out in turn.
"""

import argparse
import time

import numpy as np
from timing import hardware, heading, row

import pomp_models as pm

DISTANCES, DIRECTIONS = (0.3, 1.0, 2.0), 2
LARGEST_ERROR = 0.5  # On the estimation scale, for parameters of which the data say little


def published(model, *fixed):
    return model, {name: x for name, x in model.params.items() if name not in fixed}


ANALYSES = {  # The model and its estimate, the particles and the seeds
    "oil": (
        lambda: (
            pm.stochastic_volatility(pm.oil_returns()),
            {"kappa": 0.992, "mu": 0.44, "tau": 0.38},
        ),
        128,
        100,
    ),
    "consett": (lambda: (pm.consett(), {"beta": 3.7, "eta": 0.6, "rho": 0.057}), 500, 200),
    "cholera": (lambda: published(pm.cholera(), "S_0", "I_0", "R1_0", "R2_0", "R3_0"), 500, 60),
    "london": (lambda: published(pm.measles("London"), "alpha", "mu", "R_0"), 500, 30),
}


def pieces(simulator, points, seed):
    return simulator.batch(points, [np.random.default_rng(seed) for _ in points])


def neighbours(simulator, estimate, rng):
    """DIRECTIONS points at each distance, by the outer product of the observations' scores."""
    coordinates = simulator.space.coordinates(estimate)
    centre = coordinates.to_estimation(estimate)

    def points(steps):
        return [coordinates.to_natural(centre + step) for step in steps]

    axes = np.diag(0.05 * np.abs(centre).clip(0.01, 1))
    for _ in range(2):
        # The product of two seeds' scores holds the noise of neither.
        first, second = (
            (pieces(simulator, points(axes), seed) - pieces(simulator, points(-axes), seed)) / 2
            for seed in rng.integers(2**32, size=2)
        )
        values, vectors = np.linalg.eigh((first @ second.T + second @ first.T) / 2)
        information = (vectors * values.clip(0)) @ vectors.T + axes @ axes.T / LARGEST_ERROR**2
        values, vectors = np.linalg.eigh(information)
        axes = (vectors / np.sqrt(values)).T @ axes
    directions = rng.normal(size=(DIRECTIONS, len(axes)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return {distance: points(distance * directions @ axes) for distance in DISTANCES}


def measure(simulator, estimate, others, seeds):
    """One filter's variance, that of the differences at each distance, and its CPU seconds."""
    points = [estimate, *(point for group in others.values() for point in group)]
    simulator(estimate, 0)
    began = time.process_time()
    logliks = np.array([pieces(simulator, points, seed).sum(axis=1) for seed in range(seeds)])
    seconds = (time.process_time() - began) / logliks.size
    differences = (logliks[:, 1:] - logliks[:, :1]).var(axis=0, ddof=1).reshape(len(others), -1)
    by_distance = dict(zip(others, differences.mean(axis=1), strict=True))
    return logliks.var(axis=0, ddof=1).mean(), by_distance, seconds


def without_each_part(settings):
    n = len(settings["shift"])
    parts = {
        "No look ahead": {"shift": [0] * n, "sharpness": [0] * n},
        "Equally many particles": {"allocation": [1] * n},
        "One key": {"keys": settings["keys"][:1]},
        "No key": {"keys": [], "shift": [0] * n, "sharpness": [0] * n},
    }
    return {name: settings | x for name, x in parts.items() if settings | x != settings}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("analyses", nargs="*", default=list(ANALYSES), help=", ".join(ANALYSES))
    parser.add_argument("--parts", action="store_true")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the seeds")
    args = parser.parse_args()
    print(hardware())
    apart = (f"Difference at {distance:g}" for distance in DISTANCES)
    heading("Analysis", "Filter", "Own variance", *apart, "Time", "Gain: own", "Gain: difference")
    for name in args.analyses:
        build, particles, seeds = ANALYSES[name]
        (model, estimate), rng, seeds = build(), np.random.default_rng(1), int(seeds * args.effort)
        plain = pm.loglik_simulator(model, particles)
        settings, _ = plain.coupled(estimate, rng)
        others = neighbours(plain.with_coupling(settings), estimate, rng)
        at_one = {1.0: others[1.0]}
        filters = {"Plain": (plain, at_one), "Coupled": (plain.with_coupling(settings), others)}
        for part, lesser in without_each_part(settings).items() if args.parts else ():
            filters[part] = plain.with_coupling(lesser), at_one
        found = {label: measure(f, estimate, x, seeds) for label, (f, x) in filters.items()}
        plain_own, _, plain_seconds = found["Plain"]
        for label, (own, differences, seconds) in found.items():
            # Gains are in variance times time, over independent plain filters.
            cost = seconds / plain_seconds
            gains = plain_own / (own * cost), 2 * plain_own / (differences[1.0] * cost)
            row(name, label, own, *(differences.get(x, "") for x in DISTANCES), cost, *gains)


if __name__ == "__main__":
    main()
