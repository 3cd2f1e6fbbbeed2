"""A panel's searches as one result, which can be extended and saved."""

import copy
import os
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sbi_meta.core import checks, doubts
from sbi_meta.core.space import Coordinates, Derived, NaturalValues
from sbi_meta.results.inference import InferResult
from sbi_meta.results.metamodel import interval_columns
from sbi_meta.search import stored
from sbi_meta.search.driver import Search
from sbi_meta.search.outcome import Outcome, basis_of, deadline_of
from sbi_meta.search.panel.finished import keeping_searches
from sbi_meta.search.panel.stages import SHARED, Stages, part_of
from sbi_meta.search.profile.answer import Profiled

_LOPSIDED = 2.0  # One side of an interval over the other, past which a profile is not quadratic.
_COST = 3  # In panels, of one more simulation in each search: a pair, and the units' together.


@dataclass(frozen=True)
class Parts:
    """The searches, which together make one result.

    `resting` is the log-likelihood of the units that are in no search, and its error.
    `stored_estimate` has the derived quantities of a fit that was read from a file.
    """

    stages: Stages
    fits: dict[str, InferResult]
    first_budget: int
    is_settled: bool
    resting: Sequence[float] = (0.0, 0.0)
    stored_estimate: dict[str, float] = field(default_factory=dict)

    def extend(
        self,
        budget: int | None,
        *,
        simulator: Any = None,
        derived: Any = None,
        time_limit: float | None = None,
        **running: Any,
    ) -> InferResult:
        deadline = deadline_of(time_limit)
        if running.get("checkpoint"):
            raise ValueError("A panel's searches keep their own checkpoints. Leave it out.")
        each = None if budget is None else checks.whole_number("budget", budget, _COST) // _COST
        parts = self.with_functions(simulator, derived)
        for fit in parts.fits.values():
            stored.check_functions(_search(fit))
        fits = dict(parts.fits)
        with (
            keeping_searches(fits),
            warnings.catch_warnings(action="ignore", category=doubts.Doubt),
        ):
            for done, (name, fit) in enumerate(parts.fits.items()):
                seconds = max((deadline - time.monotonic()) / (len(fits) - done), 1e-9)
                fits[name] = fit.extend(each, time_limit=seconds, **running)
        result = replace(parts, fits=fits, stored_estimate={}).result()
        doubts.warn(result.doubts)
        return result

    def joint_pvalues(self, names: Sequence[str], nulls: np.ndarray) -> np.ndarray | None:
        is_shared = SHARED in self.fits and not any(self.stages.home.get(x, x) for x in names)
        return self.fits[SHARED]._search.joint_pvalues(names, nulls) if is_shared else None

    def leave_on(self, error: KeyboardInterrupt) -> None:
        """Give it the fit so far, with the intervals of the searches that have begun."""
        stages, problem = copy.copy(self.stages), self.stages.problem
        if wanted := tuple(x for x in problem.wanted if part_of(stages.home[x]) in self.fits):
            stages.problem = replace(problem, wanted=wanted)
            error.fit = replace(self, stages=stages).result()  # type: ignore[attr-defined]

    def save(self, path: str | os.PathLike[str]) -> None:
        """The first search's simulations are the file's own, as they are the result's."""
        first, *others = self.fits.values()
        state = {
            "panel": self.stages.state(),
            "searches": {x: stored.search_state(_search(fit)) for x, fit in self.fits.items()},
            "ll": [fit.simll.ll for fit in others],
            "first_budget": self.first_budget,
            "is_settled": self.is_settled,
            "resting": self.resting,
            "estimate": self._estimate(),
        }
        stored.write(state, first.simll, path)

    @classmethod
    def restored(cls, state: dict[str, Any], ll: np.ndarray) -> Self:
        searches = zip(state["searches"].items(), [ll, *state["ll"]], strict=True)
        fits = {x: Outcome(stored.restored_search(own, y)).result() for (x, own), y in searches}
        stages = Stages.restored(state["panel"])
        own = state["first_budget"], state["is_settled"], state.get("resting", (0.0, 0.0))
        return cls(stages, fits, *own, state["estimate"])

    def with_functions(self, simulator: Any, derived: Derived | None) -> Self:
        """With the panel's simulator and the derived functions, checked against what was stored."""
        if simulator is None and derived is None:
            return self
        stages = (
            copy.copy(self.stages) if simulator is None else self.stages.with_simulator(simulator)
        )
        if derived is not None:
            stages.problem = stored.with_derived(
                stages.problem, derived, self._point(), self._estimate()
            )
        fits = {}
        for part, fit in self.fits.items():
            own = {x: f for x, f in (derived or {}).items() if x in fit.estimate}
            given = None if simulator is None else stages.simulator_of(part)
            fits[part] = Outcome(stored.with_functions(_search(fit), given, own or None)).result()
        return replace(self, stages=stages, fits=fits)

    def _params(self) -> dict[str, float]:
        """Every varied parameter: from its own search, or else on its ridge."""
        params, home = self.stages.values(), self.stages.home
        return params | {
            x: fit.params[x] for x in params if (fit := self.fits.get(part_of(home[x]))) is not None
        }

    def _point(self) -> np.ndarray:
        return self.stages.problem.coordinates.to_estimation(self._params())

    def _estimate(self) -> dict[str, float]:
        point, targets = self._point(), self.stages.problem.targets.items()
        return self.stored_estimate | {x: float(f(point)) for x, f in targets if f.is_computable}

    def result(self) -> InferResult:
        problem, home, fits = self.stages.problem, self.stages.home, self.fits
        params = self._params()
        maximum = {x: (y, problem.targets[x].transform) for x, y in self._estimate().items()}
        given = {name: fits[part_of(home[name])] for name in problem.wanted}
        answers = {name: fit._answers[name] for name, fit in given.items()}
        first = next(iter(fits.values()))
        logliks = [first] if SHARED in fits else list(fits.values())
        loglik = self.resting[0] + sum(fit.loglik for fit in logliks)
        error = float(np.hypot.reduce([self.resting[1], *(fit.loglik_se for fit in logliks)]))
        share = {x: 2.0 if x == SHARED else 1 / len(self.stages.units) for x in fits}
        for name, fit in given.items():  # A unit's search leaves out the others' constant terms.
            if fit is not fits.get(SHARED) and isinstance(answer := answers[name], Profiled):
                answers[name] = answer.lifted(loglik - fit.loglik)
        ends = [answer.ends(problem.levels) for answer in answers.values()]
        return replace(
            first,
            **interval_columns(problem.wanted, problem.levels, ends),
            params=NaturalValues(problem.space.completed(params)),
            methods={name: answer.method for name, answer in answers.items()},
            reasons={name: fit.reasons[name] for name, fit in given.items() if name in fit.reasons},
            robust_factors={
                x: fit.robust_factors[x] for x, fit in given.items() if x in fit.robust_factors
            },
            loglik=loglik,
            loglik_se=error,
            peaks=[{"params": params, "loglik": loglik, "loglik_se": error, "starts": 1}],
            budget=self.first_budget + round(sum(fits[x].budget * share[x] for x in fits)),
            trajectories=None,
            undetermined=tuple(name for name, fit in given.items() if name in fit.undetermined),
            n_failed=sum(fit.n_failed for fit in fits.values()),
            advice={name: fit.advice[name] for name, fit in given.items() if name in fit.advice},
            _answers=answers,
            _maximum=maximum | {name: fit._maximum[name] for name, fit in given.items()},
            _shortfalls={name: fit._shortfalls[name] for name, fit in given.items()},
            # Its searches see parts of the data, so their numbers of pieces say nothing.
            _basis=basis_of(problem, 1, first._basis.is_unbiased, first._basis.jensen_bias),
            _search=self,
            doubts=self._doubts(),
        )

    def _doubts(self) -> tuple[doubts.Doubt, ...]:
        found = list(self.stages.doubts)
        found += [
            type(x)(f"For {part}: {x}") for part, fit in self.fits.items() for x in fit.doubts
        ]
        if not self.is_settled or self.stages.problem.box:
            message = (
                "The units' own parameters had not settled, or were searched from the middle of "
                "their ranges only. Start again from this estimate, or from another."
            )
            found.append(doubts.NotSettledWarning(message))
        if lopsided := len(self.fits) > 1 and _lopsided(self.fits.get(SHARED), self.stages.shared):
            message = (
                f"The profile of {', '.join(lopsided)} is far from quadratic, which the intervals "
                "of the units' own parameters assume. Take those as rough, or fix it."
            )
            found.append(doubts.MisfitWarning(message))
        return tuple(found)


def _search(fit: InferResult) -> Search:
    assert isinstance(fit._search, Outcome)
    return fit._search.search


def _lopsided(fit: InferResult | None, shared: Coordinates) -> list[str]:
    found = []
    for name, answer in fit._answers.items() if fit else ():
        sides = np.abs(np.ravel(answer.ends(np.array([0.95]))[:2]) - answer.estimate)
        if name in shared.names and not sides.max() < _LOPSIDED * sides.min():
            found.append(name)
    return found
