"""From a simulator and a rough start to intervals, in one call."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from sbi_meta.core import checks
from sbi_meta.core.protocols import Simulator
from sbi_meta.core.space import Declared, Derived
from sbi_meta.results.inference import InferResult


def infer(
    simulator: Simulator,
    start: Mapping[str, float | tuple[float, float]] | InferResult,
    *,
    transform: Declared | None = None,
    derived: Derived | None = None,
    intervals: Sequence[str] | str | None = None,
    method: str = "auto",
    budget: int | None = None,
    time_limit: float | None = None,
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
        a global search, which starts all over the ranges and may leave them. An earlier fit
        gives its estimate and transforms, and spares much of the work if the data only go further.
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
    time_limit
        Seconds, after which the best fit so far is returned. Ctrl-C leaves that fit in the
        exception's ``fit``.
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
    from sbi_meta.search.arguments import checked_problem
    from sbi_meta.search.outcome import deadline_of, new_search
    from sbi_meta.search.panel import fit as panel
    from sbi_meta.search.refit import start_of

    deadline, earlier = deadline_of(time_limit), None
    if isinstance(start, InferResult):
        earlier, (start, transform) = start, start_of(start, simulator, transform)
    problem = checked_problem(
        simulator, start, transform, derived, intervals, method, case, level, scale, batch_size
    )
    running: dict[str, Any] = {"rng": rng, "workers": workers, "executor": executor}
    running |= {"checkpoint": checkpoint, "progress": progress}
    if home := panel.homes(problem, simulator):
        return panel.fit_panel(problem, simulator, home, budget, deadline, **running)
    return new_search(problem, simulator, budget, deadline, earlier=earlier, **running).reported()
