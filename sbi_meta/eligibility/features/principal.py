"""Principal components of the standardised outputs."""

from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.eligibility.features.rows import training_rows
from sbi_meta.eligibility.features.trained import TrainedFeatures, keeping_ties, standardising

KIND = "principal"
_DEFAULT_COUNT = 10


class PrincipalComponents(TrainedFeatures):
    """Scores on the leading components. Made by `principal_components`."""

    def _extract(self, standardised: np.ndarray) -> np.ndarray:
        # A score that should be 0 is pure rounding error, so round to fixed decimals as well as to
        # significant bits.
        return keeping_ties((standardised @ self._arrays["directions"].T).round(8))

    @property
    def explained(self) -> np.ndarray:
        """Each component's share of the standardised training rows' variance."""
        return self._arrays["explained"]


def principal_components(training: Any, count: int | None = None) -> PrincipalComponents:
    """Fit the directions in which the standardised outputs vary most.

    Parameters
    ----------
    training : array, shape (rows, outputs)
        Rows other than those to be tested; see `split_observations`.
    count
        How many components. By default 10, or all if there are fewer.

    Returns
    -------
    PrincipalComponents
        A function from rows to their scores.

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal(size=(40, 16))
    >>> principal_components(rows, 3)(rows).shape
    (40, 3)
    """
    standardised, arrays = standardising(training_rows(training))
    _, lengths, directions = np.linalg.svd(standardised, full_matrices=False)
    rank = int(np.sum(lengths > 1e-7 * lengths[0]))
    count = min(_DEFAULT_COUNT, rank) if count is None else checks.whole_number("count", count)
    if count > rank:
        raise ValueError(
            f"count is {count}, but training varies in only {rank} direction(s). Ask for no more."
        )
    directions = directions[:count]
    # A direction's sign is arbitrary: fix it, so that it is the same with every LAPACK.
    directions *= np.sign(directions[range(count), np.abs(directions).argmax(axis=1)])[:, None]
    explained = lengths[:count] ** 2 / np.sum(lengths**2)
    return PrincipalComponents(KIND, arrays | {"directions": directions, "explained": explained})
