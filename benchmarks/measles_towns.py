"""Each town's log-likelihood at its published estimates, beside the published value."""

import argparse

import numpy as np
import pandas as pd
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi

SPIKES = {"Liverpool": ["1955-11-18", "1959-05-01"], "Nottingham": ["1961-09-01"]}


def models():
    """Each town, and then again with any spikes in its reports marked as missing."""
    reports = pd.read_csv(pm.data_path("measles/reports.csv"))
    for town, published in pm.measles_towns().items():
        yield town, published, pm.measles(town)
        if town in SPIKES:
            cases = reports[town].mask(reports["date"].isin(SPIKES[town]))
            yield f"{town}, without spikes", published, pm.measles(town, cases=cases)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=4)
    args = parser.parse_args()
    heading("Town", "Published", "Ours", "Standard error", "Difference")
    for town, published, model in models():
        design = {"R0": np.full(args.runs, model.params["R0"])}
        runs = sbi.simulate_loglik(pm.loglik_simulator(model, args.particles), design, rng=1)
        estimate, se = pm.logmeanexp(runs.loglik)
        row(town, *(f"{x:.1f}" for x in (published, estimate, se, estimate - published)))
