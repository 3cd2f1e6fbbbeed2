"""What programs can rely on, and the runs whose files are kept.

Run under a release, from this folder, it writes `stored/`. Those files are never edited.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
import warnings
from pathlib import Path

import numpy as np

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta import cli, eligibility

MODULES = ("sbi_meta", "sbi_meta.io", "sbi_meta.eligibility", "pomp_models")
COMMANDS = ("infer", "simulate", "ci", "ht", "design", "calibrate")
OUTPUTS = np.random.default_rng(0).normal(size=(60, 5))


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is p.empty] for p in parameters]


def names():
    """Each public function's arguments, and each public class's members with theirs."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(thing) if inspect.isfunction(thing) else None
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                if "Result" not in name and name not in ("EligibilitySet", "SimulatedBounds"):
                    found[path] = arguments(thing)
                for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                    value = getattr(thing, member, None)
                    if not member.startswith("_"):
                        is_method = inspect.isfunction(value)
                        found[f"{path}.{member}"] = arguments(value) if is_method else None
    doubts = [name for name in dir(sbi.doubts) if name.endswith(("Warning", "Doubt"))]
    return found | {f"sbi_meta.doubts.{name}": None for name in doubts}


def flags():
    found = {}
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        found[command] = sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text.getvalue())))
    return found


def paths(value, prefix=""):
    if not isinstance(value, dict):
        return [prefix]
    return [path for key, entry in value.items() for path in paths(entry, f"{prefix}/{key}")]


def volatility(particles=50):
    return pm.loglik_simulator(pm.stochastic_volatility(pm.oil_returns()[:40]), particles)


def measles():
    return pm.loglik_simulator(
        pm.measles("London", cases=pm.measles("London").data["cases"][:6]), 20
    )


def unrecognisable(simulator):
    return lambda params, rng: simulator(params, rng)


def normal(params, rng):
    return -0.5 * (OUTPUTS[:, 0] - params["a"]) ** 2 + rng.normal(0, 0.05, 60)


def runs(folder):
    """Runs that keep a checkpoint in `folder`, by name."""
    usual = {"rng": 1, "workers": 1}
    return {
        "volatility": lambda: sbi.simulate_loglik(
            volatility(),
            {"kappa": np.linspace(0.5, 0.9, 8)},
            checkpoint=folder / "volatility.checkpoint",
            **usual,
        ),
        "large": lambda: sbi.simulate_loglik(
            volatility(25_000),
            {"kappa": [0.5, 0.7, 0.8, 0.9]},
            checkpoint=folder / "large.checkpoint",
            **usual,
        ),
        "measles": lambda: sbi.simulate_loglik(
            measles(),
            {"R0": np.linspace(50, 60, 5)},
            checkpoint=folder / "measles.checkpoint",
            **usual,
        ),
        "wrapped": lambda: sbi.simulate_loglik(
            unrecognisable(measles()),
            {"R0": np.linspace(50, 60, 5)},
            checkpoint=folder / "wrapped.checkpoint",
            **usual,
        ),
        "search": lambda: (
            sbi.infer(
                volatility(),
                {"mu": 0.0, "tau": 0.5},
                budget=110,
                checkpoint=folder / "search.checkpoint",
                **usual,
            )
            .extend(20)
            .simll
        ),
    }


def queue_bounds(folder):
    """An eligibility set and its bounds, both with checkpoints, for a queue that draws gammas."""
    queue, usual = pm.gg1(), {"rng": 1, "workers": 1, "size": 100}
    candidates = {"k": np.linspace(0.85, 1.15, 4)}
    found = eligibility.eligibility_set(
        queue, queue({}, 40, 1), candidates, checkpoint=folder / "queue.checkpoint", **usual
    )
    bounds = eligibility.simulate_bounds(
        found, queue, checkpoint=folder / "bounds.checkpoint", **usual
    )
    return np.r_[found.distance, bounds.values]


def json_keys():
    fit = sbi.infer(normal, {"a": 1.0}, case="iid", rng=1, workers=1)
    s = fit.simll
    results = {
        "infer": fit,
        "ci": sbi.ci(s),
        "robust ci": sbi.ci(s, method="robust"),
        "ht": sbi.ht(s, 0.0),
        "MESLE": sbi.ht(s, 0.0, test="MESLE"),
        "moments": sbi.ht(s, [0, 0, -1, 1], test="moments"),
        "design": sbi.opt_design(s),
        "mcap": sbi.mcap(s),
    }
    return {name: paths(result.to_dict()) for name, result in results.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stored = Path("stored")
    surface = {"names": names(), "flags": flags(), "keys": json_keys()}
    (stored / "surface.json").write_text(json.dumps(surface, sort_keys=True) + "\n")
    for name, run in runs(stored).items():
        run().save(stored / f"{name}.npz")
    np.save(stored / "queue.npy", queue_bounds(stored))
    for ending in ("csv", "rds"):
        sbi.read(stored / "search.npz").save(stored / f"search.{ending}")
    features = eligibility.principal_components(OUTPUTS, 2)
    features.save(stored / "features.npz")
    np.save(stored / "features.npy", features(OUTPUTS))
    fit = sbi.infer(normal, {"a": 1.0}, case="iid", rng=1, workers=1)
    np.save(stored / "interval.npy", fit.interval())
