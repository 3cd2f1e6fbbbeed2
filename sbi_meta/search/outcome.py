"""Runs a search, and turns what it has found into a result."""

import contextlib
import functools
import numbers
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from sbi_meta.core import checks, doubts
from sbi_meta.core.space import NaturalValues, as_dict
from sbi_meta.metamodel.analyses import Analyses
from sbi_meta.results.answers import check_peaks
from sbi_meta.results.inference import Basis, InferResult
from sbi_meta.results.metamodel import interval_columns
from sbi_meta.running.checkpoint import header_of
from sbi_meta.running.runner import OutOfTime, Runner
from sbi_meta.running.simulate import attach_finished
from sbi_meta.search import approximation, stored
from sbi_meta.search.arguments import checked_budget
from sbi_meta.search.cautions import check_effort
from sbi_meta.search.driver import Search
from sbi_meta.search.effort import Precision
from sbi_meta.search.ledger import Ledger
from sbi_meta.search.problem import Problem
from sbi_meta.search.profile.answer import Profiled, check_profiles
from sbi_meta.search.profile.curve import Curve
from sbi_meta.search.profile.noise import USABLE_VARIANCE
from sbi_meta.search.profile.point import Point
from sbi_meta.search.refit import carry_over
from sbi_meta.search.window.fitted import Fitted

_ERRORS = 1.959964  # From the middle of a 95% interval to its end.
_MOST_JOINT_NULLS = 25  # Each is a climb of its own.


def deadline_of(time_limit: float | None) -> float:
    """The `time.monotonic` at which a limit in seconds runs out."""
    if time_limit is None:
        return np.inf
    if isinstance(time_limit, bool) or not (
        isinstance(time_limit, numbers.Real) and time_limit > 0
    ):
        raise ValueError(f"time_limit is {time_limit!r}. Give a positive number of seconds.")
    return time.monotonic() + float(time_limit)


@dataclass(frozen=True)
class Outcome:
    """A search at rest. Extending it leaves it as it was.

    If it `is_open`, no budget forbids the simulations that a small p-value needs.
    """

    search: Search
    is_open: bool = False

    def extend(
        self,
        budget: int | None,
        *,
        simulator: Any = None,
        derived: Any = None,
        time_limit: float | None = None,
        **running: Any,
    ) -> InferResult:
        budget = None if budget is None else checks.whole_number("budget", budget)
        known, given = self.search.problem.targets, as_dict("derived", derived)
        old = {name: f for name, f in given.items() if name in known}
        search = stored.with_functions(self.search, simulator, old or None)
        if new := {name: f for name, f in given.items() if name not in known}:
            search = stored.with_new_quantities(search, new)
        stored.check_functions(search)
        outcome = Outcome(stored.without_stored(search))
        return outcome.continued(budget, deadline_of(time_limit), **running).reported()

    def continued(
        self, budget: int | None, deadline: float, *, is_replay: bool = False, **running: Any
    ) -> "Outcome":
        """After more simulations. Any error keeps the finished ones, and Ctrl-C the fit too."""
        search = self.search.continued(budget, **running)
        ledger, runner = search.ledger, search.ledger.runner
        runner.total += budget or 0
        try:
            try:
                with runner:
                    runner.deadline = approximation.begin(search, budget, deadline)
                    search.run(is_open=budget is None, is_replay=is_replay)
            except OutOfTime:
                search.stop("time")
            approximation.finish(search, budget, -np.inf if is_replay else deadline)
        except BaseException as error:
            worked = ledger.finished > len(runner.errors)
            attach_finished(error, ledger.simll() if worked else None, ledger.finished * worked)
            if isinstance(error, KeyboardInterrupt) and ledger.witness is not None:
                search.stop("interrupt")
                with contextlib.suppress(ValueError):
                    error.fit = Outcome(search).result()  # type: ignore[attr-defined]
                    error.add_note("The best fit so far is in this error's `fit`.")
            raise
        finally:
            runner.executor, runner.deadline, runner.total = None, np.inf, runner.count
        return Outcome(search, is_open=budget is None and search.stopped_by != "time")

    def reported(self) -> InferResult:
        """The result, with a warning of each doubt."""
        try:
            result = self.result()
        except ValueError as error:
            attach_finished(error, self.search.ledger.simll(), self.search.ledger.finished)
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
        found = [*ledger.doubts, *check_effort(search), *approximation.check_blocks(search)]
        if fitted:
            found += search.window.doubts(fitted, problem.levels)
        if profiled:
            is_biased = not search.peaks[0].is_unbiased
            found += check_profiles(profiled, problem.level, is_biased=is_biased)
        left_out = search.maxima[max(1, len(search.peaks)) :]
        next_drop = min((search.maxima[0].loglik - x.loglik for x in left_out), default=np.inf)
        found += check_peaks(next_drop, 1 - problem.level)
        maximum = {
            name: (x, problem.targets[name].transform) for name, x in search.estimate().items()
        }
        # A share or a derived quantity keeps its value at the maximum, so that shares sum to one.
        maximum |= {
            k: (x.estimate, x.transform)
            for k, x in fitted.items()
            if x.is_determined and problem.coordinates.is_own(k)
        }
        loglik, variance = search.loglik or self._fitted_loglik()
        loglik_se = float(np.sqrt(variance))
        outliers = 0
        if fitted:
            final = search.window.explorer
            outliers = int(final.window.holds(final.points[final.is_outlier]).sum())
        natural = {x: float(y) for x, y in problem.coordinates.to_natural(search.maximum).items()}
        trajectories = sum(x.simulations * (x.particles or 0) for x in ledger.rounds)
        ends = [answer.ends(problem.levels) for answer in answers.values()]
        return InferResult(
            Analyses(ledger.simll(self._weights()), problem.options),
            **interval_columns(problem.wanted, problem.levels, ends),
            params=NaturalValues(problem.space.completed(natural)),
            methods={name: answer.method for name, answer in answers.items()},
            reasons={name: why for name, why in search.profiled.items() if why},
            robust_factors={name: x.main.cutoff.factor for name, x in profiled.items()},
            loglik=loglik,
            loglik_se=loglik_se,
            peaks=self._peaks(loglik, loglik_se),
            rounds=[done._asdict() for done in ledger.rounds],
            budget=ledger.count,
            trajectories=(trajectories and trajectories + ledger.pilot_trajectories) or None,
            undetermined=tuple(name for name, x in answers.items() if not x.is_determined),
            n_failed=sum(done.failed for done in ledger.rounds),
            n_plunged=outliers,
            advice={x: self._advice(x) for x in fitted if fitted[x].is_determined},
            approximate_filter=search.approximation,
            _answers=answers,
            _maximum=maximum,
            _shortfalls={name: self._shortfall(name) for name in answers},
            _next_drop=next_drop,
            _ascents=search.ascents,
            _approximation=(problem.coordinates, search.maximum, *self._spread()),
            _ridge_points=[
                x for peak in search.peaks[:1] for c in peak.curves.values() for x in c.ridge()
            ],
            _first_error=ledger.first_error,
            _basis=self._basis(),
            _search=self,
            doubts=tuple(found),
        )

    def joint_pvalues(self, names: Sequence[str], nulls: np.ndarray) -> np.ndarray | None:
        """By the likelihood ratio, for profiled parameters. None if it cannot be simulated."""
        search = self.search
        peak = search.peaks[0] if search.peaks else None
        if not (self.is_open and peak and peak.is_settled and len(nulls) <= _MOST_JOINT_NULLS):
            return None
        if not all(x in peak.curves and search.problem.coordinates.is_own(x) for x in names):
            return None
        # The mean robust factor is Rao and Scott's first-order correction.
        factor = np.mean([peak.curves[name].cutoff.factor for name in names])
        return chdtrc(len(names), 2 * search.joint_drops(names, nulls) / factor)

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
            loglik = np.nan_to_num((search.loglik or [0.0])[0], neginf=0.0)
            curves = [Curve(target.transform, Point(value, loglik, 0.0, peak.place))]
        is_settled = peak.is_settled and name in peak.curves
        tail = functools.partial(search.tail, name) if self.is_open and is_settled else None
        level = float(search.problem.levels.min())
        return Profiled(name, curves, target.coordinates, tail, is_settled=is_settled, level=level)

    def _advice(self, name: str) -> dict[str, Any]:
        """The window's, with a budget that counts the simulations run since it was fitted."""
        window = self.search.window
        row, since = (
            window.advice[name],
            self.search.ledger.count - len(window.analysis.sample.kept),
        )
        return row | {"budget_for_a_tenth": row["budget_for_a_tenth"] + since}

    def _spread(self) -> tuple[np.ndarray, np.ndarray]:
        """A root of the maximum's rough covariance, and each coordinate's 95% ends by it."""
        search = self.search
        place = search.peaks[0].place if search.peaks else None
        return (place or search.problem.place(search.maximum, search.error_axes)).unfolded(_ERRORS)

    def _shortfall(self, name: str) -> float:
        """The Jensen bias that a profile's points have, and the fit's log-likelihood has not."""
        search = self.search
        if name not in search.profiled:
            noise = search.window.explorer.central_noise()
        else:
            noise = search.peaks[0].place.noise.variance * (not search.peaks[0].is_unbiased)
        return search.precision.is_unbiased * noise / 2

    def _basis(self) -> Basis:
        search, is_unbiased = self.search, self.search.precision.is_unbiased
        if search.peaks:
            noise = search.peaks[0].place.noise.variance
        else:
            noise = search.window.explorer.central_noise()
        # Averaging likelihoods removes the bias only while the noise is moderate.
        bias = 0.0 if is_unbiased and noise <= USABLE_VARIANCE else noise / 2
        return basis_of(search.problem, search.ledger.runner.width or 1, is_unbiased, bias)

    def _weights(self) -> np.ndarray:
        """The last window's, or without one, 1 for the simulations about the maximum."""
        search = self.search
        weights = np.zeros(search.ledger.kept)
        if search.explorer is not None:
            final = search.window.explorer if search.fitted else search.explorer.finished()
            weights[final.positions] = final.weights
        else:
            phases = ("maximum", "update", *["profile"] * search.problem.is_small)
            weights[search.weighted or search.ledger.near_maximum(phases)] = 1.0
            weights[np.isnan(search.ledger.totals())] = 0.0
        return weights

    def _fitted_loglik(self) -> tuple[float, float]:
        search = self.search
        if search.peaks:
            if (maximum := search.peaks[0].maximum) is None:
                return (search.ledger.best or [np.nan])[0], np.nan
            if search.peaks[0].is_coupled:  # Only differences from it have been measured.
                return maximum.loglik, np.nan
            return maximum.loglik, maximum.variance + maximum.place.noise.variance / 2
        analysis = search.window.analysis
        fit = analysis.fit
        terms = fit.basis.values(analysis.sample.to_z(analysis.slope.estimate))
        jensen = search.precision.is_unbiased * search.window.explorer.central_noise() / 2
        return float(terms @ fit.coefficients + jensen), fit.rss / fit.df * terms @ fit.U @ terms

    def _peaks(self, loglik: float, loglik_se: float) -> list[dict[str, Any]]:
        search = self.search
        coordinates = search.problem.coordinates

        def row(point: np.ndarray, loglik: float, se: float, starts: int) -> dict[str, Any]:
            params = {name: float(x) for name, x in coordinates.to_natural(point).items()}
            return {
                "params": params,
                "loglik": float(loglik),
                "loglik_se": float(se),
                "starts": starts,
            }

        starts = (
            search.peaks[0].starts
            if search.peaks
            else search.maxima[0].starts
            if search.maxima
            else 1
        )
        rivals = [
            (x.place.point, x.maximum.loglik, x.maximum.variance**0.5, x.starts)
            for x in search.peaks[1:]
            if x.maximum
        ]
        lower = search.maxima[max(1, len(search.peaks)) :]
        others = rivals + [(x.place.point, x.loglik, x.variance**0.5, x.starts) for x in lower]
        return [
            row(search.maximum, loglik, loglik_se, starts),
            *(row(*x) for x in sorted(others, key=lambda x: -x[1])),
        ]


def basis_of(problem: Problem, pieces: int, is_unbiased: bool, jensen_bias: float) -> Basis:
    space, varied = problem.space, {*problem.start}
    varied |= {x for group in space.simplexes if varied & {*group} for x in group} - {*space.fixed}
    held = {name: x for name, x in space.completed(problem.start).items() if name not in varied}
    free = problem.coordinates.dim
    return Basis(problem.data, pieces, free, held, space.simplexes, is_unbiased, jensen_bias)


def new_search(
    problem: Problem,
    simulator: Any,
    budget: int | None,
    deadline: float,
    *,
    is_part: bool = False,
    earlier: InferResult | None = None,
    **running: Any,
) -> Outcome:
    """`running` holds `infer`'s rng, workers, executor, checkpoint and progress.

    If it `is_part` of a panel's fit, its start comes from earlier searches, which another release
    or machine may have ended elsewhere. So a checkpoint need not match that.
    """
    coordinates, usual = problem.coordinates, checked_budget(budget, problem)
    first = header_of(running["checkpoint"]).get("budget", budget)
    kinds = {name: kind.name for name, kind in coordinates.transforms.items()}
    start = {} if is_part else {"start": [kinds, problem.centre.tolist(), problem.reach.tolist()]}
    runner = Runner(
        simulator, identity=start | {"budget": first}, total=0, tolerant=True, **running
    )
    ledger = Ledger(coordinates, runner, problem.options.case)
    outcome = Outcome(
        Search(problem, ledger, Precision.of(simulator), remedy=runner.abilities.remedy)
    )
    if earlier is not None and isinstance(earlier._search, Outcome):
        outcome.search.warm_start = functools.partial(carry_over, earlier._search.search)
    if first not in (budget, usual):
        # The checkpoint's own search is retraced as far as it got, and goes on under this budget.
        outcome = outcome.continued(first, deadline, is_replay=True)
        if budget is not None and (budget := budget - outcome.search.ledger.count) <= 0:
            return outcome
    return outcome.continued(budget, deadline, executor=running["executor"])
