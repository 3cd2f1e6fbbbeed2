"""Runs a search, and turns what it has found into a result."""

import functools
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_meta.core import checks, doubts
from sbi_meta.core.space import NaturalValues
from sbi_meta.metamodel.analyses import Analyses
from sbi_meta.results.answers import check_peaks
from sbi_meta.results.inference import InferResult
from sbi_meta.results.metamodel import interval_columns
from sbi_meta.running.simulate import attach_finished
from sbi_meta.search import stored
from sbi_meta.search.driver import Search
from sbi_meta.search.profiled import Profiled, check_profiles
from sbi_meta.search.ridge.curve import Curve
from sbi_meta.search.ridge.side import Station
from sbi_meta.search.ridge.slices import links
from sbi_meta.search.window.fitted import Fitted

_ERRORS = 1.959964  # From the middle of a 95% interval to its end.


@dataclass(frozen=True)
class Outcome:
    """A search at rest. Extending it leaves it as it was.

    If it `is_open`, no budget forbids the simulations that a small p-value needs.
    """

    search: Search
    is_open: bool = False

    def extend(
        self, budget: int | None, *, simulator: Any = None, derived: Any = None, **running: Any
    ) -> InferResult:
        budget = None if budget is None else checks.whole_number("budget", budget)
        search = stored.with_functions(self.search, simulator, derived).continued(budget, **running)
        stored.check_functions(search)
        search = stored.without_stored(search)
        ledger = search.ledger
        try:
            with ledger.runner:
                search.run(is_open=budget is None)
            ledger.runner.executor = None
            result = Outcome(search, is_open=budget is None).result()
        except BaseException as error:
            count = ledger.finished
            worked = count > len(ledger.runner.errors)
            attach_finished(error, ledger.simll() if worked else None, count * worked)
            raise
        doubts.warn(result.doubts)
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        stored.save(self.search, self._weights(), path)

    def result(self) -> InferResult:
        search = self.search
        problem, ledger = search.problem, search.ledger
        fitted = {name: self._fitted(name) for name in search.fitted}
        profiled = {name: self._profiled(name) for name in search.profiled}
        both: dict[str, Fitted | Profiled] = {**fitted, **profiled}
        answers = {name: both[name] for name in problem.wanted}
        found = list(ledger.doubts)
        if fitted:
            found += search.window.doubts(fitted, problem.levels)
        if profiled:
            is_biased = not search.peaks[0].precision.is_unbiased
            found += check_profiles(profiled, problem.level, is_biased=is_biased)
        left_out = search.summits[max(1, len(search.peaks)) :]
        next_fall = min((search.summits[0].height - x.height for x in left_out), default=np.inf)
        found += check_peaks(next_fall, 1 - problem.level)
        top = {name: (x, problem.targets[name].transform) for name, x in search.estimate().items()}
        # A share or a derived quantity keeps its value at the top, so that shares sum to one.
        top |= {
            k: (x.estimate, x.transform)
            for k, x in fitted.items()
            if x.is_determined and problem.coordinates.is_own(k)
        }
        loglik, variance = search.height or self._fitted_height()
        loglik_se = float(np.sqrt(variance))
        plunged = 0
        if fitted:
            final = search.window.explorer
            plunged = int(final.window.holds(final.points[final.plunged]).sum())
        natural = {x: float(y) for x, y in problem.coordinates.to_natural(search.top).items()}
        ends = [answer.ends(problem.levels) for answer in answers.values()]
        return InferResult(
            Analyses(ledger.simll(self._weights()), problem.options),
            **interval_columns(problem.wanted, problem.levels, ends),
            params=NaturalValues(problem.space.completed(natural)),
            methods={name: answer.method for name, answer in answers.items()},
            reasons={name: why for name, why in search.profiled.items() if why},
            loglik=loglik,
            loglik_se=loglik_se,
            peaks=self._peaks(loglik, loglik_se),
            rounds=[done._asdict() for done in ledger.rounds],
            budget=ledger.count,
            trajectories=sum(x.simulations * (x.particles or 0) for x in ledger.rounds) or None,
            undetermined=tuple(name for name, x in answers.items() if not x.is_determined),
            n_failed=sum(done.failed for done in ledger.rounds),
            n_plunged=plunged,
            advice={x: self._advice(x) for x in fitted if fitted[x].is_determined},
            _answers=answers,
            _top=top,
            _shortfalls={name: self._shortfall(name) for name in answers},
            _next_fall=next_fall,
            _ascents=search.ascents,
            _approximation=(problem.coordinates, search.top, *self._spread()),
            _links=[x for peak in search.peaks[:1] for c in peak.curves.values() for x in links(c)],
            _first_error=ledger.first_error,
            _search=self,
            doubts=tuple(found),
        )

    def _fitted(self, name: str) -> Fitted:
        answer = self.search.window.answer(name)
        if self.is_open and self.search.problem.method == "auto":
            return answer.backed_by(functools.partial(self._newly_profiled, name))
        return answer

    def _newly_profiled(self, name: str) -> Profiled:
        return Outcome(self.search.profiling(name), is_open=True)._profiled(name)

    def _profiled(self, name: str) -> Profiled:
        search = self.search
        target, peak = search.problem.targets[name], search.peaks[0]
        curves = [x.curves[name] for x in search.peaks if name in x.curves]
        if name not in peak.curves:
            value = search.estimate()[name]
            curves = [
                Curve(
                    target.transform,
                    Station(
                        value,
                        np.nan_to_num((search.height or [0.0])[0], neginf=0.0),
                        0.0,
                        peak.place,
                        np.empty(0),
                        0,
                    ),
                )
            ]
        is_settled = peak.is_settled and name in peak.curves
        tail = functools.partial(search.tail, name) if self.is_open and is_settled else None
        return Profiled(name, curves, target.coordinates, tail, is_settled=is_settled)

    def _advice(self, name: str) -> dict[str, Any]:
        """The window's, with a budget that counts the simulations run since it was fitted."""
        window = self.search.window
        row, since = (
            window.advice[name],
            self.search.ledger.count - len(window.analysis.sample.kept),
        )
        return row | {"budget_for_a_tenth": row["budget_for_a_tenth"] + since}

    def _spread(self) -> tuple[np.ndarray, np.ndarray]:
        """A root of the top's rough covariance, and each coordinate's 95% ends by it."""
        search = self.search
        place = search.peaks[0].place if search.peaks else None
        return (place or search.problem.place(search.top, search.error_axes)).unfolded(_ERRORS)

    def _shortfall(self, name: str) -> float:
        """The Jensen bias that a profile's heights have, and the fit's log-likelihood has not."""
        search = self.search
        if name not in search.profiled:
            noise = search.window.explorer.central_noise()
        else:
            noise = search.peaks[0].place.noise * (not search.peaks[0].precision.is_unbiased)
        return search.precision.is_unbiased * noise / 2

    def _weights(self) -> np.ndarray:
        """The last window's, or without one, 1 for the looks at the top."""
        search = self.search
        weights = np.zeros(search.ledger.kept)
        if search.explorer is not None:
            final = search.window.explorer if search.fitted else search.explorer.finished()
            weights[final.positions] = final.weights
        else:
            weights[search.ledger.looks_at_top()] = 1.0
        return weights

    def _fitted_height(self) -> tuple[float, float]:
        search = self.search
        if search.peaks:
            top = search.peaks[0].top
            return (np.nan, np.nan) if top is None else (top.height, top.variance)
        analysis = search.window.analysis
        fit = analysis.fit
        terms = fit.basis.values(analysis.sample.to_z(analysis.slope.estimate))
        jensen = search.precision.is_unbiased * search.window.explorer.central_noise() / 2
        return float(terms @ fit.coefficients + jensen), fit.rss / fit.df * terms @ fit.U @ terms

    def _peaks(self, loglik: float, loglik_se: float) -> list[dict[str, Any]]:
        search = self.search
        coordinates = search.problem.coordinates

        def row(point: np.ndarray, height: float, se: float, starts: int) -> dict[str, Any]:
            params = {name: float(x) for name, x in coordinates.to_natural(point).items()}
            return {
                "params": params,
                "loglik": float(height),
                "loglik_se": float(se),
                "starts": starts,
            }

        starts = (
            search.peaks[0].starts
            if search.peaks
            else search.summits[0].starts
            if search.summits
            else 1
        )
        rivals = [
            (x.place.point, x.top.height, x.top.variance**0.5, x.starts)
            for x in search.peaks[1:]
            if x.top
        ]
        lower = search.summits[max(1, len(search.peaks)) :]
        others = rivals + [(x.place.point, x.height, x.variance**0.5, x.starts) for x in lower]
        return [
            row(search.top, loglik, loglik_se, starts),
            *(row(*x) for x in sorted(others, key=lambda x: -x[1])),
        ]
