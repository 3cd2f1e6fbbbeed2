"""Intervals that keep their level over a wide window.

A polynomial of degree 4 is fitted to each block of observations. The blocks' coefficients add
up to those of the whole, and their scatter gives its covariance. That holds the data's
randomness and the simulation's together, assumes no constant variance, and cannot be negative.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from sbi_meta.core.doubts import Doubt, MisfitWarning, NoMaximumWarning
from sbi_meta.metamodel import dependence
from sbi_meta.metamodel.analysis import Analysis, BlockFits, Options, expansion
from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.curved import CurvedSlope, is_trusted
from sbi_meta.metamodel.fit import Fit, SingularDesign
from sbi_meta.metamodel.maximum import maximum_of
from sbi_meta.metamodel.sample import Sample
from sbi_meta.metamodel.slope import LawOf, Slope, f_law, hotelling_law

POINTS_PER_TERM = 3
_MOST_LEVERAGE = 0.75


def affordable_degree(dim: int, points: int, per_term: float = POINTS_PER_TERM) -> int:
    return next((k for k in (4, 3) if points >= per_term * n_terms(dim, k)), 2)


def best_fit(z: np.ndarray, y: np.ndarray, w: np.ndarray, degree: int) -> Fit:
    """The fit of that degree, or the highest that the design supports."""
    try:
        return Fit(z, y, w, degree)
    except SingularDesign:
        if degree == 2:
            raise
        return best_fit(z, y, w, degree - 1)


def block_size(n: int, dim: int, options: Options) -> int:
    if options.case == "iid":
        return 1
    # Hotelling's test loses its power unless the blocks far outnumber the parameters.
    return options.batch_size or max(1, min(dependence.default_batch_size(n), n // (5 * dim)))


def independent_noise(fit: Fit, squares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each point's squared residual if the blocks' errors were independent.

    `squares` is the sum over blocks of residual^2 / size. An error common to all blocks, such as
    misfit, cancels.
    """
    spread = sizes.sum() * squares - fit.weighted_residuals**2
    return spread.clip(0) / (len(sizes) - 1)


def fit_blocks(sample: Sample, fit: Fit, size: int, sizes: np.ndarray) -> BlockFits:
    influence, scales = fit.influence(np.eye(len(fit.basis))), np.array([sizes**0, 1 / sizes])
    coefficients, squares, done = [], np.zeros((2, sample.size)), 0
    for sums in sample.block_sums(size):
        coefficients.append(sums @ influence)
        squares += fit.squared_residuals(sums, scales[:, done : done + len(sums)])
        done += len(sums)
    return BlockFits(np.vstack(coefficients), *squares)


def _leverage_factors(
    fit: Fit, maximum: np.ndarray, coefficients: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """A block with more than its share of the curvature pulls the maximum towards its own, and
    so understates its slope there. These factors undo that, as HC2 does in a regression."""
    terms = np.einsum("ab,abp->p", np.linalg.inv(fit.hessian(maximum)), fit.basis.hessian(maximum))
    leverages = (coefficients @ terms / fit.dim).clip(-_MOST_LEVERAGE, _MOST_LEVERAGE)
    return np.sqrt((1 - sizes / sizes.sum()) / (1 - leverages))


def _deviations(
    fit: Fit, maximum: np.ndarray, is_maximum: bool, coefficients: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    deviations = dependence.block_deviations(coefficients, sizes)
    if is_maximum:
        deviations *= _leverage_factors(fit, maximum, coefficients, sizes)[:, None]
    return deviations


def analyse_robust(sample: Sample, options: Options) -> Analysis:
    z, y, w = sample.z, sample.totals, sample.weights
    if options.degree is None:
        fit = best_fit(z, y, w, affordable_degree(sample.dim, sample.size))
    else:
        fit = Fit(z, y, w, options.degree)
    cubic = Fit(z, y, w).higher_terms(3)
    maximum, is_maximum = maximum_of(fit)
    doubts = _check_fit(fit, is_maximum)
    fields = {"regression_estimates": expansion(sample, fit, maximum), "degree": fit.basis.degree}
    if cubic is not None:
        fields["pval_cubic"] = cubic.pvalue
    size = block_size(sample.n, sample.dim, options)
    noise_cov, blocks = fit.noise_covariance, None
    law: LawOf
    if options.target == "MESLE":
        cov, law = noise_cov, functools.partial(f_law, fit.df)
    else:
        sizes = dependence.block_sizes(sample.n, size, least=sample.dim + 1)
        blocks = fit_blocks(sample, fit, size, sizes)
        deviations = _deviations(fit, maximum, is_maximum, blocks.coefficients, sizes)
        noise = independent_noise(fit, blocks.scaled_squares, sizes)
        # Noise that all blocks share, as from one latent draw, leaves no trace in their scatter.
        shared = max(0.0, 1 - noise.sum() / fit.rss) if fit.rss else 0.0
        cov = sample.n * deviations.T @ deviations + shared * noise_cov
        law = functools.partial(hotelling_law, deviations)
        if options.case != "iid":
            slopes = deviations @ fit.basis.gradient(maximum).T
            doubts += dependence.check_blocks(slopes, size, sample.n, spread=3.0)
        fields["blocks"] = len(sizes)
    kind = CurvedSlope if is_maximum and is_trusted(fit, maximum) else Slope
    slope = kind(sample, fit, maximum, cov, law)
    analysis = Analysis(options, sample, fit, slope, fields, doubts, maximum, blocks)
    doubts += analysis.check_range()
    return analysis


def refits(analysis: Analysis, weights: np.ndarray) -> Iterator[Analysis]:
    """An analysis for the parameter, repeated with each row of slightly different `weights`.

    The checks are not repeated, and the noise that all blocks share stays as it was.
    """
    sample, first = analysis.sample, analysis.fit
    size = block_size(sample.n, sample.dim, analysis.options)
    sizes = dependence.block_sizes(sample.n, size, least=sample.dim + 1)
    sums = np.vstack(list(sample.block_sums(size)))

    def scatter(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        maximum, is_maximum = maximum_of(fit)
        coefficients = sums @ fit.influence(np.eye(len(fit.basis)))
        return maximum, _deviations(fit, maximum, is_maximum, coefficients, sizes)

    _, deviations = scatter(first)
    shared = analysis.slope.cov - sample.n * deviations.T @ deviations
    for w in weights:
        fit = Fit(first.z, first.y, w, first.basis.degree)
        maximum, deviations = scatter(fit)
        cov = sample.n * deviations.T @ deviations + shared
        kind = type(analysis.slope) if is_trusted(fit, maximum) else Slope
        slope = kind(sample, fit, maximum, cov, functools.partial(hotelling_law, deviations))
        yield dataclasses.replace(analysis, fit=fit, slope=slope, anchor=maximum)


def _check_fit(fit: Fit, is_maximum: bool) -> list[Doubt]:
    doubts: list[Doubt] = []
    if not is_maximum:
        doubts.append(
            NoMaximumWarning(
                "The fitted polynomial has no maximum among the simulated points. Widen or move "
                "the range, or let infer choose it."
            )
        )
    degree = fit.basis.degree
    test = fit.higher_terms(degree + 1) if n_terms(fit.dim, degree + 1) < 500 else None
    # With little noise, a misfit far too small to matter is still significant.
    variation = fit.w @ (fit.y - fit.y.mean()) ** 2
    if test is not None and test.pvalue < 1e-3 and test.excess > 1e-3 * variation:
        doubts.append(
            MisfitWarning(
                f"Terms above degree {degree} are clearly present (p = {test.pvalue:.2g}), which "
                "may bias the result. Use a narrower range, or more points and a higher degree."
            )
        )
    return doubts
