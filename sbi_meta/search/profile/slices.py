"""Each point of a profile has a slice of the confidence region about it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sbi_meta.search.ledger import Task
from sbi_meta.search.profile.constraint import across, furthest
from sbi_meta.search.profile.ends import EndSolver
from sbi_meta.search.profile.peak import Peak
from sbi_meta.search.profile.place import Place
from sbi_meta.search.profile.point import Point
from sbi_meta.search.targets import Target

_MOST_TRIES = 3  # For one end.


def restarts(
    peak: Peak, solvers: list[EndSolver], tried: set[tuple[Any, Point]]
) -> Iterator[Task[None]]:
    """A profile that ends short of such a slice has missed a higher ridge, and goes on there."""
    assert peak.maximum is not None
    for solver in solvers:
        target, curve, sign = solver.target, solver.curve, solver.sign
        end = curve.end(sign, solver.level)
        if end.kind not in ("cutoff", "wall"):
            continue
        floor = curve.maximum.loglik - curve.root(solver.level) ** 2 / 2
        reach = sign * end.value + end.error / 2 + abs(end.value - curve.maximum.value) / 20
        beyond = [
            (share, -x, other, point, edge)
            for other in peak.curves.values()
            for point in ([peak.maximum] if other is curve else other.points)
            if (solver.key, point) not in tried
            for share, x, edge in _slice(target, sign, point, floor)
            if x > reach
        ]
        if beyond and sum(key == solver.key for key, _ in tried) < _MOST_TRIES:
            other, point, edge = min(beyond, key=lambda x: x[:2])[2:]
            tried.add((solver.key, point))
            place = point.place if other is curve else other.surroundings(point)
            yield _restart_at(solver, replace(place, point=edge), floor)


def _slice(target: Target, sign: int, point: Point, floor: float) -> Iterator[tuple[Any, ...]]:
    """Shares of the way from a point to where its slice takes the quantity furthest.

    Each comes with `sign` times the quantity there, and the place. The smaller ones are surer.
    """
    room, place = point.loglik - np.sqrt(point.variance) / 2 - floor, point.place
    if room > 0 and place.axes.size:
        move = place.axes @ furthest(target, sign, place, np.sqrt(2 * room))
        edges = np.array([place.ahead(share * move).point for share in (0, 0.5, 1)])
        yield from zip((0, 0.5, 1), sign * target(edges), edges, strict=True)


def _restart_at(solver: EndSolver, place: Place, floor: float) -> Task[None]:
    found = yield from solver.measure(place, solver.usual_error)
    if found.loglik > floor - solver.usual_error:
        curve, sign = solver.curve, solver.sign
        yield from solver.add(across(solver.target, place), solver.usual_error)
        lower = [x for x in curve.points if sign * (x.value - curve.maximum.value) > 0]
        lower = [x for x in lower if curve.points[-1].is_above(x)]
        curve.points[:] = [x for x in curve.points if x not in lower]
        curve.limits.pop(sign, None)
