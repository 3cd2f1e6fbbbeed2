"""Simulated log-likelihoods from arrays."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from sbi_meta.core import checks
from sbi_meta.core.space import Declared
from sbi_meta.metamodel.simll import SimLL, from_owned


def simll(
    ll: ArrayLike,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    names: Sequence[str] | str | None = None,
    *,
    transform: Declared | None = None,
    case: str | None = None,
) -> SimLL:
    """Collect simulated log-likelihoods, as R's ``simll`` does.

    Parameters
    ----------
    ll : shape (n, M) or (M,)
        One row for each observation's piece, one column for each simulation. A vector holds
        totals, which is enough for the MESLE and moments tests. ``-inf`` and NaN are kept.
    params : shape (M,) or (M, d)
        The points, on the estimation scale. A dict, Series or DataFrame brings its names.
    weights : shape (M,)
        Relative precisions, such as numbers of particles.
    names
        The parameters' names. Those that `params` already has keep their columns.
    transform
        For each name, the transform that has already been applied to `params`, so that results
        can be shown on the natural scale too.
    case
        ``"stationary"`` or ``"iid"``: the default for tests and intervals from these simulations.

    Returns
    -------
    SimLL

    Examples
    --------
    >>> import sbi_meta as sbi
    >>> sbi.simll([[-1.0, -0.5, -0.9], [-2.0, -1.6, -1.8]], {"a": [0.0, 1.0, 2.0]})
    <SimLL: 3 simulations of 2 pieces, over a>
    """
    return from_owned(checks.floats("ll", ll), params, weights, names, transform, case)
