"""The phases of `infer`, in order.

1. **Starts.** Given ranges, climb from many points, and keep the distinct maxima.
2. **Window.** With few parameters, fit the metamodel, unless a coupled filter makes profiles cheap.
3. **Choice.** Hand each quantity for which it does not hold to the profiles.
4. **Profiles.** Climb to the maximum, and solve for each end.
5. **Log-likelihood.** Measure it afresh at the estimate.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sbi_meta.core.transforms import TRANSFORMS
from sbi_meta.metamodel.dependence import block_sizes
from sbi_meta.metamodel.robust import block_size
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.running.work import Chunk, run_chunk
from sbi_meta.search import effort
from sbi_meta.search.ledger import Ledger, Request, totals_of
from sbi_meta.search.multistart.starts import LocalMaximum, find_maxima
from sbi_meta.search.problem import Problem
from sbi_meta.search.profile.curve import Curve
from sbi_meta.search.profile.maximum import Climber
from sbi_meta.search.profile.noise import USABLE_VARIANCE, Effort, Noise, average, without_outliers
from sbi_meta.search.profile.peak import Peak
from sbi_meta.search.profile.place import Place
from sbi_meta.search.profile.profiler import Profiler, request_size
from sbi_meta.search.window.explorer import Explorer, nothing_worked
from sbi_meta.search.window.fitted import WindowFit
from sbi_meta.search.window.window import Window
from sbi_meta.search.window_phase import fill_window

_FRESH = (40, 2, 48)  # One simulation in 40 measures the log-likelihood, within these bounds.
_WARM_SHARE = 0.4  # Of the usual budget, for a window that an earlier fit has placed.
_STARTS_SHARE = 0.5  # Of a given budget.
_CLIMB_SHARE = 0.5  # Of what is left. The rest goes to profiles, which may yet find the maximum.
_PLATEAU = 3.0  # How far from its start a window may have drifted on a transform's plateau.
_WINDOW_ERRORS = 3.0  # Standard errors from a window's centre to its rim.
_RIVAL_MARGIN = 1.0  # Below the cut-off, since a climber's log-likelihood is rough.
_RUNAWAY = 1e10  # First windows from the start, or in log-likelihood: it rises without end.
_MOST_BLOCKS = 500  # Each profile point keeps their sums.


@dataclass
class Search:
    """All that a search has found, and all that is needed to carry it on.

    Attributes
    ----------
    maxima : list of LocalMaximum
        What a global search found, highest first.
    peaks : list of Peak
        The peak that is profiled, then its rivals.
    profiled : dict
        The quantities that are profiled, with the reason.
    columns : dict
        The values, at the explorer's points, of the quantities that are not coordinates.
    loglik : (float, float) or None
        The fresh log-likelihood, and its variance.
    is_metamodel_alone : bool
        Whether a budget goes wholly to the window, with the simulator's own particles. A checkpoint
        of version 0.1 needs that too.
    stopped_by : str
        What cut the last run short: ``"time"``, ``"interrupt"``, ``"ceiling"`` or nothing.
    weighted : list of int
        Kept simulations that have weight, whatever their phase, as a file of version 1 asks.
    stored_estimate : dict
        For a search that was read from a file, the derived quantities at the maximum.
    stored_witness : list or None
        And for such a search, its `uncoupled_witness`.
    warm_start : callable or None
        Begins the search from an earlier fit, and says whether it could.
    kept_sizes : ndarray or None
        Of the blocks of observations, where the profiles were kept from an earlier fit.
    """

    problem: Problem
    ledger: Ledger
    precision: effort.Precision
    maxima: list[LocalMaximum] = field(default_factory=list)
    ascents: list[np.ndarray] = field(default_factory=list)
    explorer: Explorer | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    peaks: list[Peak] = field(default_factory=list)
    profiled: dict[str, str] = field(default_factory=dict)
    loglik: tuple[float, float] | None = None
    is_metamodel_alone: bool = False
    has_begun: bool = False
    stopped_by: str = ""
    weighted: list[int] = field(default_factory=list)
    stored_estimate: dict[str, float] = field(default_factory=dict)
    approximation: dict[str, Any] | None = None  # As in `InferResult.approximate_filter`
    remedy: str = ""  # The simulator's, for a collapse
    stored_witness: Sequence[Any] | None = None
    warm_start: Callable[["Search"], bool] | None = None
    kept_sizes: np.ndarray | None = None
    _window: WindowFit | None = None

    def continued(self, budget: int | None, **running: Any) -> Self:
        """A copy that can spend more, leaving this one as it is."""
        return replace(
            self,
            ledger=self.ledger.continued(budget or self.problem.ceiling, **running),
            explorer=copy.copy(self.explorer),
            peaks=[peak.copy() for peak in self.peaks],
            profiled=dict(self.profiled),
            stopped_by="",
        )

    @property
    def fitted(self) -> list[str]:
        return [name for name in self.problem.wanted if name not in self.profiled]

    def run(self, *, is_open: bool, is_replay: bool = False) -> None:
        """Spend what the ledger allows. If `is_open`, that is a ceiling and not a budget.

        A replay raises `OutOfTime` where its checkpoint ends, once it has a place to go on from.
        """
        problem, ledger = self.problem, self.ledger
        self.is_metamodel_alone |= (
            problem.method == "metamodel" or ledger.runner.checkpoint_release == "0.1"
        )
        is_warm = False
        if not self.has_begun:
            self.peaks, self.profiled = [], {}
            if not (is_warm := bool(self.warm_start and self.warm_start(self))):
                self._begin(is_open)
            self.has_begun, self.warm_start = True, None
        if is_replay:
            ledger.runner.deadline = -np.inf
        is_fresh = not self.is_metamodel_alone or (is_open and problem.method == "auto")
        share, least, most = _FRESH
        size = min(problem.usual_budget if is_open else ledger.left, ledger.left)
        reserve = is_fresh * min(int(np.clip(size // share, least, most)), size // 4)
        ledger.limit -= reserve
        if self.fitted:
            size -= reserve * (not self.is_metamodel_alone)
            # A window that is in place already gets more only if its ends are unsteady.
            part = _WARM_SHARE if is_warm and is_open and problem.method == "auto" else 1.0
            fill_window(self, int(part * size), is_open)
        if self.profiled:
            self._profile(is_open)
        if is_open and not self.is_metamodel_alone and self._is_at_ceiling():
            self.stopped_by = "ceiling"
        ledger.limit += reserve
        self._measure_loglik(reserve)

    def _is_at_ceiling(self) -> bool:
        """Requests shrink as the ceiling nears, so it can hold an end back before it is reached."""
        curves = [x for peak in self.peaks[:1] for x in peak.curves.values()]
        errors = [x.relative_errors(self.problem.level).max() for x in curves]
        is_rough = max(errors, default=0.0) > effort.UNSTEADY
        return self.ledger.left < self.problem.ceiling / (2 if is_rough else 20)

    def stop(self, cause: str) -> None:
        """After an exception in `run`, make the best of what there is."""
        self.stopped_by, self.loglik, self._window = cause, None, None
        if self.explorer is not None and self.explorer.blocks is None:
            self.explorer = None
        try:
            has_answers = not self.fitted or bool(self.explorer and self.window)
        except ValueError:  # Too few simulations lie in the window.
            has_answers = False
        if not has_answers:
            self.explorer, self.profiled = None, dict.fromkeys(self.problem.wanted, "")
        if self.profiled and not self.peaks:
            place, best = self._first_place(), self.ledger.best
            self.peaks = [Peak(replace(place, point=best[1]) if best else place)]
        is_coupled = bool(self.peaks) and self.peaks[0].is_coupled
        if is_coupled and len(totals := self.ledger.totals_at(self.maximum)) > 1:
            self._set_loglik(totals, self.peaks[0].place.noise.variance)

    def _begin(self, is_open: bool) -> None:
        problem, ledger = self.problem, self.ledger
        window = Window(problem.centre, np.diag(problem.reach))
        if problem.box:
            allowance = (
                effort.for_starts(
                    problem.coordinates.dim, self.ledger.runner.abilities.has_coupling
                )
                if is_open
                else int(_STARTS_SHARE * ledger.left)
            )
            self.maxima, self.ascents = find_maxima(problem, ledger, self.precision, allowance)
            best = self.maxima[0].place
            window = Window(best.point, _WINDOW_ERRORS * best.axes)
        if len(self._rivals()) and problem.method != "metamodel":
            self.profiled = dict.fromkeys(problem.wanted, "another maximum is nearly as high")
        elif self._may_couple():
            self.profiled = dict.fromkeys(problem.wanted, "its filter is coupled")
            place = self._approach(is_open)
            if place.noise.of_difference > 2 * USABLE_VARIANCE:
                self.peaks, self.profiled = [], {}
                window = Window(place.point, _WINDOW_ERRORS * place.unfolded(1.0)[0])
                self.explorer = Explorer(problem.coordinates, window)
                self.explorer.start_afresh(place.noise.multiple)
        elif problem.uses_window:
            self.explorer = Explorer(problem.coordinates, window)
        else:
            reason = "there are too many parameters for a polynomial" * (problem.method == "auto")
            self.profiled = dict.fromkeys(problem.wanted, reason)

    def _may_couple(self) -> bool:
        """Whether to skip the window. A checkpoint of version 0.2 holds its simulations."""
        problem, runner = self.problem, self.ledger.runner
        if not problem.uses_window or self.is_metamodel_alone or runner.checkpoint_release == "0.2":
            return False
        left = (1 - _CLIMB_SHARE) * self.ledger.left
        is_affordable = left >= effort.least_for_profiles(problem.coordinates.dim)
        return is_affordable and self.precision.is_unbiased and runner.abilities.has_coupling

    def _rivals(self) -> list[LocalMaximum]:
        """The other maxima that may lie within the cut-off."""
        drop = effort.chi_squared_drop(self.problem.level) + _RIVAL_MARGIN
        return [
            rival
            for rival in self.maxima[1:]
            if self.maxima[0].loglik - rival.loglik
            < drop + 3 * np.sqrt(rival.variance + self.maxima[0].variance)
        ]

    @property
    def window(self) -> WindowFit:
        """The metamodel's fit to the window as it stands."""
        if self._window is None:
            assert self.explorer is not None
            problem, final = self.problem, self.explorer.finished()
            coordinates = problem.coordinates
            others = {x: problem.targets[x] for x in problem.targets if not coordinates.is_own(x)}
            self.columns = {
                name: target(final.points) if target.is_computable else self.columns[name]
                for name, target in others.items()
                if name in problem.wanted or name in coordinates.transforms
            }
            points, ll = self.ledger.stacked()
            own = {
                x: coordinates.transforms[x] if coordinates.is_own(x) else TRANSFORMS["none"]
                for x in coordinates.names
            }
            weights = np.zeros(len(points))
            weights[final.positions] = final.weights
            s = SimLL(ll, points, weights, coordinates.names, own, self.ledger.case)
            columns = {name: (x, others[name].transform) for name, x in self.columns.items()}
            self._window = WindowFit(final, s, problem.options, columns)
        return self._window

    def _first_place(self) -> Place:
        """Where the climb to the profiles' maximum begins."""
        problem, explorer = self.problem, self.explorer and self.explorer.finished()
        if explorer is None or explorer.survey is None:
            return (
                self.maxima[0].place
                if self.maxima
                else problem.place(problem.centre, np.diag(problem.reach))
            )
        window = explorer.window
        home = self.maxima[0].place.point if self.maxima else problem.centre
        is_adrift = np.isfinite(explorer.limits) & (window.reach > 1)
        point = np.where(
            is_adrift, np.clip(window.centre, home - _PLATEAU, home + _PLATEAU), window.centre
        )
        place = problem.place(point, explorer.error_axes)
        return replace(place, noise=Noise(multiple=explorer.multiple))

    def _approach(self, is_open: bool) -> Place:
        """Climb near the maximum by the cheapest steps, and tune any coupling there."""
        ledger, place = self.ledger, self._first_place()
        self.peaks = [Peak(place, self.maxima[0].starts if self.maxima else 1)]
        self.peaks += [Peak(x.place, x.starts) for x in self._rivals()]
        if ledger.runner.coupling is None:
            ledger.couple(place.point)
        if not is_open and self.explorer is not None and self.explorer.is_near_maximum:
            return place
        climber = Climber(place, self._effort(is_open))
        try:
            with ledger.at_most(_CLIMB_SHARE):
                ledger.run(climber.climb(), "climb")
        finally:
            self.peaks[0].place = climber.place
        if ledger.witness is None:
            raise nothing_worked(ledger.count, ledger.runner.errors)
        if np.linalg.norm(climber.place.steps_to(place.point)) > _WINDOW_ERRORS:
            ledger.couple(climber.place.point)
        return climber.place

    def _profile(self, is_open: bool) -> None:
        problem, ledger = self.problem, self.ledger
        if not self.peaks:
            self._approach(is_open)
        elif ledger.runner.coupling is None:
            ledger.couple(self.maximum)
        is_far = (np.abs(self.maximum - problem.centre) > _RUNAWAY * problem.reach).any()
        if is_far or max(np.nan_to_num(done.best, neginf=0) for done in ledger.rounds) > _RUNAWAY:
            return  # With no curves, the answers say that the search did not settle.
        self._profiler(is_open).profile(self.peaks)
        ledger.note = ""

    def _effort(self, is_open: bool) -> Effort:
        ledger = self.ledger
        return Effort(
            self.precision,
            ledger.runner.generator(ledger.count),
            request_size(ledger.left, max(len(self.profiled), 1)),
            self.precision.least_multiple(ledger.runner.simulator) if is_open else None,
        )

    @property
    def block_sizes(self) -> np.ndarray:
        """Of the blocks of observations whose sums a profile point keeps."""
        if self.kept_sizes is not None:
            return self.kept_sizes
        n, dim = self.ledger.runner.width or 1, self.problem.coordinates.dim
        size = max(block_size(n, dim, self.problem.options), n // _MOST_BLOCKS)
        return block_sizes(n, size, least=1)

    def uncoupled_witness(self) -> Sequence[Any] | None:
        """As the ledger's, but without the coupling, whose settings suit only these data."""
        if self.stored_witness or self.ledger.witness is None:
            return self.stored_witness
        (number, point, particles, total, coupling), runner = (
            self.ledger.witness,
            self.ledger.runner,
        )
        if coupling is not None:
            chunk = Chunk(runner.entropy, [number], [point], True, particles)
            (pieces,) = run_chunk(runner.simulator, chunk).results
            total = float(pieces.sum()) if isinstance(pieces, np.ndarray) else np.nan
        return (number, point, particles, total) if np.isfinite(total) else None

    def _profiler(self, is_open: bool) -> Profiler:
        problem = self.problem
        return Profiler(
            {name: problem.targets[name] for name in self.profiled},
            self.ledger,
            self._effort(is_open),
            problem.level,
            self.block_sizes,
            problem.centre,
            is_robust=problem.method == "auto",
            is_budgeted=not is_open,
            parameters=[x for x in problem.targets.values() if x.index is not None]
            * problem.is_small,
        )

    def profiling(self, name: str) -> Self:
        """A copy that has profiled a quantity for which the metamodel gave the interval."""
        other = self.continued(None, checkpoint=None)
        other.profiled = {name: ""}
        with other.ledger.runner:
            other._profile(is_open=True)
        return other

    def tail(self, name: str, sign: int) -> Curve:
        """A profile with one side followed far out. The search itself stays as it is."""
        other = self.continued(None, checkpoint=None)
        with other.ledger.runner:
            return other._profiler(is_open=True).follow_tail(other.peaks[0], name, sign)

    def joint_drops(self, names: Sequence[str], nulls: np.ndarray) -> np.ndarray:
        """Of several coordinates' profile, at each row of `nulls`. The search stays as it is."""
        other = self.continued(None, checkpoint=None)
        held = [self.problem.coordinates.names.index(name) for name in names]
        with other.ledger.runner:
            profiler = other._profiler(is_open=True)
            return np.array([profiler.joint_drop(other.peaks[0], held, row) for row in nulls])

    @property
    def maximum(self) -> np.ndarray:
        """The estimate, in the search's coordinates."""
        return self.peaks[0].place.point if self.peaks else self.window.maximum

    @property
    def error_axes(self) -> np.ndarray:
        """Moves from the maximum of about one standard error each."""
        return self.peaks[0].place.axes if self.peaks else self.window.explorer.error_axes

    def estimate(self) -> dict[str, float]:
        """Every quantity at the maximum, on its estimation scale."""
        targets = self.problem.targets.items()
        return self.stored_estimate | {
            x: float(f(self.maximum)) for x, f in targets if f.is_computable
        }

    def _measure_loglik(self, count: int) -> None:
        if not count:
            self.loglik = None
            return
        multiple = self.peaks[0].place.noise.multiple if self.peaks else self.explorer.multiple  # type: ignore[union-attr]
        self.ledger.runner.expect(count)
        # Seeded simulations have the settings of the coupling, which lessen the noise too.
        seeds = self._effort(False).seeds(count) if self.peaks else None
        request = Request(np.tile(self.maximum, (count, 1)), multiple, seeds)
        _, rows = self.ledger.simulate(request, "height")
        self._set_loglik(totals_of(rows))

    def _set_loglik(self, totals: np.ndarray, least_noise: float = 0.0) -> None:
        """From replicates at the estimate. A few may scatter less than is known of the noise."""
        if np.isnan(totals).all():
            self.loglik = (-np.inf, np.nan)
            return
        totals = without_outliers(totals)
        noise = float(np.nanvar(totals, ddof=1)) if np.sum(~np.isnan(totals)) > 1 else np.nan
        noise = float(np.maximum(noise, least_noise))
        self.loglik = average(totals, noise, is_unbiased=self.precision.is_unbiased)
        if self.peaks:
            peak = self.peaks[0]
            peak.place = replace(peak.place, noise=peak.place.noise.updated(totals, None))
            if peak.is_coupled and peak.maximum:  # Its profiles are differences, and need a level.
                level = average(totals, noise, is_unbiased=peak.is_unbiased)[0]
                self.peaks = [x.copy(level - peak.maximum.loglik) for x in self.peaks]
