"""From a simulator and a rough start to intervals, in one call."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks, doubts, limits
from sbi_meta.core.space import ParameterSpace
from sbi_meta.core.transforms import TRANSFORMS
from sbi_meta.metamodel.analysis import Options
from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.methods import analyse
from sbi_meta.metamodel.robust import noise_covariance
from sbi_meta.results.inference import InferResult, whole_line
from sbi_meta.results.metamodel import check_shapes, interval_columns
from sbi_meta.running.runner import Runner, describe_error
from sbi_meta.running.simulate import attach_finished
from sbi_meta.running.work import Simulator
from sbi_meta.search.advice import advise
from sbi_meta.search.explorer import Explorer, least_budget
from sbi_meta.search.steering import USUAL_BUDGET
from sbi_meta.search.verdict import (
    check_collapse,
    check_failures,
    check_reach,
    judge,
    not_settled,
    without_flat_directions,
)
from sbi_meta.search.window import Window


def infer(
    simulator: Simulator,
    start: Mapping[str, float],
    *,
    transform: Mapping[str, str | None] | None = None,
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
    """Find the maximum, choose a window around it, and give robust intervals.

    Simulations that return ``-inf`` or NaN, or raise an error, push the window away and are
    counted in the result. The search is local: it climbs to the maximum nearest the start.

    Parameters
    ----------
    simulator
        ``f(params, rng)``, which returns one log-likelihood piece for each observation.
    start
        A rough natural-scale value for each parameter to estimate.
    transform
        ``"log"``, ``"logit"`` or ``"none"`` by name. The default is the simulator's own, if any.
    budget
        How many simulations to run; by default, 400 for each parameter.
    case
        ``"stationary"`` or ``"iid"``. The default is the simulator's own, else stationary.
    level
        For the summary; `InferResult.interval` takes any level afterwards.
    scale
        The first window's half-width on the estimation scale, by name. The default is 0.5 under
        a transform, and otherwise a quarter of the start, or 1 if that is 0.
    batch_size
        Observations in a block, for stationary data.
    rng, workers, executor, checkpoint, progress
        As in `simulate_loglik`.
    """
    if (
        not hasattr(start, "keys")
        or not len(start)
        or not all(isinstance(x, str) for x in dict(start))
    ):
        raise ValueError(f"start is {start!r}. Give a dict such as {{'kappa': 0.5}}.")
    # Sorted, so that the order in which they were written cannot change a seeded result.
    names = sorted(dict(start))
    space = ParameterSpace.of(simulator, names, transform)
    transforms = {name: space.transforms[name].name for name in names}
    least = least_budget(len(names))
    usual = max(USUAL_BUDGET * len(names), 2 * least)
    budget = usual if budget is None else checks.whole_number("budget", budget)
    limits.check_size(budget, len(names))
    if budget < least:
        raise ValueError(
            f"budget is {budget}, too small to search in {len(names)} parameter(s). The least that "
            f"would do is {least}; {usual} is usual."
        )
    case = getattr(simulator, "case", "stationary") if case is None else case
    options = Options(method="robust", case=case, batch_size=batch_size)
    window = _first_window(start, transforms, scale or {})
    identity = {
        "start": [transforms, window.centre.tolist(), window.reach.tolist()],
        "budget": budget,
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
    search = _Search(Explorer(transforms, window), runner, options, checks.levels(level))
    return search.spend(budget)


def _first_window(
    start: Mapping[str, float], transforms: Mapping[str, str], scale: Mapping[str, float]
) -> Window:
    checks.known_names("scale", scale, list(transforms))
    centre, reach = [], []
    for name, kind in transforms.items():
        if np.ndim(start[name]):
            raise ValueError(f"start[{name!r}] is {start[name]!r}. Give one number.")
        centre.append(float(TRANSFORMS[kind].to_estimation(name, start[name])))
        reach.append(scale.get(name, 0.5 if kind != "none" else abs(centre[-1]) / 4 or 1.0))
        if not 0 < reach[-1] < np.inf:
            raise ValueError(f"scale[{name!r}] is {reach[-1]!r}. Give a positive number.")
    return Window(np.array(centre), np.diag(np.array(reach, dtype=float)))


@dataclasses.dataclass(frozen=True)
class _Search:
    """All that is needed to carry on. Spending leaves it as it was."""

    explorer: Explorer
    runner: Runner
    options: Options
    levels: np.ndarray

    def spend(self, budget: int, **running: Any) -> InferResult:
        budget = checks.whole_number("budget", budget)
        explorer, runner = copy.copy(self.explorer), self.runner.continued(budget, **running)
        with runner:
            try:
                explorer.spend(budget, runner)
            except BaseException as error:
                count = int(runner.count - np.sum(~runner.finished))
                worked = count > len(runner.errors)
                attach_finished(error, explorer.simll(runner) if worked else None, count * worked)
                raise
        runner.executor = None
        result = dataclasses.replace(self, explorer=explorer, runner=runner)._conclude()
        doubts.warn(result.doubts)
        return result

    def _conclude(self) -> InferResult:
        explorer, s = self.explorer, self.explorer.simll()
        try:
            analysis = analyse(s, self.options)
        except ValueError as cause:
            enough = np.count_nonzero(s.weights) > n_terms(explorer.dim, 2)
            error = (
                cause
                if enough
                else ValueError(
                    f"{explorer.failed.sum()} of {len(explorer.failed)} simulations failed, "
                    "leaving too few in the final window for a fit. Use more particles, or another "
                    "start."
                )
            )
            attach_finished(error, s, len(explorer.failed))
            raise error from None
        noise_cov = noise_covariance(analysis.fit)
        undetermined, found = judge(explorer, analysis, noise_cov)
        if undetermined.any():
            analysis.slope = without_flat_directions(analysis, undetermined)
        ends = [
            whole_line(self.levels) if undetermined[k] else analysis.slope.interval(k, self.levels)
            for k in range(explorer.dim)
        ]
        columns = interval_columns(s.names, self.levels, ends)
        advice = advise(analysis, noise_cov, ~undetermined)
        collapse = check_collapse(explorer, analysis.fit)
        if not undetermined.any():
            found = [*analysis.doubts, *check_shapes(columns), *check_reach(analysis, ends)]
        elif collapse:  # Through such noise, nothing can be said of the likelihood's shape.
            found = [not_settled()]
        found += collapse + check_failures(explorer)
        if biased := [name for name, entry in advice.items() if entry["more_particles"]]:
            found.append(
                doubts.JensenBiasWarning(
                    f"The simulation noise changes with {', '.join(biased)} enough to shift the "
                    "estimate by over a tenth of its interval. Use more particles."
                )
            )
        errors = self.runner.errors
        return InferResult(
            analysis,
            **columns,
            undetermined=tuple(
                name for name, bad in zip(s.names, undetermined, strict=True) if bad
            ),
            n_failed=int(explorer.failed.sum()),
            n_plunged=int(explorer.window.holds(explorer.points[explorer.plunged]).sum()),
            advice=advice,
            _first_error=describe_error(errors[min(errors)]) if errors else None,
            _extend=self.spend,
            doubts=tuple(found),
        )
