"""A search that starts from an earlier fit.

It begins at that fit's maxima, with its axes, particles and methods. If the model is the same and
the data only go further, the profiles are kept too. The log-likelihood is then the earlier one plus
d, the sum of the new pieces, which has far less noise than the whole. At each profile point the
earlier one is about -s's / 2 in steps s along the point's axes. So a few simulations of d, and of
its slope g and curvature k along each axis, move the point by g / (1 + k) and raise it by

    d + sum g^2 / 2 (1 + k).

The profiles then go on as usual, and add points wherever an end has moved or is no longer steady.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbi_meta.core.protocols import Abilities
from sbi_meta.core.space import Declared, ParameterSpace
from sbi_meta.results.inference import InferResult
from sbi_meta.running.work import Chunk, run_chunk
from sbi_meta.search.driver import Search
from sbi_meta.search.ledger import Request, Task, totals_of
from sbi_meta.search.profile.constraint import Constraint
from sbi_meta.search.profile.noise import Noise, average
from sbi_meta.search.profile.peak import Peak
from sbi_meta.search.profile.point import Point
from sbi_meta.search.window.explorer import Explorer

_REPLICATES = 8  # Of d at the maximum, to measure its noise
_ERROR = 0.08  # Of d at each point
_NOISY = 0.25  # A variance of d at which new points are as cheap
_MISFIT = 0.3  # The relative error of a step and of its gain, as the axes are only roughly right
_DRIFT = 0.05  # The error in a log-likelihood from terms that the quadratic leaves out
_MOST_GAIN = 1.0  # A point that would gain more has left the ridge.
_LEAST_CURVATURE = 0.5


def start_of(
    fit: InferResult, simulator: Any, given: Declared | None
) -> tuple[dict[str, float], Declared | None]:
    """Its estimate; and the `given` transforms, with the fit's where nothing else declares any."""
    values, kinds = fit.peaks[0]["params"], fit._transforms
    own = ParameterSpace.of(simulator, values, given)
    plain = [x for x in values if own.transforms[x].name == "none" and x not in (given or {})]
    shares = [group for group in fit._basis.simplexes if {*group} & {*plain}]
    kept = dict.fromkeys(shares, "simplex") | {name: kinds[name] for name in plain}
    return {name: kinds[name].inside(x) for name, x in values.items()}, kept | dict(given or {})


def carry_over(earlier: Search, search: Search) -> bool:
    """Begin `search` where the `earlier` one ended. False if their coordinates differ."""
    problem, old, new = search.problem, earlier.problem.coordinates, search.problem.coordinates
    if old.to_json() | {"held": None} != new.to_json() | {"held": None}:
        return False
    is_adjustable = search.precision.is_adjustable
    has_window = problem.uses_window and earlier.explorer is not None
    if problem.method == "metamodel":
        profiled = []
    elif has_window and earlier.fitted:
        profiled = [name for name in problem.wanted if name in earlier.profiled]
    else:
        profiled = list(problem.wanted)
    if len(profiled) < len(problem.wanted):
        if earlier.explorer is None:
            return False
        search.explorer = explorer = Explorer(new, earlier.explorer.window)
        explorer.error_axes, explorer.phase = earlier.explorer.error_axes, "sizing"
        explorer.start_afresh(earlier.explorer.multiple if is_adjustable else 1)
    is_auto = problem.method == "auto"
    search.profiled = dict.fromkeys(profiled, "the fit that it started from was" * is_auto)
    for peak in earlier.peaks if profiled else ():
        noise = Noise(multiple=peak.place.noise.multiple if is_adjustable else 1)
        search.peaks.append(Peak(replace(peak.place, noise=noise), peak.starts))
    if search.peaks and earlier.peaks[0].is_settled and _goes_further(earlier, search):
        _keep_profiles(earlier, search)
    return True


def _goes_further(earlier: Search, search: Search) -> bool:
    """Whether the simulator repeats one of the earlier simulations, and then has more pieces."""
    runner, own = earlier.ledger.runner, Abilities(search.ledger.runner.simulator)
    if (witness := earlier.uncoupled_witness()) is None or not runner.width:
        return False
    number, point, particles, total = witness
    if particles is not None and not own.has_precision:
        return False
    (pieces,) = run_chunk(
        own.simulator, Chunk(runner.entropy, [number], [point], True, particles)
    ).results
    search.ledger.spent_elsewhere("update", 1, particles or own.precision)
    if isinstance(pieces, KeyboardInterrupt):
        raise pieces
    if not isinstance(pieces, np.ndarray) or pieces.size <= runner.width:
        return False
    return bool(np.isclose(pieces.ravel()[: runner.width].sum(), total, rtol=1e-9, atol=0))


def _keep_profiles(earlier: Search, search: Search) -> None:
    ledger, first, n = search.ledger, earlier.peaks[0], earlier.ledger.runner.width
    if first.maximum is None or n is None:
        return
    ledger.couple(first.place.point)
    rng, sizes = ledger.runner.generator(ledger.count), earlier.block_sizes
    update = _Update(n, rng, first.is_unbiased, has_new_block=bool(sizes[-1] >= sizes[0]))
    with ledger.at_most(0.6):
        update.noise = ledger.run(update.noise_at(first.maximum), "update")
        if update.noise is None or not update.noise < _NOISY:
            return
        update.share = min(update.noise / max(first.place.noise.variance, 1e-300), 1.0)
        old = [peak for peak in earlier.peaks if peak.maximum is not None]
        tasks = {x: task for peak in old for x, task in _tasks(peak, search, update).items()}
        found = dict(zip(tasks, ledger.together(tasks.values(), "update"), strict=True))
    if all(found[peak.maximum] for peak in old):  # type: ignore[index]
        search.peaks = [_moved(peak, found, search) for peak in old]
        search.kept_sizes = update.blocks(sizes, (ledger.runner.width or n) - n).astype(int)


def _tasks(peak: Peak, search: Search, update: "_Update") -> dict[Point, Task[Point | None]]:
    """For its maximum, and for the points of the quantities that are still the same."""
    assert peak.maximum is not None
    tasks = {peak.maximum: update.moved(peak.maximum, None, np.inf)}
    for name, curve in peak.curves.items():
        if (target := search.problem.targets.get(name)) is None:
            continue
        if target.index is None and not np.isclose(target(peak.place.point), curve.maximum.value):
            continue
        for point in (x for x in curve.points if x.loglik > -np.inf):
            held = Constraint(target, point.value, peak.place.errors)
            tasks[point] = update.moved(point, held if target.index is None else None, _MOST_GAIN)
    return tasks


def _moved(peak: Peak, found: Mapping[Point, Point | None], search: Search) -> Peak:
    maximum = found[peak.maximum]  # type: ignore[index]
    assert maximum is not None
    steps = peak.place.steps_to(maximum.place.point)
    variance = peak.estimate_variance + _MISFIT**2 * float(np.mean(steps**2))
    moved = replace(
        peak, place=maximum.place, maximum=maximum, estimate_variance=variance, curves={}
    )
    for name, curve in peak.curves.items():
        if not any(x in found for x in curve.points):
            continue
        kept = {x: y for x in curve.points if (y := found.get(x)) is not None}
        # A side reaches the edge of the range only if all its points still stand.
        lost = [x.value - curve.maximum.value for x in curve.points if x not in kept]
        limits = {sign: x for sign, x in curve.limits.items() if sign not in np.sign(lost)}
        top = replace(maximum, value=float(search.problem.targets[name](maximum.place.point)))
        moved.curves[name] = replace(curve, maximum=top, points=[*kept.values()], limits=limits)
    return moved


@dataclass
class _Update:
    """Measures d, the sum of the pieces after the first `n`.

    `noise` is its variance at the maximum, and `share` is that over the earlier log-likelihood's.
    """

    n: int
    rng: np.random.Generator
    is_unbiased: bool
    has_new_block: bool
    noise: float | None = None
    share: float = 0.0

    def blocks(self, old: np.ndarray, new: float) -> np.ndarray:
        """Sums by blocks of pieces. The new pieces fill up the last block, or begin another."""
        return np.r_[old, new] if self.has_new_block else np.r_[old[:-1], old[-1] + new]

    def _simulate(self, at: Point, points: np.ndarray, count: int) -> Task[np.ndarray]:
        """A row for each of `count` seeds."""
        seeds = self.rng.integers(2**40, size=count).repeat(len(points))
        rows = yield Request(np.tile(points, (count, 1)), at.place.noise.multiple, seeds)
        return (totals_of(rows[:, self.n :]) + 0 * totals_of(rows)).reshape(count, -1)

    def noise_at(self, point: Point) -> Task[float]:
        values = yield from self._simulate(point, point.place.point[None], _REPLICATES)
        return float(values.var(ddof=1))

    def moved(self, point: Point, held: Constraint | None, most_gain: float) -> Task[Point | None]:
        """None if simulations fail there, or it would gain more than `most_gain`."""
        assert self.noise is not None
        place, dim = point.place, point.place.axes.shape[1]

        def around(steps: np.ndarray) -> np.ndarray:
            w = place.w + steps @ place.axes.T
            return w if held is None else held.project(place, w)

        steps = np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
        (values,) = yield from self._simulate(point, place.to_points(around(steps)), 1)
        centre, plus, minus = np.split(values, [1, 1 + dim])
        noise = max(self.noise, self.share * place.noise.variance)
        if count := int(min(noise, _NOISY) / _ERROR**2):
            centre = np.r_[
                centre, (yield from self._simulate(point, place.point[None], count))[:, 0]
            ]
        if np.isnan(values).any() or np.isnan(centre).all():
            return None
        noise = max(noise, float(np.nanvar(centre)))
        change, variance = average(centre, noise, is_unbiased=self.is_unbiased)
        slopes, curvatures = (
            (plus - minus) / 2,
            (1 + 2 * values[0] - plus - minus).clip(_LEAST_CURVATURE),
        )
        gain = float(np.sum(slopes**2 / curvatures) / 2)
        (w,) = around((slopes / curvatures)[None])
        if np.isnan(w).any() or gain > most_gain:
            return None
        return Point(
            point.value,
            point.loglik + change + gain,
            point.variance + variance + noise * gain + (_MISFIT * gain) ** 2 + _DRIFT**2,
            place.at(w),
            self.blocks(point.pieces, change),
            point.pieces_noise + variance,
            point.mishaps,
            point.gain,
        )
