"""The ``sbi-meta`` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from sbi_meta.core import stopping
from sbi_meta.core.doubts import Doubt

COMMANDS = {
    "infer": "simulate a model, then give estimates and intervals",
    "simulate": "simulate log-likelihoods over given ranges, and save them",
    "ci": "confidence intervals from saved simulations",
    "ht": "hypothesis tests from saved simulations",
    "compare": "rank saved fits by AIC, or test one against another",
    "design": "where to simulate next",
    "calibrate": "the eligibility set of an output-only simulator",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A script that relied on an abbreviation would break when an option is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Also -1e-3 and -1,2.

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    from sbi_meta import __version__

    parser = _Parser(
        prog="sbi-meta", description="Inference for models that can only be simulated."
    )
    parser.add_argument("--version", action="version", version=f"sbi-meta {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        if name in argv[:1]:  # Loading the others would only slow the start.
            module = importlib.import_module(f"sbi_meta.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv)


def _notes(error: BaseException) -> list[str]:
    return [note for note in getattr(error, "__notes__", ()) if "`finished`" not in note]


def _message(error: BaseException) -> str:
    expected = isinstance(error, ValueError | OSError | ImportError | RuntimeError | TypeError)
    text = str(error) if expected else f"{type(error).__name__}: {error}"
    return "\n".join([text, *_notes(error)])


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for bad input, 130 or 143 if stopped."""
    for stream in (sys.stdout, sys.stderr):
        # A name that the terminal cannot encode must not lose the results.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), stopping.on_sigterm():
        warnings.simplefilter("ignore", Doubt)  # Reported with the result.
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        errors: list[Exception] = []
        try:
            args = _parse(sys.argv[1:] if argv is None else argv)
            args.unwritten = errors
            args.run(args)
            sys.stdout.flush()
        except KeyboardInterrupt as stop:
            print("\n".join(["Interrupted.", *_notes(stop)]), file=sys.stderr)
            return 143 if isinstance(stop, stopping.Terminated) else 130
        except BrokenPipeError:  # The reader, such as head, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except Exception as error:
            if os.environ.get("SBI_META_TRACEBACK"):
                raise
            errors.append(error)
    for failure in errors:
        print(f"sbi-meta: error: {_message(failure)}", file=sys.stderr)
    return 2 if errors else 0


def program() -> NoReturn:
    """Run `main` as the ``sbi-meta`` program, and exit with its status."""
    stopping.on_sigterm_until_exit()
    sys.exit(main())
