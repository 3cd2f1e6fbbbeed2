"""Options that several commands share, and the printing of results."""

import argparse
import contextlib
import math
import os
import re
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sbi_meta.core import checks
from sbi_meta.core.atomic import replacing
from sbi_meta.core.result import Result


def number(text: str, option: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ValueError(f"{option} has {text!r}. Give a finite number, with a decimal point.")


def numbers(texts: Iterable[str], option: str) -> list[float]:
    return [number(part, option) for text in texts for part in text.split(",")]


def named(texts: Iterable[str], option: str, form: str | None = "NAME=VALUE") -> dict[str, str]:
    """Split each NAME=TEXT. If `form` is None, a bare NAME is allowed too, and has no text."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, rest = (part.strip() for part in text.partition("="))
        if not name or (form and not rest):
            raise ValueError(f"{option} has {text!r}. Write it as {form or 'NAME'}.")
        if name in found:
            raise ValueError(f"{option} names {name} twice. Give it once.")
        found[name] = rest
    return found


def settings(args: argparse.Namespace) -> dict[str, float]:
    """The values of --set."""
    return {name: number(text, f"--set {name}") for name, text in named(args.set, "--set").items()}


def value_range(name: str, text: str) -> tuple[float, float]:
    """LOW and HIGH of ``--vary NAME=LOW:HIGH``."""
    ends = [number(end, f"--vary {name}") for end in text.split(":")] if text else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(
            f"--vary {name} has range {text!r}. Write {name}=LOW:HIGH, with LOW below HIGH."
        )
    return ends[0], ends[1]


def transforms(args: argparse.Namespace) -> dict[Any, Any]:
    """The values of --transform, as `sbi_meta.infer` takes them."""
    found: dict[Any, Any] = {}
    for names, kind in named(args.transform, "--transform", "NAME=KIND").items():
        key = tuple(x.strip() for x in names.split(",")) if "," in names else names
        found[key] = kind
        if ends := re.fullmatch(r"[(\[]?([^:,(\[]*)[:,]([^:,)\]]*)[)\]]?", kind):
            try:
                found[key] = tuple(float(end) if end else None for end in ends.groups())
            except ValueError:
                raise ValueError(f"--transform has {kind!r}. Write bounds as LOW:HIGH.") from None
    return found


def add_many(
    parser: argparse.ArgumentParser, option: str, metavar: str, help: str, **more: Any
) -> None:
    """An option that takes several values, and may be repeated."""
    parser.add_argument(
        option, metavar=metavar, help=help, nargs="+", action="extend", default=[], **more
    )


def add_report_options(parser: argparse.ArgumentParser, *, level: bool = True) -> None:
    """--json, --plot, --seed and --level."""
    if level:
        add_many(parser, "--level", "LEVEL", "confidence levels (default 0.95)")
    parser.add_argument("--seed", type=int, help="makes the result repeatable")
    add_output_options(parser)


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, not a table")
    parser.add_argument("--plot", metavar="FILE", help="save a figure: .png, .pdf or .svg")


def levels(args: argparse.Namespace) -> list[float]:
    return checks.levels(numbers(args.level, "--level") or [0.95]).tolist()


def add_running_options(parser: argparse.ArgumentParser) -> None:
    """--workers, --scheduler, --checkpoint and --quiet."""
    group = parser.add_argument_group("running")
    group.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers"
    )
    group.add_argument(
        "--checkpoint", metavar="FILE", help="keep finished work here, and resume from it"
    )
    group.add_argument("--quiet", action="store_true", help="show no progress bar")


@contextlib.contextmanager
def running(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The keyword arguments that say how to run: `rng`, `workers`, `executor` and so on."""
    with contextlib.ExitStack() as stack:
        client = None
        if args.scheduler:
            distributed = checks.from_extra("distributed", "cluster", "--scheduler")
            client = stack.enter_context(distributed.Client(args.scheduler, set_as_default=False))
        # What a simulator prints must not end up among the results.
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield {
            "rng": args.seed,
            "workers": args.workers,
            "executor": client,
            "checkpoint": args.checkpoint,
            "progress": False if args.quiet else None,
        }


@contextlib.contextmanager
def keeping_work(args: argparse.Namespace, done: Any = None) -> Iterator[None]:
    """If the block fails, save the finished simulations or candidates, and say where."""
    try:
        yield
    except BaseException as error:
        if (finished := getattr(error, "finished", done)) is None:
            raise
        what = "candidate" if isinstance(finished, Result) else "simulation"
        if args.checkpoint:
            error.add_note(f"Finished {what}s are in {args.checkpoint}; the same command resumes.")
            raise
        output = getattr(args, "output", None) or getattr(args, "save_fit", None)
        folders = [os.path.dirname(os.path.abspath(output))] if output else []
        # A large panel has a set of simulations for each of its searches.
        for name, part in (finished if isinstance(finished, dict) else {"": finished}).items():
            count = len(part.distance if what == "candidate" else part.weights)
            path = _saved_in([*folders, tempfile.gettempdir()], part)
            error.add_note(
                f"The {count} finished {what}(s){f' ({name})' if name else ''} "
                + (f"are saved in {path}" if path else "could not be saved.")
            )
        raise


def _saved_in(folders: list[str], finished: Any) -> Path | None:
    """A new file in the first of the `folders` that has room for it."""
    is_set = isinstance(finished, Result)
    name = f"sbi-meta-partial-{uuid.uuid4().hex[:8]}{'.json' if is_set else '.npz'}"
    for path in (Path(folder, name) for folder in folders):
        with contextlib.suppress(OSError, ValueError):
            if is_set:
                with replacing(path) as file:
                    file.write(finished.to_json().encode())
            else:
                finished.save(path)
            return path
    return None


@contextlib.contextmanager
def saving(args: argparse.Namespace, done: Any = None) -> Iterator[None]:
    """A file that the block cannot write is reported at the end, so the results still print."""
    try:
        with keeping_work(args, None if args.unwritten else done):
            yield
    except (OSError, ValueError) as error:
        args.unwritten.append(error)


def check_plot(args: argparse.Namespace) -> None:
    """Refuse a figure that could not be saved, before any long work."""
    if args.plot:
        import matplotlib

        matplotlib.use("Agg")
        from sbi_meta.plots.canvas import check_figure_path

        check_figure_path(args.plot)


def report(result: Result, args: argparse.Namespace, **plot_options: Any) -> None:
    """Print the result, then save its figure."""
    if markup := getattr(args, "report", None):
        print(result.report(markup), end="")  # type: ignore[attr-defined]
    else:
        print(result.to_json() if args.json else result.summary())
    if args.json or not sys.stdout.isatty():  # Else the summary has just shown them.
        for doubt in result.doubts:
            print(f"warning: {doubt}", file=sys.stderr)
    save_plot(result, args, **plot_options)


def save_plot(result: Any, args: argparse.Namespace, **plot_options: Any) -> None:
    if args.plot:
        from sbi_meta.plots.canvas import save_figure

        with saving(args):
            save_figure(result.plot(**plot_options), args.plot)
