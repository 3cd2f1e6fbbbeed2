"""``sbi-meta calibrate``: the eligibility set of a simulator that gives only outputs."""

import argparse
import contextlib
import inspect
import os
from typing import Any

import numpy as np

from sbi_meta.cli import inputs, models, options
from sbi_meta.core import checks
from sbi_meta.eligibility import Box, eligibility_set, features, search
from sbi_meta.eligibility.acquisition import ACQUISITIONS
from sbi_meta.eligibility.distances import DISTANCES
from sbi_meta.eligibility.proposals import METHODS
from sbi_meta.eligibility.rules import THRESHOLDS

# Each built-in's function in pomp_models, and the options that its name implies.
BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    "mm1": ("mm1", {}),
    "gg1": ("gg1", {}),
    "gg1-weibull": ("gg1", {"service": "weibull"}),
    "market": ("market", {}),
}
_STYLISED = ("returns", "volume")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("simulator", metavar="SIMULATOR", help=f"{', '.join(BUILT_IN)}, or file.py:object")
    add("data", metavar="DATA", help="a file with one observed run in each row")
    options.add_many(parser, "--vary", "NAME=LOW:HIGH", "a parameter's range", required=True)
    options.add_many(parser, "--set", "NAME=VALUE", "holds a parameter fixed")
    options.add_many(parser, "--transform", "NAME=KIND", "log spreads it on a log scale; or none")
    options.add_many(parser, "--integer", "NAME", "a parameter that takes whole numbers")
    options.add_many(parser, "--option", "NAME=VALUE", "for a built-in, such as customers=20")

    add = parser.add_argument_group("candidates").add_argument
    add("--points", type=int, metavar="M", help="how many (default: 1000, or 100 in a search)")
    add("--sampling", choices=["sobol", "uniform"], help="how they fill the box (default: sobol)")
    add("--search", choices=list(METHODS), help="search for eligible points instead")
    add("--acquisition", choices=ACQUISITIONS, help="how a search chooses (default: thompson)")
    add("--batch", type=int, metavar="N", help="points that a search runs at a time (default: 1)")
    add("--skip-refused", action="store_true", help="go on when the simulator refuses a point")

    add = parser.add_argument_group("the rule").add_argument
    add("--size", type=int, metavar="N", help="runs at each candidate (default: as in DATA)")
    add("--distance", choices=list(DISTANCES), default="sks", help="default: sks")
    add("--threshold", choices=THRESHOLDS, help="default: bonferroni for sks, else permutation")
    add("--permutations", type=int, default=999, metavar="B", help="default: 999")
    add(
        "--features",
        metavar="KIND",
        help="summary; stylised; pca, fitted to half of DATA; a saved extractor; or file.py:object",
    )
    options.add_report_options(parser)
    options.add_running_options(parser)
    inputs.add_observation_options(parser)


def _option_value(text: str) -> Any:
    with contextlib.suppress(ValueError):
        return float(text)
    return text.split(",") if "," in text else text


def _simulator(args: argparse.Namespace) -> Any:
    given = {name: _option_value(x) for name, x in options.named(args.option, "--option").items()}
    if models.names_a_file(args.simulator):
        if given:
            raise ValueError("--option goes only with a built-in. For a parameter, use --set.")
        return models.load_object(args.simulator)
    name = checks.choice("SIMULATOR (or file.py:object)", args.simulator, list(BUILT_IN))
    import pomp_models

    function, implied = BUILT_IN[name]
    make = getattr(pomp_models, function)
    known = [x for x, p in inspect.signature(make).parameters.items() if p.kind is p.KEYWORD_ONLY]
    for option in given:
        checks.choice("A name in --option", option, known)
    simulator = make(**implied, **given)
    names = [*options.named(args.vary, "--vary", "NAME=LOW:HIGH"), *options.settings(args)]
    checks.known_names("--vary or --set", names, list(simulator.defaults))
    return simulator


def _box(args: argparse.Namespace, simulator: Any) -> Box:
    varied = options.named(args.vary, "--vary", "NAME=LOW:HIGH")
    if both := [name for name in options.settings(args) if name in varied]:
        raise ValueError(f"--vary and --set both name {both[0]}. Keep one.")
    kinds = options.named(args.transform, "--transform", "NAME=KIND")
    checks.known_names("--transform", kinds, list(varied))
    checks.known_names("--integer", args.integer, list(varied))
    return Box(
        {name: options.value_range(name, text) for name, text in varied.items()},
        log=[x for x in kinds if checks.choice("--transform", kinds[x], ["log", "none"]) == "log"],
        integer=[x for x in varied if x in (*args.integer, *getattr(simulator, "integers", ()))],
    )


def _features(kind: str | None, simulator: Any, rows: np.ndarray, seed: int) -> tuple[Any, Any]:
    """The extractor, and the rows that are left to test."""
    if kind is None:
        return None, rows
    if kind == "summary":
        return features.summary_features(series=len(getattr(simulator, "series", [None]))), rows
    if kind == "stylised":
        if (series := tuple(getattr(simulator, "series", _STYLISED))) != _STYLISED:
            raise ValueError(
                f"--features stylised needs returns and volume, but the simulator gives "
                f"{', '.join(series)}. Leave out --option series."
            )
        return features.stylised_features(), rows
    if kind == "pca":
        training, tested = features.split_observations(rows, rng=seed)
        return features.principal_components(training), tested
    if os.path.isfile(kind):
        return features.load_features(kind), rows
    if ".py:" in kind:
        return models.load_object(kind), rows
    raise ValueError(
        f"--features is {kind!r}, and there is no such file. Give summary, stylised, pca, a "
        "saved extractor's file, or file.py:object."
    )


def run(args: argparse.Namespace) -> None:
    options.check_plot(args)
    level = checks.one_level(options.levels(args))
    if args.search and args.sampling:
        raise ValueError("--sampling does not go with --search, which chooses its own points.")
    for flag in ("batch", "acquisition"):
        if getattr(args, flag) is not None and not args.search:
            raise ValueError(f"--{flag} goes only with --search. Leave it out.")
    usual = 100 if args.search else 1000
    count = checks.whole_number("--points", usual if args.points is None else args.points)
    # Without --seed the candidates still repeat, so that a checkpoint can be resumed.
    seed = checks.whole_number("--seed", args.seed or 0, least=0)
    simulator, fixed = _simulator(args), options.settings(args)
    texts = options.named(args.set, "--set")
    fixed |= {name: int(x) for name, x in fixed.items() if texts[name].lstrip("+-").isdigit()}
    box = _box(args, simulator)
    rows = np.column_stack(list(inputs.observed_table(args, of_runs=True).series().values()))
    extractor, rows = _features(args.features, simulator, rows, seed)
    rule = {name: getattr(args, name) for name in ("size", "distance", "threshold", "permutations")}
    with options.keeping_work(args), options.running(args) as running:
        shared: dict[str, Any] = rule | running | {"level": level, "features": extractor}
        if args.search:
            shared |= {"batch": 1 if args.batch is None else args.batch, "fixed": fixed}
            shared["acquisition"] = args.acquisition or "thompson"
            found = search(simulator, rows, box, budget=count, method=args.search, **shared)
        else:
            candidates: Any = box.sample(count, method=args.sampling or "sobol", rng=seed)
            candidates.update(fixed)
            shared["skip_refused"] = args.skip_refused
            found = eligibility_set(simulator, rows, candidates, **shared)
    options.report(found, args)
