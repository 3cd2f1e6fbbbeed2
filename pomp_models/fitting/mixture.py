"""A mixture of t distributions, from which draws can follow a ridge that bends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

_MOST_PARTS, _EM_STEPS = 16, 15
_DRAWS_A_TERM = 3  # Effective draws for each number that a mixture is fitted with
_WHOLE = 0.1  # The share of a fitted mixture that is one part, spanning all the draws
_NUGGET = 1e-10  # Keeps a covariance invertible.


class Mixture(NamedTuple):
    """Part k has the scale matrix ``roots[k] @ roots[k].T``."""

    weights: np.ndarray  # (parts,)
    centres: np.ndarray  # (parts, dim)
    roots: np.ndarray  # (parts, dim, dim)

    @property
    def _degrees(self) -> int:
        """Of freedom. Heavy tails keep weights bounded, but waste draws in many dimensions."""
        return 3 + self.centres.shape[1]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = rng.choice(len(self.weights), count, p=self.weights)
        z = rng.standard_normal((count, self.centres.shape[1]))
        z /= np.sqrt(rng.chisquare(self._degrees, (count, 1)) / self._degrees)
        return self.centres[parts] + np.einsum("kab,kb->ka", self.roots[parts], z)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._by_part(points), axis=0)

    def _by_part(self, points: np.ndarray) -> np.ndarray:
        """The log of each part's weight times its density, a row a part."""
        df, dim = self._degrees, points.shape[1]
        columns = np.ascontiguousarray(points.T)
        parts = zip(self.centres[:, :, None], np.linalg.inv(self.roots), strict=True)
        squares = np.array([((inverse @ (columns - c)) ** 2).sum(axis=0) for c, inverse in parts])
        constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * np.log(df * np.pi)
        with np.errstate(divide="ignore"):
            heights = np.log(self.weights) - np.linalg.slogdet(self.roots)[1] + constant
        return heights[:, None] - (df + dim) / 2 * np.log1p(squares / df)


def one_part(centre: np.ndarray, root: np.ndarray) -> Mixture:
    return Mixture(np.ones(1), centre[None], root[None])


def blend(mixtures: Sequence[Mixture], shares: Sequence[float]) -> Mixture:
    weights = np.concatenate([share * x.weights for x, share in zip(mixtures, shares, strict=True)])
    centres, roots = (np.concatenate([x[k] for x in mixtures]) for k in (1, 2))
    return Mixture(weights / weights.sum(), centres, roots)


def root_of(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance * (1 + _NUGGET * np.eye(covariance.shape[-1])))


def terms(dim: int) -> int:
    """The numbers that describe one part."""
    return (dim + 1) * (dim + 2) // 2


def fitted(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """By the EM algorithm, with as many parts as the weighted draws can support.

    Each part takes its draws' covariance as its scale, and so is a little wider than they are.
    """
    is_kept = weights > 1e-6 * weights.max()
    points, weights = points[is_kept], weights[is_kept] / weights[is_kept].sum()
    whole, dim = _from_shares(points, weights[None]), points.shape[1]
    count = int(min(1 / (weights @ weights) / _DRAWS_A_TERM / terms(dim), _MOST_PARTS))
    if count < 2:
        return whole
    seeds = rng.choice(len(points), count, replace=False, p=weights)
    mixture = Mixture(np.ones(count), points[seeds], whole.roots.repeat(count, axis=0) / 2)
    for _ in range(_EM_STEPS):
        shares = weights * softmax(mixture._by_part(points), axis=0)
        # A part that rests on a few draws would shrink onto them.
        sizes = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1).clip(1e-300)
        mixture = _from_shares(points, shares[sizes >= min(2 * dim + 3, sizes.max())])
    return blend([mixture, whole], [1 - _WHOLE, _WHOLE])


def _from_shares(points: np.ndarray, shares: np.ndarray) -> Mixture:
    """One part for each row of weights."""
    masses = shares.sum(axis=1)
    shares = shares / masses[:, None]
    centres = shares @ points
    offsets = np.ascontiguousarray(points.T) - centres[:, :, None]
    covariances = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1)
    covariances /= 1 - (shares**2).sum(axis=1)[:, None, None]
    return Mixture(masses / masses.sum(), centres, root_of(covariances))
