"""Each town's log-likelihood at its published estimates, beside the published value."""

import argparse

import numpy as np
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=4)
    args = parser.parse_args()
    heading("Town", "Published", "Ours", "Standard error", "Difference")
    for town, published in pm.measles_towns().items():
        model = pm.measles(town)
        design = {"R0": np.full(args.runs, model.params["R0"])}
        runs = sbi.simulate_loglik(pm.loglik_simulator(model, args.particles), design, rng=1)
        estimate, se = pm.logmeanexp(runs.loglik)
        row(town, *(f"{x:.1f}" for x in (published, estimate, se, estimate - published)))
