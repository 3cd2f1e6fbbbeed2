"""A simulator in another language."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence

import numpy as np

from sbi_meta.core import checks

_PLACEHOLDER = re.compile(r"(?<!\$)\{([A-Za-z_][\w.]*)\}")
_R_INDEX = re.compile(r"^\s*\[\d+\]", re.MULTILINE)
_DECIMAL_COMMAS = re.compile(r"-?\d+,\d+(?:[eE][-+]?\d+)?")


class CommandError(RuntimeError):
    """The program failed, ran out of time, or printed something other than numbers."""


class CommandSimulator:
    """A log-likelihood simulator that runs a program for each point.

    Parameters
    ----------
    command
        The program and its arguments, as a list or a string split as a shell would split it. No
        shell runs. ``{name}`` stands for a parameter's natural-scale value, and ``{seed}`` for a
        whole number from 1 to 2^31 - 1. The program prints its pieces to standard output,
        separated by spaces, commas or lines.
    timeout
        Seconds after which the program is stopped.
    """

    releases_gil = True

    def __init__(self, command: str | Sequence[str], *, timeout: float | None = None) -> None:
        try:
            self.arguments = (
                shlex.split(command) if isinstance(command, str) else list(map(str, command))
            )
        except ValueError as error:
            raise ValueError(f"command is {command!r}: {error}. Close its quotes.") from None
        if not self.arguments:
            raise ValueError(
                "command is empty. Give a program, such as 'Rscript sim.R {kappa} {seed}'."
            )
        if timeout is not None and not timeout > 0:
            raise ValueError(f"timeout is {timeout!r}. Give a positive number of seconds.")
        self.timeout = timeout
        self._asked = {name for a in self.arguments for name in _PLACEHOLDER.findall(a)}

    @property
    def fingerprint(self) -> str | None:
        """With a seed, a checkpoint is checked by running the program; without, by its text."""
        return None if "seed" in self._asked else shlex.join(self.arguments)

    def __call__(self, params: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
        if unused := [name for name in params if name not in self._asked]:
            raise ValueError(f"The command does not use {unused[0]}. Put {{{unused[0]}}} in it.")
        checks.known_names("The command", self._asked - {"seed"}, list(params))
        values = {"seed": str(rng.integers(1, 2**31))} | {x: _spelt(v) for x, v in params.items()}
        arguments = [_PLACEHOLDER.sub(lambda m: values[m[1]], a) for a in self.arguments]
        output, errors = self._run(arguments)
        text = _R_INDEX.sub(" ", output.lstrip("\ufeff"))
        words = text.replace(";", " ").split()
        if len(words) > 1 and all(_DECIMAL_COMMAS.fullmatch(word) for word in words):
            raise _failure(
                arguments, f"printed decimal commas, as in {words[0]}; print points", errors
            )
        try:
            pieces = [np.nan if x == "NA" else float(x) for x in re.findall(r"[^\s,;]+", text)]
        except ValueError as error:
            cause = f"printed more than numbers ({error}); send the rest to standard error"
            raise _failure(arguments, cause, errors) from None
        if not pieces:
            raise _failure(
                arguments, "printed nothing; print one piece for each observation", errors
            )
        return np.array(pieces)

    def _run(self, arguments: list[str]) -> tuple[str, str]:
        if shutil.which(arguments[0]) is None:
            raise _failure(
                arguments, "was not found, or cannot be run; check its name and PATH", ""
            )
        with subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=self.timeout is not None,  # So that its children can be stopped too.
        ) as process:
            try:
                output, errors = process.communicate(timeout=self.timeout)
            except subprocess.TimeoutExpired:
                self._stop(process)
                cause = (
                    f"was stopped after {self.timeout:g} s; raise the timeout if it needs longer"
                )
                raise _failure(arguments, cause, process.communicate()[1]) from None
            except BaseException:
                self._stop(process)
                raise
        if process.returncode == -signal.SIGINT:
            raise KeyboardInterrupt
        if process.returncode:
            raise _failure(arguments, f"exited with status {process.returncode}", errors)
        return output, errors

    def _stop(self, process: "subprocess.Popen[str]") -> None:
        if self.timeout is not None and sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()


def _spelt(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _failure(arguments: list[str], cause: str, errors: str) -> CommandError:
    said = f" Its error output ends:\n{errors.strip()[-2000:]}" if errors.strip() else ""
    return CommandError(f"The command `{shlex.join(arguments)}` {cause}.{said}")
