"""What is left on the error when a panel's fit stops early."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sbi_meta.metamodel.simll import SimLL, from_owned
from sbi_meta.results.inference import InferResult
from sbi_meta.running.runner import Runner
from sbi_meta.running.simulate import attach_finished
from sbi_meta.search.panel.stages import Stages


class RecordingRunner(Runner):
    """The first stage's runner, whose rows hold each unit's log-likelihood and its variance."""

    def __init__(self, simulator: Any, **options: Any) -> None:
        super().__init__(simulator, **options)
        self.stages: Stages | None = None
        self._rounds: list[tuple[dict[str, np.ndarray], np.ndarray]] = []

    def __call__(self, design: Mapping[str, np.ndarray], *args: Any, **options: Any) -> np.ndarray:
        # Another processor or NumPy rounds the points otherwise, and must still resume.
        design = self.as_stored(design, list(design), loosely=False)
        try:
            return super().__call__(design, *args, **options)
        finally:
            if (done := self.finished).any():
                self._rounds.append(({x: c[done] for x, c in design.items()}, self.rows[done]))

    def simulations(self) -> dict[str, SimLL]:
        """For each unit, its log-likelihood as one piece."""
        if not (self._rounds and self.stages):
            return {}
        totals, found = np.vstack([rows[:, ::2] for _, rows in self._rounds]), {}
        for k, unit in enumerate(self.stages.units):
            names = [*self.stages.shared.transforms, *unit.varied]
            transforms = {x: self.stages.problem.space.transforms[x] for x in names}
            columns = [
                transforms[x].to_estimation(x, np.concatenate([d[x] for d, _ in self._rounds]))
                for x in names
            ]
            found[f"first stage, unit {unit.label}"] = from_owned(
                totals[None, :, k], np.column_stack(columns), None, names, transforms, None
            )
        return found


@contextlib.contextmanager
def keeping_searches(
    fits: Mapping[str, InferResult], first: RecordingRunner | None = None
) -> Iterator[None]:
    """Leave on an error the simulations of the `first` stage, of `fits` and of the next search."""
    try:
        yield
    except BaseException as error:
        finished = first.simulations() if first else {}
        finished |= {name: fit.simll for name, fit in fits.items()}
        if (last := getattr(error, "finished", None)) is not None:
            finished["interrupted search"] = last
        error.__notes__ = [x for x in getattr(error, "__notes__", ()) if "`finished`" not in x]
        attach_finished(error, finished or None, sum(len(s.weights) for s in finished.values()))
        raise
