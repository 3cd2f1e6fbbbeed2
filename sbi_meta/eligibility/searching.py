"""A search for eligible points, for when simulations are too costly to fill the box."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks, limits
from sbi_meta.eligibility.acquisition import ACQUISITIONS
from sbi_meta.eligibility.box import Box
from sbi_meta.eligibility.ledger import Ledger
from sbi_meta.eligibility.proposals import METHODS
from sbi_meta.eligibility.result import EligibilitySet
from sbi_meta.eligibility.rules import Criterion
from sbi_meta.eligibility.sets import checked_candidates
from sbi_meta.eligibility.trial import Extractor, OutputSimulator, Trial
from sbi_meta.running.runner import Runner

_MOST_MODELLED = 5000  # A Gaussian process costs the cube of its points.


def _checked_fixed(fixed: Any, box: Box) -> dict[str, Any]:
    if not isinstance(fixed, Mapping) or any(np.ndim(value) for value in fixed.values()):
        raise ValueError(f"fixed is {fixed!r:.60}. Give a dict with one number for each name.")
    if both := [name for name in fixed if name in box.ranges]:
        raise ValueError(f"{checks.some(both)} is both fixed and in the box. Remove it from one.")
    for name, value in fixed.items():
        checks.finite(f"fixed[{name!r}]", value)
    return dict(fixed)


def _objective(tried: Mapping[str, np.ndarray], distance: str, lost: bool) -> np.ndarray:
    """What the search minimises.

    Differences of means have no ceiling, so far points would swamp the model unless logged. The
    Kolmogorov-Smirnov distance stops at 1; a search whose first points are all there is `lost`,
    and follows the gap between the samples too.
    """
    if distance != "sks":
        return np.log1p(tried["distance"] / np.fmax(tried["threshold"], 1e-300))
    return tried["distance"] + tried["overshoot"] if lost else tried["distance"]


def search(
    simulator: OutputSimulator,
    observed: ArrayLike,
    box: Box | Mapping[str, tuple[float, float]],
    *,
    budget: int = 100,
    method: str = "turbo",
    acquisition: str = "thompson",
    initial: int | None = None,
    batch: int = 1,
    stop_after: int | None = None,
    fixed: Mapping[str, float] | None = None,
    size: int | None = None,
    level: float = 0.95,
    distance: str = "sks",
    threshold: str | None = None,
    features: Extractor | None = None,
    permutations: int = 999,
    rng: checks.Seed = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> EligibilitySet:
    """Minimise the distance over a box, and return every point tried with its verdict.

    A point at which the simulator raises ValueError is taken as impossible: it is not eligible,
    and the search moves away from it. The options not listed here are `eligibility_set`'s.

    Parameters
    ----------
    box
        A `Box`, or ``(low, high)`` by name.
    budget
        How many points to try. A checkpoint can be resumed with a greater budget.
    method
        ``"turbo"``, ``"bayes"`` (Bayesian optimisation) or ``"random"``. The first two need
        scikit-learn. With one seed, all three start from the same points.
    acquisition
        How the first two choose a point: ``"thompson"`` (Thompson sampling), ``"ei"`` (expected
        improvement), ``"pi"`` (probability of improvement) or ``"lcb"`` (lower confidence bound).
    initial
        How many uniform points come first. By default, twice the number of parameters, or 10 if
        that is more.
    batch
        Points proposed at a time, which can then run side by side.
    stop_after
        Stop once this many eligible points are found.
    fixed
        Values of other parameters, passed at every point.

    Returns
    -------
    EligibilitySet

    Examples
    --------
    >>> def g(params, size, rng):
    ...     return rng.normal(params["mu"], 1, size)
    >>> observed = g({"mu": 0}, 100, np.random.default_rng(1))
    >>> found = search(g, observed, {"mu": (-3, 3)}, budget=15, rng=1, workers=1)
    >>> abs(found.nearest["mu"]) < 0.5
    True
    """
    box = box if isinstance(box, Box) else Box(box)
    method = checks.choice("method", method, list(METHODS))
    acquisition = checks.choice("acquisition", acquisition, ACQUISITIONS)
    chosen = [] if acquisition == "thompson" else [acquisition]  # Older checkpoints name none.
    if chosen and method == "random":
        raise ValueError('method="random" has no acquisition function. Use "bayes" or "turbo".')
    budget, batch = checks.whole_number("budget", budget), checks.whole_number("batch", batch)
    limits.check_size(budget)
    if method != "random" and budget > _MOST_MODELLED:
        raise ValueError(
            f"budget is {budget:,}, but a Gaussian process is too slow past {_MOST_MODELLED:,} "
            'points. Give fewer, or use method="random".'
        )
    usual = max(10, 2 * len(box.ranges))
    initial = usual if initial is None else checks.whole_number("initial", initial)
    wanted = budget if stop_after is None else checks.whole_number("stop_after", stop_after)
    fixed = _checked_fixed({} if fixed is None else fixed, box)
    criterion = Criterion(size, level, distance, threshold, permutations)
    trial = Trial(simulator, observed, features, criterion, skip_refused=True)
    runner = Runner(
        trial,
        identity={"search": [method, initial, batch, *chosen], "box": [repr(box), sorted(fixed)]}
        | trial.identity,
        total=budget,
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    ledger = Ledger(trial, runner, list(box.ranges), box.log, method)
    with ledger.keeping_work():
        proposer = METHODS[method](box, initial, runner.generator(), acquisition)
        while runner.count < budget and ledger.count_eligible < wanted:
            most = budget - runner.count
            if stop_after is not None and method == "random":
                most = min(most, batch)
            planned, _ = checked_candidates({**box._from_unit(proposer.ask(batch, most)), **fixed})
            design = runner.as_stored(planned, box.ranges)
            tried, points = ledger.run(design), box._to_unit(design)
            if runner.count == len(points):
                lost = not np.any(tried["distance"] < 1)
            proposer.tell(points, _objective(tried, trial.rule.distance_name, lost))
    return ledger.result()
