"""Runs trials, keeps their verdicts, and turns them into a result, also after an error."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from sbi_meta.core.doubts import warn
from sbi_meta.core.result import show
from sbi_meta.eligibility.doubts import EmptySetWarning, RefusedCandidatesWarning
from sbi_meta.eligibility.result import EligibilitySet, Settings, point_at
from sbi_meta.eligibility.trial import Trial
from sbi_meta.running.runner import Runner
from sbi_meta.running.simulate import keeping_finished
from sbi_meta.running.work import stream


class Ledger:
    """The candidates tried so far. `method` names the search, if they come from one."""

    def __init__(
        self,
        trial: Trial,
        runner: Runner,
        varied: Sequence[str],
        log: Sequence[str],
        method: str | None = None,
    ) -> None:
        self.trial, self.runner = trial, runner
        self._varied, self._log, self._method = list(varied), tuple(log), method
        self._designs: list[dict[str, np.ndarray]] = []
        self._rows: list[np.ndarray] = []
        self.count_eligible = 0
        runner.width = len(Trial.COLUMNS)

    def run(self, design: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Try each candidate, and return the trial's columns: NaN where the simulator refused."""
        try:
            return dict(zip(Trial.COLUMNS, self.runner(design).T, strict=True))
        finally:
            done = self.runner.finished
            self._designs.append({name: values[done] for name, values in design.items()})
            self._rows.append(rows := self.runner.rows[done])
            self.count_eligible += int(np.sum(rows[:, 0] <= rows[:, 1]))

    def keeping_work(self) -> AbstractContextManager[None]:
        """Open the runner, and leave what was finished on any error."""
        return keeping_finished(self.runner, lambda: self._result(explain=False))

    def result(self) -> EligibilitySet:
        """The set, whose doubts are also issued as warnings."""
        found = self._result(explain=True)
        if found.refused.all():
            raise ValueError(self._refusals(found.candidates, found.refused, explain=True))
        warn(found.doubts)
        return found

    def _result(self, explain: bool) -> EligibilitySet:
        rule = self.trial.rule
        candidates = {
            name: np.concatenate([design[name] for design in self._designs])
            for name in self._designs[0]
        }
        distance, threshold, pvalue, overshoot, _ = np.concatenate(self._rows).T.copy()
        doubts: list[Any] = list(self.trial.doubts)
        if (refused := np.isnan(distance)).any():
            doubts.append(RefusedCandidatesWarning(self._refusals(candidates, refused, explain)))
        if not np.any(distance <= threshold):
            message = (
                f"None of the {len(distance):,} candidates is eligible. The model may be wrong, or "
                "the candidates too few or in the wrong place: try more around the nearest."
            )
            doubts.append(EmptySetWarning(message))
        settings = Settings(
            distance=rule.distance_name,
            threshold=rule.name,
            size=rule.size,
            observations=rule.distance.rows,
            features=rule.distance.width,
            threshold_source=rule.describe(),
            search=self._method,
        )
        return EligibilitySet(
            candidates,
            distance,
            threshold,
            pvalue if rule.name == "permutation" else None,
            rule.level,
            settings,
            tuple(self._varied),
            self._log,
            overshoot,
            doubts=tuple(doubts),
        )

    def _refusals(self, candidates: dict[str, Any], refused: np.ndarray, explain: bool) -> str:
        message = f"The simulator refused {refused.sum():,} of the {len(refused):,} candidates."
        if not explain:
            return message
        first = int(refused.argmax())
        point = point_at(candidates, first)
        entropy: Any = self.runner.entropy
        where = ", ".join(f"{name}={show(point[name])}" for name in self._varied)
        return f"{message} At {where}, it said: {self.trial.refusal(point, stream(entropy, first))}"
