"""The global search: from a box of ranges to the distinct maxima.

1. **Screen.** Simulate once at points that fill the box evenly. A start is a point that is higher
   than its nearest neighbours, so that each hill that shows gets one, or else one of the highest.
2. **Race.** Improve all the starts a little, drop the lowest, and repeat, so that each stage costs
   a fixed share of what is left. Iterated filtering does the first stages if the simulator offers
   it, and Newton's method the rest. Neither is confined to the box.
3. **Tell apart.** Two ends are one peak unless a valley lies between them. A ridge that bends
   puts a false valley on the straight line, so the lowest point there is first climbed sideways.
"""

from dataclasses import dataclass, replace

import numpy as np

from sbi_meta.search.effort import Precision
from sbi_meta.search.ledger import Ledger, Request, Task, totals_of
from sbi_meta.search.multistart.iterated_filtering import race_filters
from sbi_meta.search.problem import Problem
from sbi_meta.search.profile.maximum import Climber
from sbi_meta.search.profile.noise import Effort, Noise, under_each
from sbi_meta.search.profile.place import Place, fold, perpendicular
from sbi_meta.search.window.explorer import nothing_worked

_SCREENING = 0.15  # Of the allowance.
_TELLING_APART = 0.15
_STAGE = 0.35  # Of what is left.
_MOST_SCREENED = 1000
_MOST_STARTS = 32
_STEPS_A_STAGE = 2
_SAME_PLACE = 1.5  # Standard errors. Climbers so near each other have the same future.
_CHORD = (0.09, 0.23, 0.37, 0.52, 0.66, 0.81, 0.93)  # Uneven, so as not to land on a row of peaks.
_VALLEY = 0.3  # The least depth that separates two peaks.
_RELEVANT = 10.0  # Below the best. Lower peaks are listed, but not examined closely.
_SIDEWAYS_STEPS = 6


@dataclass(frozen=True)
class LocalMaximum:
    """A local maximum, its rough log-likelihood, and how many starts reached it."""

    place: Place
    loglik: float
    variance: float
    starts: int


def find_maxima(
    problem: Problem, ledger: Ledger, precision: Precision, allowance: int
) -> tuple[list[LocalMaximum], list[np.ndarray]]:
    """The distinct maxima, highest first; and each start's log-likelihood, step by step."""
    limit, rng = ledger.limit, ledger.runner.generator(2**31)
    ledger.limit = min(limit, ledger.count + allowance)
    points, logliks, multiple = _screen(
        problem, ledger, precision, int(_SCREENING * allowance), rng
    )
    ascents = [[loglik] for loglik in logliks]
    racing = list(range(len(points)))
    if ledger.runner.abilities.has_iterated_filter and precision.is_unbiased:
        points, racing = race_filters(problem, ledger, points, ascents, multiple)
    ledger.couple(points[racing[0]])
    effort, noise = Effort(Precision(), rng, most=0), Noise(multiple=multiple)
    places = {k: problem.place(points[k], np.diag(problem.reach)) for k in racing}
    climbers = {k: Climber(replace(x, noise=noise), effort) for k, x in places.items()}
    spare = int(_TELLING_APART * allowance)
    ledger.limit -= spare
    counts = _race(climbers, ledger)
    ledger.limit += spare
    for k, climber in climbers.items():
        ascents[k] += climber.trace
    best = max(counts, key=lambda k: climbers[k].loglik)
    ends = [
        LocalMaximum(x.step.model.place if x.step else x.place, x.loglik, x.variance, counts[k])
        for k, x in climbers.items()
        if k in counts and (x.is_near_maximum or k == best)
    ]
    maxima = _distinct(sorted(ends, key=lambda end: -end.loglik), ledger, effort)
    ledger.limit = limit
    return maxima, [np.array(ascent) for ascent in ascents]


def _screen(
    problem: Problem, ledger: Ledger, precision: Precision, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """The starts, best first; their log-likelihoods; and the particles' multiple that worked."""
    from scipy.spatial import KDTree
    from scipy.stats import qmc

    size = min(size, _MOST_SCREENED)
    unit = qmc.Halton(len(problem.box), seed=rng).random(size)
    points, multiple = problem.from_box(unit), 1.0
    while True:
        ledger.runner.expect(size)
        totals = totals_of(ledger.simulate(Request(points, multiple), "screen")[1])
        if not np.isnan(totals).all():
            break
        if (more := precision.raised(multiple, np.inf)) == multiple or ledger.left < 2 * size:
            raise nothing_worked(ledger.count, ledger.runner.errors)
        multiple = more
    totals = np.nan_to_num(totals, nan=-np.inf)
    neighbours = KDTree(unit).query(unit, min(2 * unit.shape[1] + 2, size))[1].reshape(size, -1)
    is_highest_nearby = totals >= totals[neighbours].max(axis=1)
    order = np.lexsort((-totals, ~is_highest_nearby))
    count = np.clip(
        is_highest_nearby.sum(), min(8 + unit.shape[1], size, _MOST_STARTS), _MOST_STARTS
    )
    chosen = order[np.isfinite(totals[order])][:count]
    chosen = chosen[np.argsort(-totals[chosen])]
    return points[chosen], totals[chosen], multiple


def _distance(place: Place, point: np.ndarray) -> float:
    """In standard errors, as `place` knows them."""
    return float(np.linalg.norm(place.steps_to(point)))


def _race(climbers: dict[int, Climber], ledger: Ledger) -> dict[int, int]:
    """Climb in stages. Returns, for each climber that has not met a higher one, its starts."""
    counts = dict.fromkeys(climbers, 1)
    resting: set[int] = set()
    while active := [k for k in counts if not climbers[k].has_arrived and k not in resting]:
        active.sort(key=lambda k: -climbers[k].promise)
        cost = _STEPS_A_STAGE * climbers[active[0]].cost
        affordable, before = max(int(_STAGE * ledger.left / cost), 1), ledger.count
        resting.update(active[affordable:])
        ledger.together([climbers[k].climb(_STEPS_A_STAGE) for k in active[:affordable]], "race")
        if ledger.count == before:
            break
        ranked = sorted(counts, key=lambda k: (k in resting, -climbers[k].loglik))
        for rank, k in enumerate(ranked):
            point = climbers[k].place.point
            ahead = (j for j in ranked[:rank] if j in counts and climbers[j].is_near_maximum)
            if (
                j := next(
                    (j for j in ahead if _distance(climbers[j].place, point) < _SAME_PLACE), None
                )
            ) is not None:
                counts[j] += counts.pop(k)
    return counts


def _distinct(ends: list[LocalMaximum], ledger: Ledger, effort: Effort) -> list[LocalMaximum]:
    maxima = ends[:1]
    for end in ends[1:]:
        k = min(range(len(maxima)), key=lambda k: _distance(end.place, maxima[k].place.point))
        is_relevant = end.loglik > maxima[0].loglik - _RELEVANT
        if ledger.run(_are_joined(maxima[k], end, effort, is_relevant=is_relevant), "tell apart"):
            maxima[k] = replace(maxima[k], starts=maxima[k].starts + end.starts)
        else:
            maxima.append(end)
    return maxima


def _are_joined(
    higher: LocalMaximum, lower: LocalMaximum, effort: Effort, *, is_relevant: bool
) -> Task[bool]:
    """Whether one can pass between them without falling clearly below the lower."""
    place = lower.place
    move = fold(higher.place.point, place.middle) - place.w
    w = place.w + np.outer(_CHORD, move)
    totals = yield from under_each(effort.seeds(2), place.to_points(w), place.noise)
    logliks = np.nan_to_num(totals, nan=-np.inf).max(axis=0)
    floor = lower.loglik - _VALLEY - 3 * np.sqrt(lower.variance + place.noise.variance / 2)
    if logliks.min() >= floor or len(move) == 1 or not is_relevant:
        return bool(logliks.min() >= floor)
    across = place.axes @ perpendicular(move / place.errors**2 @ place.axes)
    climber = Climber(
        replace(place, axes=across, point=place.to_points(w[logliks.argmin()])), effort
    )
    yield from climber.climb(_SIDEWAYS_STEPS)
    return climber.loglik >= floor
