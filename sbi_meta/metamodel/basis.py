"""Monomials in d variables, and their derivatives."""

import functools
import itertools
import math

import numpy as np


def n_terms(dim: int, degree: int) -> int:
    return math.comb(dim + degree, dim)


class Basis:
    """The monomials up to a degree, lowest first: 1, z_1, ..., z_d, z_1^2, z_1 z_2, ..."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        self.factors = [
            factors
            for k in range(degree + 1)
            for factors in itertools.combinations_with_replacement(range(dim), k)
        ]
        index = {factors: term for term, factors in enumerate(self.factors)}
        self._padded = np.array([f + (dim,) * (degree - len(f)) for f in self.factors], dtype=int)
        # Each term is one of the degree below times its last factor.
        self._by_degree = []
        for k in range(1, degree + 1):
            terms = slice(n_terms(dim, k - 1), n_terms(dim, k))
            parents = np.array([index[factors[:-1]] for factors in self.factors[terms]])
            self._by_degree.append((terms, parents, np.array([f[-1] for f in self.factors[terms]])))
        # The derivative of term t in z_i is powers[i, t] times term lowered[i, t].
        self._powers = np.array([[f.count(i) for f in self.factors] for i in range(dim)])
        self._lowered = np.zeros_like(self._powers)
        for term, factors in enumerate(self.factors):
            for position, i in enumerate(factors):
                self._lowered[i, term] = index[factors[:position] + factors[position + 1 :]]

    def differentiated(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of each partial derivative: shape (p, ...) becomes (p, ..., d)."""
        result = np.zeros((*coefficients.shape, self.dim))
        for i, powers in enumerate(self._powers):
            terms = np.flatnonzero(powers)
            result[self._lowered[i, terms], ..., i] = (coefficients[terms].T * powers[terms]).T
        return result

    def __len__(self) -> int:
        return len(self.factors)

    def values(self, z: np.ndarray) -> np.ndarray:
        """X, of shape (p,) or (M, p), for one point or M of them."""
        if z.ndim == 1:  # The same products, in a third of the time
            return np.concatenate([z, [1.0]])[self._padded].prod(axis=1)
        rows = np.ones((len(self), *z.shape[:-1]))
        for terms, parents, variables in self._by_degree:
            rows[terms] = rows[parents] * z.T[variables]
        return rows.T

    def gradient(self, z: np.ndarray) -> np.ndarray:
        """G(z), of shape (..., d, p): G(z) A is the gradient of the polynomial with terms A."""
        return self._powers * self.values(z)[..., self._lowered]

    def hessian(self, z: np.ndarray) -> np.ndarray:
        """The derivative of G of shape (..., d, d, p)."""
        return self._powers * self.gradient(z)[..., self._lowered]


basis = functools.cache(Basis)
