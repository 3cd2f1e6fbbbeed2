"""Turns MODEL and DATA into a log-likelihood simulator."""

import argparse
import contextlib
import inspect
import sys
import traceback
import types
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sbi_meta.cli import inputs, options
from sbi_meta.core import checks
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.space import ParameterSpace
from sbi_meta.running.command import CommandSimulator
from sbi_meta.times.timeline import Observations

_EXTRAS = ("times", "dates", "unit")
_PASSED_ON = (
    *("case", "releases_gil", "doubts", "precision", "is_adjustable", "is_unbiased"),
    *("approximation", "blocks", "remedy"),
)
# Each built-in's function in pomp_models, and how many columns of data it takes.
BUILT_IN = {
    "volatility": ("stochastic_volatility", 1),
    "linear-gaussian": ("linear_gaussian", None),
    "gamma-poisson": ("gamma_poisson", 1),
    "normal-normal": ("normal_normal", None),
    "measles": ("measles", None),
    "coupled-measles": ("coupled_measles", None),
    "consett": ("consett", 1),
    "cholera": ("cholera", None),
}


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", nargs="?", help=f"{', '.join(BUILT_IN)}, or file.py:object"
    )
    parser.add_argument(
        "data",
        metavar="DATA",
        nargs="?",
        help="a file of observations; for measles, a town; for coupled-measles, A,B,C",
    )
    options.add_many(parser, "--set", "NAME=VALUE", "replaces a parameter's default")
    options.add_many(
        parser,
        "--transform",
        "NAME=KIND",
        "log, logit, none, bounds LOW:HIGH, or A,B,C=simplex (default: the model's)",
    )
    parser.add_argument(
        "--particles", type=int, metavar="N", help="in each filter (default: chosen)"
    )
    parser.add_argument(
        "--filter", metavar="NAME", help="bootstrap, block or ensemble (default: block, with units)"
    )
    parser.add_argument(
        "--blocks", metavar="A,B/C", help="the units in each block, or their number (default: 1)"
    )
    parser.add_argument(
        "--command", help="a program to run in place of MODEL: 'Rscript sim.R {kappa} {seed}'"
    )
    parser.add_argument(
        "--timeout", type=float, metavar="SECONDS", help="for each run of --command"
    )
    parser.add_argument("--panel", action="store_true", help="fit every unit in DATA together")
    options.add_many(parser, "--specific", "NAME", "a parameter of which each unit has its own")
    inputs.add_observation_options(parser)


def names_a_file(spec: str) -> bool:
    return ":" in spec or spec.endswith(".py")


def load_object(spec: str) -> Any:
    """Run ``file.py`` and return its ``object``."""
    import cloudpickle

    file, _, name = spec.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(
            f"{spec!r} does not name a file and an object in it. Write file.py:object."
        )
    path = Path(file).resolve()
    module = sys.modules["_sbi_meta_user_model"] = types.ModuleType("_sbi_meta_user_model")
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))  # As when the file is run as a script.
    cloudpickle.register_pickle_by_value(module)  # Workers need not have the file.
    try:
        with contextlib.redirect_stdout(sys.stderr):
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise ValueError(f"{where}: {type(error).__name__}: {error}") from error
    if name not in vars(module):
        defined = [x for x in vars(module) if not x.startswith("_")]
        raise ValueError(
            f"{file} has no {name!r}{checks.suggestion(name, defined)}. It defines: "
            f"{', '.join(defined)}."
        )
    return vars(module)[name]


def _on_data(build: Callable[..., Any], args: argparse.Namespace, width: int | None) -> Any:
    """The model of DATA, or with --panel, a panel with one model for each unit."""
    import pomp_models

    are_returns = build is pomp_models.stochastic_volatility
    table = inputs.observed_table(args, kind="returns" if are_returns else None)
    if _needs(build, "units"):  # One model of coupled units
        panel = table.panel()
        return build(panel, units=list(panel))
    if not args.panel:
        return _built(build, inputs.check_width(table.series(), args, width), args)
    units = {u: inputs.check_width(found, args, width) for u, found in table.panel().items()}
    models = {unit: _built(build, found, args, unit=unit) for unit, found in units.items()}
    return pomp_models.Panel(models, args.specific)


def _built(
    build: Callable[..., Any],
    found: Observations,
    args: argparse.Namespace,
    unit: str | None = None,
) -> Any:
    """Call `build` on the observations, and on whichever of `_EXTRAS` it takes."""
    columns, takes = list(found.values()), inspect.signature(build).parameters
    offered = {"times": found.times, "dates": found.dates, "unit": unit or (args.unit or [None])[0]}
    when = {x: offered[x] for x in _EXTRAS if x in list(takes)[1:] and offered[x] is not None}
    if lacking := [x for x in _EXTRAS if x not in when and _needs(build, x)]:
        raise ValueError(f"{args.model} takes {lacking[0]}, which {args.data} does not give.")
    if not when.keys() - {"unit"} and found.timeline.spacing == "irregular":
        warnings.warn(
            f"The times in {args.data} are unevenly spaced, but {args.model} is given only the "
            "observations. A function of your own gets the times if it has an argument `times`.",
            stacklevel=1,
        )
    return build(columns[0] if len(columns) == 1 else np.column_stack(columns), **when)


def _needs(build: Callable[..., Any], name: str) -> bool:
    later = list(inspect.signature(build).parameters.values())[1:]
    return any(p.name == name and p.default is p.empty for p in later)


def _built_in(args: argparse.Namespace) -> Any:
    spellings = {function.replace("_", "-"): name for name, (function, _) in BUILT_IN.items()}
    given = args.model.replace("_", "-")
    name = checks.choice("MODEL (or file.py:object)", spellings.get(given, given), list(BUILT_IN))
    if name == "cholera" and args.data is not None:
        raise ValueError("cholera comes with its data, those of Dacca. Leave DATA out.")
    if args.data is None and name not in ("consett", "cholera", "coupled-measles"):
        raise ValueError(
            f"{name} needs DATA. Give "
            f"{'a town' if name == 'measles' else 'a file of observations'}."
        )
    function, width = BUILT_IN[name]
    import pomp_models

    build = getattr(pomp_models, function)
    if args.data is None:
        return build()
    if name == "coupled-measles":
        return build(args.data.split(","))
    if name != "measles":
        return _on_data(build, args, width)
    if args.panel:
        return pomp_models.Panel({x: build(x) for x in args.data.split(",")}, args.specific)
    return build(args.data)


def _from_file(args: argparse.Namespace) -> Any:
    found = load_object(args.model)
    required = None
    if callable(found):
        arguments = enumerate(inspect.signature(found).parameters.values())
        required = sum(
            p.default is p.empty and not (k and p.name in (*_EXTRAS, "units")) for k, p in arguments
        )
    builds = inspect.isfunction(found) or inspect.isclass(found)
    if args.data is not None:
        if not builds or required not in (0, 1):
            raise ValueError(
                f"{args.model} does not take DATA. Leave DATA out, or name a function that takes "
                "the observations and returns the model."
            )
        return _on_data(found, args, None)
    if builds and required == 1 and "rng" not in inspect.signature(found).parameters:
        raise ValueError(f"{args.model} takes the observations. Give DATA.")
    return found() if builds and required == 0 else found


class _WithSettings:
    """Any simulator, with the values of --set filled in."""

    def __init__(self, simulator: Any, fixed: Mapping[str, float], varied: list[str]) -> None:
        self.simulator, self.fixed, self.varied = simulator, fixed, varied
        self.space = ParameterSpace.of(simulator, [*varied, *fixed]).with_fixed(fixed)
        self.defaults = self.space.defaults
        vars(self).update({x: getattr(simulator, x) for x in _PASSED_ON if hasattr(simulator, x)})
        if Abilities(simulator).has_precision:
            self.with_precision = self._with_precision
        own = Abilities(simulator).fingerprint
        self.fingerprint = own and f"{own} {sorted(fixed.items())}"

    def _with_precision(self, particles: int) -> "_WithSettings":
        return _WithSettings(self.simulator.with_precision(particles), self.fixed, self.varied)

    def __call__(self, params: Mapping[str, float], rng: np.random.Generator) -> Any:
        return self.simulator({**self.fixed, **params}, rng)


def _blocks(text: str | None) -> int | list[list[str]] | None:
    if text is None:
        return None
    return int(text) if text.isdecimal() else [block.split(",") for block in text.split("/")]


def load_simulator(args: argparse.Namespace, varied: list[str]) -> Any:
    fixed = options.settings(args)
    if (args.command is None) == (args.model is None):
        raise ValueError("Give either MODEL or --command, and not both.")
    if (args.specific and not args.panel) or (args.panel and args.data is None):
        raise ValueError("--specific goes with --panel, and that with DATA. Add or remove one.")
    if args.command is not None:
        found: Any = CommandSimulator(args.command, timeout=args.timeout)
    elif args.timeout is not None:
        raise ValueError("--timeout goes only with --command. Leave it out.")
    else:
        found = _from_file(args) if names_a_file(args.model) else _built_in(args)
    if not callable(found):
        import pomp_models

        found = pomp_models.loglik_simulator(
            found, args.particles, fixed=fixed, method=args.filter, blocks=_blocks(args.blocks)
        )
        named = found.space.entries(varied)
        checks.known_names("--vary or --set", [*named, *found.fixed], list(found.model.params))
        return found
    for flag in ("particles", "filter", "blocks"):
        if getattr(args, flag) is not None:
            raise ValueError(
                f"--{flag} goes only with a model, not a ready simulator. Leave it out."
            )
    if isinstance(Abilities(found).space, ParameterSpace):
        varied = []  # It knows its parameters, so a misspelt one must not join them.
    return _WithSettings(found, fixed, varied) if fixed else found
