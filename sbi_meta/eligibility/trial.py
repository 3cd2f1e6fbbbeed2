"""One candidate's trial: simulate, extract features, compare, and return a few numbers."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks, limits
from sbi_meta.core.protocols import Abilities
from sbi_meta.eligibility.doubts import LevelWarning
from sbi_meta.eligibility.rules import Criterion, Rule
from sbi_meta.running.runner import digest

OutputSimulator = Callable[[Mapping[str, Any], int, np.random.Generator], ArrayLike]
Extractor = Callable[[np.ndarray], ArrayLike]


def as_rows(
    what: str, value: Any, count: int | None = None, width: int | None = None
) -> np.ndarray:
    """`value` as finite numbers of shape (count, width). A vector is one column."""
    if value is None:
        raise TypeError(f"{what} is None. Give an array with one row for each run.")
    given = checks.floats(what, value)
    rows = given[:, None] if given.ndim == 1 else given
    if rows.ndim != 2 or not rows.size or count not in (None, len(rows)):
        wanted = "one row for each run" if count is None else f"{count} rows, one for each run"
        raise ValueError(f"{what} has shape {given.shape}. Give a vector or matrix of {wanted}.")
    if width not in (None, rows.shape[1]):
        raise ValueError(
            f"{what} has shape {given.shape}, so {rows.shape[1]} value(s) a run, but the observed "
            f"data have {width}. Give both the same columns, with one row for each run."
        )
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"{what} is {rows[row, column]} in row {row}, column {column}. Only finite numbers can "
            "be compared: code such runs with a finite value, in the data and the simulator alike."
        )
    return rows


def check_simulator(simulator: Any) -> None:
    if not callable(simulator):
        raise TypeError(
            f"simulator is a {type(simulator).__name__}. Give a function g(params, size, rng) "
            "that returns `size` rows of outputs."
        )


class Trial:
    """A job for the runner. Simulated rows never leave it, so memory does not grow with them."""

    # The signature lets a checkpoint tell two simulators apart where their distances tie.
    COLUMNS = ("distance", "threshold", "pvalue", "overshoot", "signature")

    def __init__(
        self,
        simulator: OutputSimulator,
        observed: ArrayLike,
        features: Extractor | None,
        criterion: Criterion,
        *,
        skip_refused: bool,
    ) -> None:
        check_simulator(simulator)
        self.simulator, self.features = simulator, features
        self.skip_refused = checks.flag("skip_refused", skip_refused)
        self.releases_gil = Abilities(simulator).releases_gil
        self._first_refusal: tuple[dict[str, Any], str] | None = None
        self._headings = list(getattr(observed, "columns", ()))
        rows = as_rows("observed", observed)
        if len(rows) < 2:
            raise ValueError(
                f"observed has shape {np.shape(observed)}, which is one run. Give two or more "
                "independent runs, one in each row."
            )
        self.outputs, self.doubts = rows.shape[1], []
        extracted = rows if features is None else self._observed_features(features, rows)
        self.rule = Rule(extracted, criterion)
        self.doubts += self.rule.doubts
        if (size := self.rule.size) * self.outputs > limits.MAX_VALUES:
            raise ValueError(f"size is {size:,}, too many rows to hold in memory. Use fewer.")
        self.identity = {
            "set of observations": [list(rows.shape), digest(rows)],
            "choice of features": digest(extracted),
            "size": self.rule.size,
            "level": self.rule.level,
            "distance": self.rule.distance_name,
            "threshold": self.rule.describe(),
            "simulator": Abilities(simulator).fingerprint,
        }

    def _observed_features(self, features: Any, rows: np.ndarray) -> np.ndarray:
        if not callable(features):
            raise TypeError(
                f"features is {features!r:.60}. Give a function from a (rows, outputs) array to a "
                "(rows, features) array."
            )
        if hasattr(features, "trained_on") and features.trained_on(rows):
            raise ValueError(
                "features was trained on some of the observed rows, so the set would not keep its "
                "level. Train it on one part of the observations, and give the rest as observed."
            )
        what, half = "The result of features(observed)", max(2, len(rows) // 2)
        extracted = as_rows(what, features(rows.copy()), len(rows))
        alone = checks.floats(what, features(rows[:half].copy()))
        # Single precision may round differently in a batch of another size.
        slack = 1e-3 * np.ptp(extracted, axis=0) + 1e-5 * np.abs(extracted).max(axis=0) + 1e-7
        if alone.size != extracted[:half].size or np.any(
            np.abs(alone.reshape(half, -1) - extracted[:half]) > slack
        ):
            message = (
                "A row's features change with the other rows given, or from call to call. The "
                "level needs each row to be treated alone: fix any centring or scaling beforehand."
            )
            self.doubts.append(LevelWarning(message))
        return extracted

    def __call__(self, params: Mapping[str, Any], rng: np.random.Generator) -> Any:
        rule = self.rule
        try:
            outputs = self.simulator(dict(params), rule.size, rng)
        except ValueError as error:
            if not self.skip_refused:
                raise
            self._first_refusal = self._first_refusal or (dict(params), str(error))
            return np.nan
        self._check_headings(outputs)
        rows = as_rows("The simulator's output", outputs, rule.size, self.outputs)
        signature = np.abs(rows).mean()
        if self.features is not None:
            what = "The result of features(simulated)"
            rows = as_rows(what, self.features(rows), rule.size, rule.distance.width)
        verdict = rule(rows, rng)
        return *verdict, rule.distance.overshoot(rows, verdict[0]), signature

    def refusal(self, params: Mapping[str, Any], rng: np.random.Generator) -> str:
        """Why the simulator refused. It is asked again if that was in another process or run."""
        if self._first_refusal is None or self._first_refusal[0] != params:
            self._first_refusal = None
            self(params, rng)
        return self._first_refusal[1] if self._first_refusal else "no reason was recorded"

    def _check_headings(self, outputs: Any) -> None:
        """Columns are matched by position, which two data frames' names may contradict."""
        headings = list(getattr(outputs, "columns", ()))
        if headings != self._headings and set(headings) == set(self._headings):
            raise ValueError(
                f"The simulator's columns are {checks.some(headings)}, and the observed ones "
                f"{checks.some(self._headings)}. Put them in the same order."
            )
