"""Keeping the observations that train an extractor apart from those that are tested.

Features fitted to the tested observations treat them unlike fresh simulations, so even the true
parameter can be told from the data, and the set loses its level.
"""

import hashlib
from typing import Any

import numpy as np

from sbi_meta.core import checks

LEAST_ROWS = 10
"""To train on, and to keep for testing."""

_COINCIDENCE = 1e-6


def as_matrix(argument: str, value: Any) -> np.ndarray:
    """A finite matrix in row order, so that sums round alike whatever layout it came in."""
    rows = checks.finite(argument, value)
    if rows.ndim != 2:
        raise ValueError(
            f"{argument} has shape {rows.shape}. Give a matrix with one observation in each row."
        )
    return np.ascontiguousarray(rows)


def training_rows(value: Any) -> np.ndarray:
    rows = as_matrix("training", value)
    if len(rows) < LEAST_ROWS:
        raise ValueError(
            f"training has {len(rows)} rows. Give at least {LEAST_ROWS}; if observations are "
            "scarce, train on simulated ones."
        )
    if (rows == rows[0]).all():
        raise ValueError("The rows of training are all the same. Give rows that vary.")
    return rows


def split_observations(
    observed: Any, *, train: float = 0.5, rng: checks.Seed = None
) -> tuple[np.ndarray, np.ndarray]:
    """Divide rows at random into ``(training, tested)``.

    Parameters
    ----------
    observed : array, shape (rows, outputs)
    train
        The share of the rows to train on.

    Returns
    -------
    training, tested : ndarray

    Examples
    --------
    >>> rows = np.random.default_rng(1).normal(size=(40, 16))
    >>> [len(part) for part in split_observations(rows, train=0.25, rng=1)]
    [10, 30]
    """
    rows, share = as_matrix("observed", observed), checks.finite("train", train)
    if share.ndim or not 0 < share < 1:
        raise ValueError(f"train is {train!r}. Give a share between 0 and 1, such as 0.5.")
    count = round(float(share) * len(rows))
    if min(count, len(rows) - count) < LEAST_ROWS:
        raise ValueError(
            f"observed has {len(rows)} rows, too few to split: train={train} leaves {count} to "
            f"train on and {len(rows) - count} to test, and each needs {LEAST_ROWS}. Train on "
            "simulated rows, or use summary_features, which needs no training."
        )
    chosen = checks.generator(rng).permutation(len(rows)) < count
    return rows[chosen], rows[~chosen]


def row_digests(rows: np.ndarray) -> np.ndarray:
    """64 bits a row, sorted. Adding 0 turns -0.0 into 0.0."""
    hashes = (hashlib.blake2b((row + 0.0).astype("<f8"), digest_size=8).digest() for row in rows)
    return np.sort(np.frombuffer(b"".join(hashes), "<u8"))


def reuses(training_digests: np.ndarray, rows: np.ndarray) -> bool:
    """Whether `rows` share more with the training rows than independent samples would."""
    from scipy.special import bdtrc

    digests = row_digests(rows)
    if np.array_equal(digests, training_digests):
        return True
    values, counts = np.unique(np.concatenate([digests, training_digests]), return_counts=True)
    twins = values[counts == 2]
    across = np.sum(np.isin(twins, digests) & np.isin(twins, training_digests))
    if across == np.sum(counts > 1) and (rows != rows.round()).any():
        return bool(across)  # Continuous outputs do not repeat by chance.
    # Discrete rows repeat by chance, but then as often within a sample as across the two.
    m, n = len(digests), len(training_digests)
    chance = 2 * m * n / ((m + n) * (m + n - 1))
    return bool(across and bdtrc(across - 1, len(twins), chance) < _COINCIDENCE)
