"""Simulated log-likelihoods: the input to every test and interval."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks, limits
from sbi_meta.core.space import ParameterSpace
from sbi_meta.core.transforms import TRANSFORMS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

CASES = ("stationary", "iid")


@dataclass(frozen=True, eq=False, repr=False)
class SimLL:
    """Simulated log-likelihoods. Build one with `simll`, `simulate_loglik` or `read`.

    Attributes
    ----------
    ll : ndarray, shape (n, M)
        One row for each observation's piece, one column for each simulation.
    params : ndarray, shape (M, d), or None
        The simulation points, on the estimation scale. None if all share one point.
    weights : ndarray, shape (M,)
        The simulations' relative precisions. One of weight zero is left out of every fit.
    names : tuple of str
        The d parameters.
    transforms : dict
        Each name's transform, as text: ``"none"``, ``"log"``, ``"logit"``, bounds such as
        ``"logit[-1,1]"``, or ``"custom"``. A share of a simplex has the logit.
    case : str or None
        ``"stationary"`` or ``"iid"``, if known: the default for tests and intervals.
    space : ParameterSpace
        The transforms themselves.
    """

    ll: np.ndarray
    params: np.ndarray | None
    weights: np.ndarray
    names: tuple[str, ...]
    transforms: dict[str, Any]
    case: str | None = None
    space: ParameterSpace = field(init=False)

    def __post_init__(self) -> None:
        space = ParameterSpace(self.names, self.transforms)
        object.__setattr__(self, "space", space)
        object.__setattr__(self, "transforms", {k: x.name for k, x in space.transforms.items()})
        if self.case is not None:
            object.__setattr__(self, "case", checks.choice("case", self.case, CASES))
        for array in (self.ll, self.params, self.weights):
            if array is not None:
                array.flags.writeable = False

    @property
    def loglik(self) -> np.ndarray:
        """Each simulation's log-likelihood: the column sums of `ll`."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self.ll.sum(axis=0)

    @property
    def failed(self) -> np.ndarray:
        """Which simulations have a log-likelihood that is not finite."""
        return ~np.isfinite(self.loglik)

    @property
    def labels(self) -> tuple[str, ...]:
        """The estimation-scale parameters, such as ``logit(kappa)``."""
        return tuple(self.space.transforms[name].label(name) for name in self.names)

    @property
    def design(self) -> dict[str, np.ndarray]:
        """The simulation points on the natural scale, by name."""
        return {} if self.params is None else self.to_natural(self.params)

    def to_natural(self, points: np.ndarray) -> dict[str, Any]:
        """Map estimation-scale points, with one parameter along the last axis."""
        return {
            name: self.space.transforms[name].to_natural(points[..., k])
            for k, name in enumerate(self.names)
        }

    def with_weights(self, weights: ArrayLike) -> "SimLL":
        """The same simulations with other weights."""
        weights = _checked_weights(weights, self.ll.shape[1])
        return SimLL(self.ll, self.params, weights, self.names, self.space.declared, self.case)

    def without_failed(self) -> "SimLL":
        """The same simulations, with the failed ones given weight zero."""
        return self.with_weights(np.where(self.failed, 0.0, self.weights))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format that the file's ending names. An old file is replaced only when done."""
        from sbi_meta.storage.simulations import Simulations
        from sbi_meta.storage.writing import write

        params = np.empty((self.ll.shape[1], 0)) if self.params is None else self.params
        write(Simulations(self.ll, params, self.weights, self.space.transforms, self.case), path)

    def to_frame(self) -> "pd.DataFrame":
        """One row a simulation: natural-scale parameters, weight and log-likelihood."""
        import pandas as pd

        columns = [*self.design.values(), self.weights, self.loglik]
        return pd.DataFrame(np.column_stack(columns), columns=[*self.names, "weight", "loglik"])

    def plot(self, *, ax: Any = None) -> "Figure":
        """The log-likelihoods against each parameter."""
        return simulations_plot(self, ax=ax)

    def __repr__(self) -> str:
        n, size = self.ll.shape
        at = ", ".join(self.labels) or "one point"
        failed = f"; {self.failed.sum()} failed" if self.failed.any() else ""
        return f"<SimLL: {size} simulations of {n} pieces, over {at}{failed}>"


def simulations_plot(s: SimLL, proposed: np.ndarray | None = None, ax: Any = None) -> "Figure":
    from sbi_meta.plots.curves import Curve, draw

    totals, failed = s.loglik, s.failed
    points = np.arange(len(totals))[:, None] if s.params is None else s.params
    return draw(
        [
            Curve(
                name,
                transform,
                dots={"one simulation": (points[~failed, k], totals[~failed])},
                marks={} if proposed is None else {"proposed point": proposed[:, k]},
                failed=points[failed, k],
            )
            for k, (name, transform) in enumerate(
                s.space.transforms.items() or [("simulation", TRANSFORMS["none"])]
            )
        ],
        ax,
    )


def from_owned(
    ll: np.ndarray,
    params: Any,
    weights: Any = None,
    names: Any = None,
    transform: Any = None,
    case: str | None = None,
) -> SimLL:
    """`simll` for a float array that nobody else holds, and which need not be copied."""
    if ll.ndim not in (1, 2) or not ll.size:
        raise ValueError(f"ll has shape {ll.shape}. Give n pieces by M simulations, or M totals.")
    ll = np.atleast_2d(ll)
    points, names = _checked_points(params, names, ll.shape)
    limits.check_size(ll.shape[1], len(names), ll.shape[0])
    declared = transform if names else {}
    return SimLL(ll, points, _checked_weights(weights, ll.shape[1]), names, declared, case)


def _checked_points(
    params: Any, names: Any, shape: tuple[int, ...]
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if params is None:
        if names:
            raise ValueError(f"names is {names!r}, but params is not given. Give both or neither.")
        return None, ()
    own = list(getattr(params, "columns", [getattr(params, "name", None)]))
    if isinstance(params, Mapping):
        own, params = list(params), checks.floats("params", list(params.values())).T
    points = checks.finite("params", params)
    points = points.reshape(-1, 1) if points.ndim < 2 else points
    n, size = shape
    if points.ndim > 2 or len(points) != size:
        remedy = "Give one point for each column of ll"
        if len(points) == n:
            remedy = "ll looks transposed: pass ll.T, with one column for each simulation"
        elif points.shape[1] == size:
            remedy = "params looks transposed: pass params.T, with one row for each simulation"
        raise ValueError(f"ll has shape {shape} and params has shape {points.shape}. {remedy}.")
    dim = points.shape[1]
    if names is None:
        numbered = ["theta"] if dim == 1 else [f"theta{k + 1}" for k in range(dim)]
        names = own if all(isinstance(name, str) for name in own) else numbered
    names = checks.listed(names)
    if not (len(set(names)) == len(names) == dim and all(isinstance(x, str) and x for x in names)):
        raise ValueError(f"names is {names}. Give {dim} different, non-empty string(s).")
    if names != own and set(names) == set(own):  # Another order must not swap the labels.
        points = points[:, [own.index(name) for name in names]]
    return points, tuple(map(str, names))


def _checked_weights(weights: ArrayLike | None, size: int) -> np.ndarray:
    if weights is None:
        return np.ones(size)
    values = checks.finite("weights", weights)
    if values.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"weights has shape {values.shape}. Give one for each of {size} simulations."
        )
    if (values < 0).any():
        raise ValueError(
            f"weights is {values.min():g} at index {values.argmin()}. Give weights of 0 or more; "
            "0 leaves a simulation out."
        )
    return values.ravel()
