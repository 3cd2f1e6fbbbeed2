"""Simulated log-likelihoods over a design."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks, doubts, limits
from sbi_meta.core.protocols import Abilities, Simulator
from sbi_meta.core.space import SUM_TOLERANCE, Declared, ParameterSpace
from sbi_meta.metamodel.simll import SimLL, from_owned
from sbi_meta.running.runner import Runner, digest


def checked_design(argument: str, design: Any) -> tuple[dict[str, np.ndarray], list[str]]:
    """Columns of one length, with single numbers repeated; and the names of the others."""
    if not hasattr(design, "items") or not all(isinstance(name, str) for name in design):
        raise ValueError(f"{argument} needs names. Give a dict such as {{'kappa': values}}.")
    limits.check_size(max((np.size(values) for _, values in design.items()), default=0))
    columns = {
        name: checks.finite(f"{argument}[{name!r}]", values) for name, values in design.items()
    }
    varied = [name for name, values in columns.items() if values.ndim]
    shapes = {columns[name].shape for name in varied}
    if len(shapes) != 1 or any(len(shape) > 1 for shape in shapes):
        found = ", ".join(f"{name}: {values.shape}" for name, values in columns.items())
        raise ValueError(
            f"{argument} has shapes ({found}). Give vectors of one length, with an entry for each "
            "point; flatten a grid with ravel()."
        )
    (shape,) = shapes
    limits.check_size(shape[0], len(varied))
    return {name: np.broadcast_to(values, shape) for name, values in columns.items()}, varied


def _spelt_out(design: Any, simulator: Any) -> Any:
    """A vector parameter may have a table, with a row for each point."""
    space = ParameterSpace.of(simulator, ())
    if not (
        hasattr(design, "items") and space.vectors.keys() & {name for name, _ in design.items()}
    ):
        return design
    for name, values in design.items():
        if name in space.vectors and np.ndim(values) == 1:
            raise ValueError(
                f"design[{name!r}] could be one point or many, as {name} is a vector. Give a table "
                "with a row for each point, or give its entries by their own names."
            )
    return space.expand({x: np.transpose(y) if np.ndim(y) == 2 else y for x, y in design.items()})


def _with_other_shares(
    columns: dict[str, np.ndarray], space: ParameterSpace, own: ParameterSpace
) -> dict[str, np.ndarray]:
    """The design, kept to the simplexes that are not in the simulator's `own` space."""
    columns = dict(columns)
    for group in space.simplexes:
        if group in own.simplexes or not (given := [x for x in group if x in columns]):
            continue
        held = space.held(group, given)
        rest = {x: space.defaults[x] for x in group if x not in given and x not in held}
        total = sum(held.values()) + np.sum([columns[x] for x in given], axis=0)
        excess = total - 1 if rest else np.abs(total - 1)
        if excess.max() > SUM_TOLERANCE:
            raise ValueError(
                f"{', '.join([*given, *held])} sum to {total[excess.argmax()]:.8g} at point "
                f"{excess.argmax()}. They are shares of a simplex: make them sum to "
                f"{'at most 1' if rest else '1'}."
            )
        if rest and (None in rest.values() or not sum(rest.values()) > 0):
            raise ValueError(
                f"The rest of the simplex ({', '.join(rest)}) has no defaults by which to divide "
                "what is left. Give every share in the design."
            )
        left = np.maximum(1 - total, 0.0)
        columns |= {name: x * left / sum(rest.values()) for name, x in rest.items()}
    return columns


def attach_finished(error: BaseException, finished: Any, count: int) -> None:
    """Leave the work done before an error on that error."""
    with contextlib.suppress(AttributeError):
        error.finished = finished  # type: ignore[attr-defined]
        if count:
            error.add_note(
                f"The {count} finished simulation(s) are kept in this error's `finished`."
            )


@contextlib.contextmanager
def keeping_finished(runner: Runner, collect: Callable[[], Any]) -> Iterator[None]:
    """Open the runner. On any error, leave on it what `collect` makes of the finished work."""
    with runner:
        try:
            yield
        except BaseException as error:
            count = runner.count - int(np.sum(~runner.finished))
            attach_finished(error, collect() if count else None, count)
            raise


def simulate_loglik(
    simulator: Simulator,
    design: Mapping[str, ArrayLike],
    *,
    transform: Declared | None = None,
    rng: checks.Seed = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> SimLL:
    """Run a log-likelihood simulator once at each point of a design.

    An error from the simulator is raised with the point noted, and with the work done so far as
    a `SimLL` in its ``finished`` attribute.

    Parameters
    ----------
    simulator
        ``f(params, rng)``, which returns one log-likelihood piece for each observation.
    design
        Natural-scale values by name, in vectors of one length. A single number is held fixed.
    transform
        By name: ``"log"``, ``"logit"``, ``"none"``, bounds such as ``(-1, 1)``, or a pair of
        functions ``(forward, inverse)``; or ``"simplex"`` for a tuple of names. The default is the
        simulator's own, if any. Shares that the design leaves out divide what is left, in
        proportion to their defaults.
    rng
        A seed or generator. The result does not depend on the workers, or on a resume.
    workers
        By default, every core. 1 runs in the calling process, and pickles nothing.
    executor
        A `concurrent.futures.Executor` or a Dask client to run on instead.
    checkpoint
        A file that keeps each finished simulation, and from which the same call resumes.
    progress
        Whether to show a bar; by default, on long work in a terminal or notebook.

    Returns
    -------
    SimLL

    Examples
    --------
    >>> import numpy as np
    >>> def f(params, rng):
    ...     return -((rng.normal(size=50) - params["a"]) ** 2) / 2
    >>> simulate_loglik(f, {"a": np.linspace(-1, 1, 30)}, rng=1, workers=1).ll.shape
    (50, 30)
    """
    columns, names = checked_design("design", _spelt_out(design, simulator))
    space, case = ParameterSpace.of(simulator, columns, transform), Abilities(simulator).case
    transforms = {name: space.transforms[name] for name in names}
    points = np.column_stack([transforms[x].to_estimation(x, columns[x]) for x in names])
    columns = _with_other_shares(columns, space, ParameterSpace.of(simulator, columns))
    ordered = sorted(columns)
    runner = Runner(
        simulator,
        identity={"design": [ordered, digest(*(columns[name] for name in ordered))]},
        total=len(points),
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )

    def collected(rows: np.ndarray | slice) -> SimLL:
        return from_owned(runner.rows[rows].T, points[rows], None, names, transforms, case)

    with keeping_finished(runner, lambda: collected(runner.finished)):
        runner(columns)
        s = collected(slice(None))  # A mask would copy them.
    if (failed := np.flatnonzero(s.failed)).size:
        message = (
            f"{failed.size} of {len(points)} simulations gave a log-likelihood that is not finite, "
            f"at point(s) {checks.some(failed)}. They are kept, but cannot be fitted: use more "
            "particles or a narrower range, or leave them out with s.without_failed()."
        )
        doubts.warn([doubts.FailedSimulationsWarning(message)])
    return s
