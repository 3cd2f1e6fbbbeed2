"""All the profiles of a maximum and of its rivals, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbi_meta.search.ledger import Ledger, Task
from sbi_meta.search.profile.curve import FINEST_ERROR, SIGNS, Curve
from sbi_meta.search.profile.cutoff import robust_cutoff
from sbi_meta.search.profile.ends import EndSolver
from sbi_meta.search.profile.maximum import Climber
from sbi_meta.search.profile.noise import NEGLIGIBLE, USABLE_VARIANCE, Effort
from sbi_meta.search.profile.peak import Peak
from sbi_meta.search.profile.place import Place
from sbi_meta.search.profile.point import Evaluator, Point
from sbi_meta.search.profile.slices import restarts
from sbi_meta.search.targets import Target

_MAXIMUM_ERROR = 0.12  # Of its log-likelihood, from its slopes and from its replicates alike.
_FINEST = 0.005  # In widths. A given budget is spent until the ends are this steady.
_REQUESTS_PER_END = 6  # About what an end takes.
_LOST = 1.0  # Points that set out from a maximum so much too low were probably off the ridge too.
_MOST_RESTARTS = 6
_NARROW = 3.0  # A standard error over that with the other parameters known.
_MOST_ROUNDS = 30
_TAIL_LEVELS = (0.999, 0.99999)  # In two stages, so that the steps start short.


def request_size(left: int, n_targets: int) -> float:
    """The simulations for each request, if all the profiles are to be finished with `left`."""
    return left / (2 * _REQUESTS_PER_END * n_targets + 4)


@dataclass
class Profiler:
    """Spends a ledger's simulations until every end's error is under a `tolerance` in widths.

    That suits the noise, unless the search `is_budgeted` and so may spend all that it has.

    If it `is_robust`, the blocks of observations, of these `sizes`, may overrule the chi-squared
    cut-off. `start` is the user's. Any of the `parameters` may be profiled roughly, as a guide.
    """

    targets: Mapping[str, Target]
    ledger: Ledger
    effort: Effort
    level: float
    sizes: np.ndarray
    start: np.ndarray
    is_robust: bool
    parameters: Sequence[Target]
    is_budgeted: bool
    tolerance: float = _FINEST
    maximum_error: float = _MAXIMUM_ERROR

    def profile(self, peaks: list[Peak]) -> None:
        """Profile each of them that reaches the cut-off, and sort them with the highest first."""
        if self._effort().is_short(len(self.start)):
            self.maximum_error *= 2
        for peak in peaks:
            if peak.maximum is None:
                with self.ledger.at_most(0.6 / len(peaks)):  # The profiles may yet find it.
                    self.climb(peak, peak.place, peaks[0])
            elif peak.maximum.variance > (2 * self.maximum_error) ** 2:  # As after a small budget.
                with self.ledger.at_most(0.3):
                    self.climb(peak, peak.place, peak)
        peaks.sort(key=lambda x: np.inf if x.maximum is None else -x.maximum.loglik)
        if not self.is_budgeted:
            self.tolerance = peaks[0].place.noise.tolerance(len(self.start))
        for k, peak in enumerate(peaks):
            with self.ledger.at_most(1 / (len(peaks) - k)):
                if peak.maximum is not None:
                    self._solve(peak, peaks[0])

    def follow_tail(self, peak: Peak, name: str, sign: int) -> Curve:
        """Go on past an end, for small p-values. The maximum and the cut-off stay as they are."""
        for level in _TAIL_LEVELS:
            solver = self._solver(peak, name, sign, self._evaluator(peak))
            solver.level, solver.tolerance = level, np.inf
            while self.ledger.run(solver.advance(), "tail"):
                continue
        return peak.curves[name]

    def joint_drop(self, peak: Peak, held: list[int], values: np.ndarray) -> float:
        """Of the highest log-likelihood at which the `held` coordinates have those `values`."""
        assert peak.maximum is not None
        place = peak.place.holding(held, values)
        climber = Climber(place, self._effort(3), self.maximum_error)
        if place.axes.size:
            self.ledger.run(climber.climb(), "joint test")
        step, error = climber.step, 2 * self.maximum_error
        task = self._evaluator(peak).measure(climber.place, error, 0, self.effort)
        if (found := self.ledger.run(task, "joint test")) is None or found.loglik == -np.inf:
            return np.inf
        return max(peak.maximum.loglik - (found.after(step) if step else found).loglik, 0.0)

    def climb(self, peak: Peak, place: Place, known: Peak) -> None:
        """Move the `peak` to the maximum near `place`, measured as a `known` one was."""
        climber = Climber(place, self._effort(3), self.maximum_error)
        try:
            self.ledger.run(climber.climb(), "maximum")
        finally:
            if peak.maximum is None:
                peak.place = climber.place
        if (step := climber.step) is None:
            return
        centre, gain = climber.place, step.model.gain
        if known.maximum is None:
            # Particles that may still be raised get the benefit of the doubt.
            precision, noise = self.effort.precision, centre.noise
            variance = noise.least_variance() if precision.is_adjustable else noise.variance
            known.is_unbiased = precision.is_unbiased and variance <= USABLE_VARIANCE
            known.is_coupled = centre.noise.is_coupled
        found: Point | None = Point(np.nan, climber.loglik, 0.0, centre, 0.0 * self.sizes)
        if not known.is_coupled or known.maximum is not None:
            task = self._evaluator(known).measure(centre, self.maximum_error, 0, self._effort(6))
            found = self.ledger.run(task, "maximum")
        if found is None or found.loglik == -np.inf:
            return
        if gain < _LOST:  # Else the climb was cut short, and its gain is a guess.
            found = found.after(step)
        if not step.is_level:
            found = replace(found, variance=found.variance + min(gain, 3.0) ** 2)
        if peak.maximum is None or found.loglik > peak.maximum.loglik or place is peak.place:
            peak.is_settled = True
            peak.is_unbiased, peak.is_coupled = known.is_unbiased, known.is_coupled
            self._set_maximum(peak, found, float(step.model.variances.mean()))

    def _set_maximum(self, peak: Peak, found: Point, estimate_variance: float) -> None:
        if peak.maximum is not None and found.loglik > peak.maximum.loglik + _LOST:
            peak.curves = {}
        peak.maximum, peak.place = found, found.place
        peak.estimate_variance = min(estimate_variance, 1.0)
        shifts = np.sqrt(peak.estimate_variance) * np.eye(len(self.start))
        for name, target in self._profiled(peak).items():
            maximum = replace(found, value=float(target(peak.place.point)))
            curve = peak.curves.setdefault(name, Curve(target.transform, maximum))
            moved = target(peak.place.around(shifts))
            curve.maximum = maximum
            curve.estimate_error = float(np.linalg.norm(moved - maximum.value))

    def _effort(self, times: float = 1.0) -> Effort:
        return replace(self.effort, most=times * request_size(self.ledger.left, len(self.targets)))

    def _evaluator(self, peak: Peak) -> Evaluator:
        maximum = peak.maximum if peak.is_coupled else None
        return Evaluator(maximum, self.sizes, self.effort.rng, is_unbiased=peak.is_unbiased)

    def _solver(self, peak: Peak, name: str, sign: int, evaluator: Evaluator) -> EndSolver:
        is_wanted = name in self.targets
        shared = self.level, self.tolerance if is_wanted else np.inf, evaluator, self._effort()
        return EndSolver(self._profiled(peak)[name], peak.curves[name], sign, *shared, self.start)

    def _profiled(self, peak: Peak) -> dict[str, Target]:
        """The targets, and any parameter that runs along a narrow ridge.

        Where such a ridge bends, a local model as wide as noise demands makes it look short. Only
        that parameter's own profile is sure to follow it.
        """
        places = [peak.place, *(x.place for x in peak.points)]
        is_short = self._effort().is_short(len(self.start))
        if is_short or not self.parameters or peak.place.noise.of_difference < NEGLIGIBLE:
            return dict(self.targets)
        is_along = (
            np.max([x.errors / x.conditional_errors.clip(1e-300) for x in places], 0) > _NARROW
        )
        along = {x.name: x for x in self.parameters if is_along[x.index] or x.name in peak.curves}
        return {**self.targets, **along}

    def _solve(self, peak: Peak, highest: Peak) -> None:
        """Advance every end, in rounds. Between them, see what the profiles say of each other."""
        assert peak.maximum is not None and highest.maximum is not None
        climbed, tried = set[Point](), set[tuple[Any, Point]]()
        for _ in range(_MOST_ROUNDS):
            self._set_maximum(peak, peak.maximum, peak.estimate_variance)
            for name in self.targets if peak is not highest else ():
                peak.curves[name].cutoff = highest.curves[name].cutoff
                peak.curves[name].deficit = max(highest.maximum.loglik - peak.maximum.loglik, 0.0)
            before, evaluator = self.ledger.count, self._evaluator(peak)
            solvers = [
                self._solver(peak, name, sign, evaluator)
                for name in self._profiled(peak)
                if name in peak.curves
                for sign in SIGNS
            ]
            self._advance(solvers, peak, climbed if peak is highest else None)
            if peak is highest and (higher := peak.higher_point(climbed)) is not None:
                climbed.add(higher)
                self._restart(peak, higher, may_climb=len(climbed) <= _MOST_RESTARTS)
                continue
            has_moved = peak is highest and self.is_robust and self._calibrate(peak)
            self.ledger.together(restarts(peak, solvers, tried), "profile")
            if self.ledger.count == before and not has_moved and peak is highest:
                self._sharpen(peak)
            if self.ledger.count == before and not has_moved:
                return

    def _advance(self, solvers: list[EndSolver], peak: Peak, climbed: set[Point] | None) -> None:
        """Stop them all at a higher point that was not `climbed` from, unless it is a rival."""
        settled: list[EndSolver] = []

        def to_end(solver: EndSolver) -> Task[None]:
            curve, sign = solver.curve, solver.sign
            while climbed is None or peak.higher_point(climbed) is None:
                # A rival's profile that rises above its maximum has met a higher peak's.
                own = curve.side(sign).points if climbed is None else ()
                if higher := [x for x in own if x.is_above(curve.maximum)]:
                    curve.limits[sign] = higher[-1].value
                if higher or not (yield from solver.advance()):
                    settled.append(solver)
                    self.ledger.note = f"{len(settled)} of {len(solvers)} ends settled"
                    return

        self.ledger.note = f"0 of {len(solvers)} ends settled"
        self.ledger.together(map(to_end, solvers), "profile")

    def _restart(self, peak: Peak, higher: Point, *, may_climb: bool) -> None:
        """Climb from a point that lies above the maximum."""
        before, old = self.ledger.count, peak.maximum
        assert old is not None
        place = next(x for x in peak.curves.values() if higher in x.points).surroundings(higher)
        if may_climb:
            with self.ledger.at_most(0.5):
                self.climb(peak, place, peak)
        if (
            peak.maximum is old
            and higher.is_above(old)
            and (not may_climb or self.ledger.count - before < len(self.start) * 8)
        ):
            # For want of simulations, that point has to serve as the maximum.
            error = np.sqrt(higher.variance + old.variance)
            peak.is_settled = higher.loglik - old.loglik < _LOST + 3 * error
            self._set_maximum(peak, replace(higher, place=place), 1.0)
        for curve in peak.curves.values():  # If it is still higher, it owes that to noise.
            curve.points = [
                x for x in curve.points if x is not higher or not x.is_above(curve.maximum)
            ]

    def _sharpen(self, peak: Peak) -> None:
        """Measure the maximum more finely, if its error is what keeps an end from being steady."""
        for curve in map(peak.curves.__getitem__, self.targets):
            for sign, share in zip(SIGNS, curve.relative_errors(self.level), strict=True):
                end, finest = curve.end(sign, self.level), FINEST_ERROR * curve.cutoff.factor
                is_held_back = share * end.maximum_error > self.tolerance * end.error
                if is_held_back and min(self.maximum_error, curve.maximum.variance**0.5) > finest:
                    self.maximum_error /= 2
                    with self.ledger.at_most(0.5):
                        self.climb(peak, peak.place, peak)
                    return

    def _calibrate(self, peak: Peak) -> bool:
        """Set each cut-off from the blocks, and say whether any has moved."""
        has_moved = False
        for curve in map(peak.curves.__getitem__, self.targets):
            before, curve.cutoff = (
                curve.root(self.level),
                robust_cutoff(curve, self.level, self.sizes),
            )
            has_moved |= abs(curve.root(self.level) / before - 1) > 0.05
        return has_moved
