"""The fits whose files are kept from the second release, 2fd03c9.

Run under that release, from `tests/`, as `python -m release.second`, it writes `stored/2fd03c9/`.
Those files are never edited.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from release import surface

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta import eligibility

STORED = Path(__file__).parent / "stored" / "2fd03c9"
Y = np.random.default_rng(2).normal(1.0, 1.0, (9, 8))
DERIVED = {"twice": lambda p: 2 * p["level"]}


def unit(y):
    """The observations are independent N(level + shift, sd^2 + 0.3^2)."""
    return pm.Model(
        {"y": y},
        states=["x"],
        params={"level": 0.0, "shift": 0.0, "sd": 0.95},
        transforms={"sd": "log"},
        rinit=lambda: 0.0,
        rprocess=lambda rng: 0.3 * rng.normal(),
        dmeasure=lambda y, x, level, shift, sd: pm.normal_logpdf(y, x + level + shift, sd),
        particles=60,
    )


def calls():
    """The simulator, start and options of each fit, by name."""
    panel = pm.Panel(dict(enumerate(map(unit, Y))), specific=["level"])
    one, profile = pm.loglik_simulator(unit(Y[:3].ravel())), {"method": "profile"}
    return {
        "window": (surface.normal, {"a": 1.0}, {"case": "iid", "budget": 150}),
        "profiled": (one, {"level": 0.5, "sd": 1.0}, profile | {"derived": DERIVED}),
        "filtered": (
            pm.loglik_simulator(unit(Y.ravel())),
            {"level": 0.5},
            {"case": "iid", "budget": 200},
        ),
        "ranges": (one, {"level": (-3, 3)}, profile | {"budget": 900}),
        "panel": (
            pm.loglik_simulator(panel),
            panel.expand({"level": 0.5, "sd": 1.0}),
            profile | {"intervals": ["sd", "level[0]"]},
        ),
    }


def fit(name, folder):
    simulator, start, options = calls()[name]
    checkpoint = folder / f"{name}.checkpoint"
    return sbi.infer(simulator, start, rng=1, workers=1, checkpoint=checkpoint, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    STORED.mkdir()
    names = {"names": surface.names(), "flags": surface.flags(), "keys": surface.json_keys()}
    (STORED / "surface.json").write_text(json.dumps(names, sort_keys=True) + "\n")
    for name, run in surface.runs(STORED).items():
        run().save(STORED / f"{name}.npz")
    np.save(STORED / "queue.npy", surface.queue_bounds(STORED))
    for ending in ("csv", "rds"):
        sbi.read(STORED / "search.npz").save(STORED / f"search.{ending}")
    features = eligibility.principal_components(surface.OUTPUTS, 2)
    features.save(STORED / "features.npz")
    np.save(STORED / "features.npy", features(surface.OUTPUTS))
    for name in calls():
        found = fit(name, STORED)
        found.save(STORED / f"{name}.fit.npz")
        (STORED / f"{name}.json").write_text(found.to_json() + "\n")
