"""Checks the arguments of `infer`, and makes a `Problem` of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks, limits
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.space import Declared, Derived, ParameterSpace, as_dict
from sbi_meta.metamodel.analysis import Options
from sbi_meta.search import effort
from sbi_meta.search.problem import Problem
from sbi_meta.search.targets import choose_targets
from sbi_meta.search.window.explorer import least_budget

_TRANSFORMED_REACH = 0.5
_PLAIN_REACH = 0.25  # Of the start.


def checked_problem(
    simulator: Any,
    start: Mapping[str, float | tuple[float, float]],
    transform: Declared | None,
    derived: Derived | None,
    intervals: Sequence[str] | str | None,
    method: str,
    case: str | None,
    level: ArrayLike,
    scale: Mapping[str, float] | None,
    batch_size: int | None,
) -> Problem:
    vectors = ParameterSpace.of(simulator, ())
    values, box = _read_start(start, vectors)
    scale = vectors.expand(scale or {})
    space = ParameterSpace.of(simulator, values, transform)
    if isinstance(own := Abilities(simulator).space, ParameterSpace):
        checks.known_names("start", values, own.names)
    values = _inside(space, values, box)
    _check_shares(space, ParameterSpace.of(simulator, values), values)
    targets = choose_targets(space, values, derived)
    wanted = vectors.entries(checks.listed(targets if intervals is None else intervals))
    checks.known_names("intervals", wanted, targets)
    if not wanted:
        raise ValueError(f"intervals is empty. Name at least one of: {', '.join(targets)}.")
    case = (Abilities(simulator).case or "stationary") if case is None else case
    return Problem(
        space,
        values,
        _first_reach(space, values, box, scale),
        box,
        targets,
        tuple(name for name in targets if name in wanted),
        checks.choice("method", method, ("auto", "metamodel", "profile")),
        Options(method="robust", case=case, batch_size=batch_size),
        checks.levels(level),
        Abilities(simulator).data_fingerprint,
    )


def _read_start(
    start: Any, vectors: ParameterSpace
) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Each parameter's value, which is NaN if it has a range instead; and the ranges."""
    start = as_dict("start", start) if hasattr(start, "keys") else start
    if not (isinstance(start, dict) and start and all(isinstance(x, str) for x in start)):
        raise ValueError(f"start is {start!r}. Give a dict such as {{'kappa': 0.5}}.")
    values, box, start = {}, {}, vectors.expand(start, has_ranges=True)
    # Sorted, so that the order in which they were written cannot change a seeded result.
    for name in sorted(start):
        given = checks.finite(f"start[{name!r}]", start[name])
        if given.ndim and not (given.shape == (2,) and given[0] < given[1]):
            raise ValueError(
                f"start[{name!r}] is {start[name]!r}. Give one number, or a range (low, high)."
            )
        values[name] = np.nan if given.ndim else float(given)
        if given.ndim:
            box[name] = (float(given[0]), float(given[1]))
    return values, box


def _inside(
    space: ParameterSpace, values: dict[str, float], box: Mapping[str, tuple[float, float]]
) -> dict[str, float]:
    """`values`, with the middle of each range."""
    for name, ends in box.items():
        for end in ends:
            space.check({name: end})
    return space.normalised(values | {name: sum(ends) / 2 for name, ends in box.items()}, box)


def _check_shares(space: ParameterSpace, own: ParameterSpace, values: Mapping[str, float]) -> None:
    """Refuse what the search cannot keep to. `own` is the space that the simulator knows."""
    for group in space.simplexes:
        rest = [name for name in group if name not in values and name not in space.fixed]
        if rest and values.keys() & {*group} and group not in own.simplexes:
            raise ValueError(
                f"The simulator does not know that {', '.join(group)} form a simplex, so "
                f"{rest[0]} would keep its default. Vary it too, or declare the simplex in the "
                "model's own transforms."
            )
    coordinates = space.coordinates(values)
    for name, kind in coordinates.transforms.items():
        if not coordinates.is_own(name) and (kind.low > 0 or kind.high < 1):
            raise ValueError(
                f"{name} moves with the rest of its simplex, so it cannot be kept between "
                f"{kind.low:g} and {kind.high:g}. Leave out its own transform."
            )


def _first_reach(
    space: ParameterSpace,
    values: Mapping[str, float],
    box: Mapping[str, tuple[float, float]],
    scale: Mapping[str, float],
) -> np.ndarray:
    checks.known_names("scale", scale, values)
    reach = []
    for name in space.coordinates(values).names:
        plain = np.ptp(box[name]) / 8 if name in box else _PLAIN_REACH * abs(values[name]) or 1.0
        is_plain = space.transforms[name].name == "none"
        reach.append(scale.get(name, plain if is_plain else _TRANSFORMED_REACH))
        if not 0 < reach[-1] < np.inf:
            raise ValueError(f"scale[{name!r}] is {reach[-1]!r}. Give a positive number.")
    return np.array(reach, dtype=float)


def checked_budget(budget: int | None, problem: Problem) -> int:
    dim, usual = problem.coordinates.dim, problem.usual_budget
    limits.check_size(1, dim)
    if budget is None:
        return usual
    budget = checks.whole_number("budget", budget)
    limits.check_size(budget)
    least = least_budget(dim) if problem.uses_window else effort.least_for_profiles(dim)
    least *= 2 if problem.box else 1
    if budget < least:
        raise ValueError(
            f"budget is {budget}, too small to search in {dim} parameter(s). The least that "
            f"would do is {least}; leave it out, and infer chooses."
        )
    return budget
