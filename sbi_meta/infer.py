"""From a simulator and a rough start to intervals, in one call."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks, limits
from sbi_meta.core.space import Declared, ParameterSpace
from sbi_meta.metamodel.analysis import Options
from sbi_meta.results.inference import InferResult
from sbi_meta.running.runner import Runner
from sbi_meta.running.work import Simulator
from sbi_meta.search import effort
from sbi_meta.search.explorer import least_budget
from sbi_meta.search.ledger import Ledger
from sbi_meta.search.problem import Problem
from sbi_meta.search.targets import Derived, choose_targets

_TRANSFORMED_REACH = 0.5
_PLAIN_REACH = 0.25  # Of the start.


def infer(
    simulator: Simulator,
    start: Mapping[str, float | tuple[float, float]],
    *,
    transform: Declared | None = None,
    derived: Derived | None = None,
    intervals: Sequence[str] | str | None = None,
    method: str = "auto",
    budget: int | None = None,
    case: str | None = None,
    level: ArrayLike = 0.95,
    scale: Mapping[str, float] | None = None,
    batch_size: int | None = None,
    rng: checks.Seed = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> InferResult:
    """Find the maximum of a simulated log-likelihood, and give an interval for each parameter.

    Simulations that return ``-inf`` or NaN, or raise an error, push the search away and are
    counted in the result.

    Parameters
    ----------
    simulator
        ``f(params, rng)``, which returns one log-likelihood piece for each observation, or only
        their sum.
    start
        A rough natural-scale value for each parameter to estimate. A range ``(low, high)`` asks for
        a global search, which starts all over the ranges and may leave them.
    transform
        By name: ``"log"``, ``"logit"``, ``"none"``, bounds such as ``(-1, 1)``, or a pair of
        functions ``(forward, inverse)``; or ``"simplex"`` for a tuple of names. The default is the
        simulator's own, if any.
    derived
        Further quantities by name, each a function of the dict of natural-scale parameters.
    intervals
        The parameters and derived quantities that get intervals; by default, all.
    method
        ``"metamodel"`` fits one polynomial about the top, and allows for a wrong model.
        ``"profile"`` follows each ridge to the likelihood ratio's cut-off. ``"auto"`` uses the
        metamodel where its checks pass, and otherwise the profile.
    budget
        The most simulations to run. Without it, the search goes on until each end's Monte Carlo
        error is about 5% of its interval's width, up to 8,000 simulations for each parameter; more
        with over ten parameters or a global search. The metamodel alone takes 400 for each.
    case
        ``"stationary"`` or ``"iid"``. The default is the simulator's own, else stationary.
    level
        For the summary. `InferResult.interval` takes other levels afterwards.
    scale
        The first window's half-width on the estimation scale, by name. The default is 0.5 under
        a transform, and otherwise a quarter of the start, or 1 if that is 0.
    batch_size
        Observations in a block, for stationary data.
    rng, workers, executor, checkpoint, progress
        As in `simulate_loglik`.

    Returns
    -------
    InferResult

    Examples
    --------
    >>> import numpy as np
    >>> import sbi_meta as sbi
    >>> y = np.linspace(-2, 2, 100)
    >>> def f(params, rng):
    ...     return -((y - params["a"]) ** 2) / 2 + rng.normal(0, 0.01, 100)
    >>> fit = sbi.infer(f, {"a": 3.0}, method="profile", rng=1, workers=1)
    >>> np.round(fit.interval("a"), 1)
    array([-0.2,  0.2])
    """
    # Imported late, since `ci` and `ht` start sooner without them.
    from sbi_meta.search.outcome import Outcome
    from sbi_meta.search.panel import fit as panel
    from sbi_meta.search.plan import Search

    values, box = _read_start(start)
    space = ParameterSpace.of(simulator, values, transform)
    if isinstance(own := getattr(simulator, "space", None), ParameterSpace):
        checks.known_names("start", values, own.names)
    values = _inside(space, values, box)
    _check_shares(space, ParameterSpace.of(simulator, values), values)
    targets = choose_targets(space, values, derived)
    wanted = checks.listed(targets if intervals is None else intervals)
    checks.known_names("intervals", wanted, targets)
    if not wanted:
        raise ValueError(f"intervals is empty. Name at least one of: {', '.join(targets)}.")
    case = getattr(simulator, "case", "stationary") if case is None else case
    problem = Problem(
        space,
        values,
        _first_reach(space, values, box, scale or {}),
        box,
        targets,
        tuple(name for name in targets if name in wanted),
        checks.choice("method", method, ("auto", "metamodel", "profile")),
        Options(method="robust", case=case, batch_size=batch_size),
        checks.levels(level),
    )
    if home := panel.homes(problem, simulator):
        running = {"workers": workers, "executor": executor, "checkpoint": checkpoint}
        return panel.fit_panel(
            problem, simulator, home, infer, budget, rng=rng, progress=progress, **running
        )
    coordinates = problem.coordinates
    kinds = {name: kind.name for name, kind in coordinates.transforms.items()}
    identity = {
        "start": [kinds, problem.centre.tolist(), problem.reach.tolist()],
        "budget": _checked_budget(budget, problem),
    }
    runner = Runner(
        simulator,
        identity=identity,
        total=0,
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        tolerant=True,
    )
    ledger = Ledger(coordinates, runner, problem.options.case)
    return Outcome(Search(problem, ledger, effort.Precision.of(simulator))).extend(budget)


def _read_start(start: Any) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Each parameter's value, which is NaN if it has a range instead; and the ranges."""
    if not (hasattr(start, "keys") and len(start) and all(isinstance(x, str) for x in dict(start))):
        raise ValueError(f"start is {start!r}. Give a dict such as {{'kappa': 0.5}}.")
    values, box = {}, {}
    # Sorted, so that the order in which they were written cannot change a seeded result.
    for name in sorted(dict(start)):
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


def _checked_budget(budget: int | None, problem: Problem) -> int:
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
