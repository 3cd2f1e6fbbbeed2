"""A simulator in another language."""

import contextlib
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence

import numpy as np

from sbi_meta.core import checks, stopping

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 0.3
_BRACED = re.compile(r"(?<!\$)\{([^{}]+)\}")
_PLAIN_NAME = re.compile(r"[A-Za-z_][\w.]*")  # Other braces may be the program's own syntax.
_R_INDEX = re.compile(r"^\s*\[\d+\]", re.MULTILINE)
# A decimal comma, or commas between thousands.
_ONE_NUMBER = re.compile(r"[-+]?(?:\d+,\d+(?:[eE][-+]?\d+)?|\d{1,3}(?:,\d{3})+\.\d+)")
_NUDGE = 1.234567e-3  # Enough to show in a few printed digits.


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

    Examples
    --------
    >>> import sys
    >>> import numpy as np
    >>> f = CommandSimulator([sys.executable, "-c", "print(-{a}, -2 * {a})"])
    >>> f({"a": 1.5}, np.random.default_rng(1)).tolist()
    [-1.5, -3.0]
    """

    releases_gil = True

    def __init__(self, command: str | Sequence[str], *, timeout: float | None = None) -> None:
        try:
            self.arguments = (
                _split(command) if isinstance(command, str) else list(map(str, command))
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
        self._asked = {name for a in self.arguments for name in _BRACED.findall(a)}

    @property
    def fingerprint(self) -> str | None:
        """With a seed, a checkpoint is checked by running the program; without, by its text."""
        return None if "seed" in self._asked else shlex.join(self.arguments)

    def __call__(self, params: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
        if unused := [name for name in params if name not in self._asked]:
            raise ValueError(f"The command does not use {unused[0]}. Put {{{unused[0]}}} in it.")
        checks.known_names(
            "The command", filter(_PLAIN_NAME.fullmatch, self._asked - {"seed"}), list(params)
        )
        seed = str(rng.integers(1, 2**31))
        arguments = self._filled(params, seed)
        text, errors = self._printed(arguments)
        if (word := _ambiguous(text)) and not self._separates_by_commas(params, seed):
            cause = (
                f"printed {word}, which may be one number; print decimal points, not decimal "
                "commas or commas between thousands, and put spaces between the pieces"
            )
            raise _failure(arguments, cause, errors)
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

    def _filled(self, params: Mapping[str, float], seed: str) -> list[str]:
        values = {"seed": seed} | {name: _spelt(x) for name, x in params.items()}
        return [_BRACED.sub(lambda m: values.get(m[1], m[0]), a) for a in self.arguments]

    def _separates_by_commas(self, params: Mapping[str, float], seed: str) -> bool:
        """Pieces that were whole numbers by chance are no longer so at a point nearby."""
        nearby = {name: x * (1 - _NUDGE) or _NUDGE for name, x in params.items()}
        try:
            text, _ = self._printed(self._filled(nearby, seed))
        except CommandError:
            return False
        return "," in text and not _ambiguous(text)

    def _printed(self, arguments: list[str]) -> tuple[str, str]:
        with stopping.on_sigterm():  # In a worker process too, the program must not outlive us.
            output, errors = self._run(arguments)
        return _R_INDEX.sub(" ", output.lstrip("\ufeff")), errors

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
            start_new_session=True,  # So that its children can be stopped too.
        ) as process:
            try:
                output, errors = self._await(process)
            except subprocess.TimeoutExpired as late:
                _stop(process)
                cause = (
                    f"was stopped after {self.timeout:g} s; raise the timeout if it needs longer"
                )
                raise _failure(
                    arguments, cause, (late.stderr or b"").decode(errors="replace")
                ) from None
            except BaseException:
                _stop(process)
                raise
        if process.returncode in (-signal.SIGINT, -signal.SIGTERM):
            # A cluster signals every process of a job. So wait for our own signal before reporting
            # the program's death as a failure.
            time.sleep(_GRACE_SECONDS)
            stopping.check()
        if process.returncode == -signal.SIGINT:
            raise KeyboardInterrupt
        if process.returncode:
            raise _failure(arguments, f"exited with status {process.returncode}", errors)
        return output, errors

    def _await(self, process: "subprocess.Popen[str]") -> tuple[str, str]:
        deadline = time.monotonic() + (self.timeout or math.inf)
        while True:
            try:
                return process.communicate(timeout=_POLL_SECONDS)
            except subprocess.TimeoutExpired:
                stopping.check()
                if time.monotonic() > deadline:
                    raise


def _ambiguous(text: str) -> str | None:
    """A word that may be one number or several, if no other shows that commas separate."""
    words = [x for word in text.replace(";", " ").split() if "," in (x := word.strip(","))]
    return words[0] if words and all(map(_ONE_NUMBER.fullmatch, words)) else None


def _stop(process: "subprocess.Popen[str]") -> None:
    """End a program and all that it started, after a moment in which to tidy up."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            try:
                os.killpg(process.pid, signal.SIGTERM)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_GRACE_SECONDS)
            finally:
                os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def _split(command: str) -> list[str]:
    """Words by this system's rules. On Windows, a backslash is special only before a quote."""
    if sys.platform != "win32":
        return shlex.split(command)
    words: list[str] = []
    quoted, between = False, True
    for token in re.findall(r'\\*"|\\+|.', command, re.DOTALL):
        if token.isspace() and not quoted:
            between = True
            continue
        if between:
            words.append("")
        between = False
        if token.endswith('"'):
            backslashes, escaped = divmod(len(token) - 1, 2)
            words[-1] += "\\" * backslashes + '"' * escaped
            quoted ^= not escaped
        else:
            words[-1] += token
    if quoted:
        raise ValueError("No closing quotation")
    return words


def _spelt(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _failure(arguments: list[str], cause: str, errors: str) -> CommandError:
    said = f" Its error output ends:\n{errors.strip()[-2000:]}" if errors.strip() else ""
    return CommandError(f"The command `{shlex.join(arguments)}` {cause}.{said}")
