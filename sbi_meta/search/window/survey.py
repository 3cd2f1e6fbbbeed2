"""What the simulations inside one window show about the log-likelihood there."""

import numpy as np
from scipy.special import fdtrc

from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.dependence import block_deviations
from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.robust import affordable_degree, best_fit, independent_noise
from sbi_meta.search.window.noise import collapsed, quantiles, reweighted

_POINTS_PER_TERM = 2.5  # A little under the final fit's, since a survey only steers.
_PLUNGE = 30.0  # Times the rise from the median to the best. A quadratic's fall is a few times it.
_CURVATURE_FLOOR, _RESOLVED = 1.5, 2.5  # Standard errors: the least curvature, and a real one.
_DATA_FLOOR = 0.3  # Of the slope's noise. A smaller variance of the data could not be seen.

# Misfit.
_EXCESS, _EXCESS_P = 3.0, 0.005  # Residuals this far over the blocks' own noise are misfit.
_HIGHER_P, _HIGHER_POINTS = 0.001, 4  # So are clear higher terms, given points for each of them.
_HARMLESS = (
    0.03  # Of the slope's sd. An omitted term biases the slope by some seven times its size.
)
_GROSS = 0.04  # Of the totals' variance: the polynomial is then no guide.
_HIDING = (0.25, 9.0)  # Of the squared rise over the best quarter, and of the noise.
_STRAINED, _TOO_LOPSIDED = 0.2, 0.4  # Lopsidedness at which to stop growing, and to shrink.
_BY_CHANCE, _LEAST_SIGNAL = (
    10,
    20,
)  # Noise variances: allowed to higher terms, asked of a quadratic.

# A rim that is noisier than the middle.
_RIM, _RIM_RATIO = 0.8, 4.0  # Radii; and the ratio of variances.
_RIM_POINTS, _RIM_DF = 5, 12  # The least that can show it.
_RIM_NEGLIGIBLE = 1e-4  # Of the totals' variance.
_INNER_MARGIN, _INNER_FLOOR = 1.5, 1e-3  # The middle's noise, with room for error, stands for all.


def with_floor(matrix: np.ndarray, floor: float) -> np.ndarray:
    """A symmetric matrix with its eigenvalues raised to at least `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor)) @ vectors.T


def outliers(totals: np.ndarray) -> np.ndarray:
    """Which values lie further below the median than any quadratic or noise would put them."""
    middle, best = quantiles(totals, 0.5, 1)
    return (middle - totals > _PLUNGE * (best - middle)) & (best > middle)


def coherence(differences: np.ndarray, sizes: np.ndarray) -> float:
    """How much more pairs of replicates differ in total than their blocks would explain."""
    totals = differences.sum(axis=0)
    scatter = 1 / sizes @ (differences - np.outer(sizes / sizes.sum(), totals)) ** 2
    ratios = totals**2 / np.maximum(scatter * sizes.sum() / (len(sizes) - 1), 1e-200)
    return float(np.clip(ratios.mean(), 1, 1e100)) if len(ratios) else 1.0


class Survey:
    """Fits to the successful simulations in a window, in that window's units.

    `blocks` has a row for each block of observations, and `coherence` is the factor by which noise
    common to the blocks raises the variance of their total.

    Attributes
    ----------
    fit, quadratic
        The polynomial of the highest degree that the points afford, and the quadratic. Both are
        weighted if the noise is uneven.
    variation
        The weighted variance of the totals.
    curvature
        Minus the quadratic's Hessian, raised to the noise level wherever it is below it.
    data_variance
        The variance of the slope from one data set to another.
    noise
        The variance of one simulation of average weight.
    misfit
        The variance of what `fit` misses, if that is both significant and enough to matter.
    """

    def __init__(
        self, u: np.ndarray, blocks: np.ndarray, sizes: np.ndarray, coherence: float
    ) -> None:
        count, dim = u.shape
        y, ones, centre = blocks.sum(axis=0), np.ones(count), np.zeros(dim)
        degree = affordable_degree(dim, count, per_term=_POINTS_PER_TERM)
        self.fit = reweighted(best_fit(u, y, ones, degree), blocks)
        w = self.fit.w
        self.quadratic = Fit(u, y, w) if self.fit.basis.degree > 2 else self.fit
        self.variation = float(w @ (y - w @ y / count) ** 2 / count)
        # An exact simulator still has rounding error.
        self.noise = max(self.fit.rss / self.fit.df, (1e-13 * np.abs(y).max()) ** 2, 1e-200)

        U, rows = self.quadratic.U, self.quadratic.basis.gradient(centre)
        second = self.quadratic.basis.hessian(centre).reshape(dim * dim, -1)
        curvature_se = np.sqrt(self.noise * np.trace(second @ U @ second.T) / dim)
        self.gradient = self.quadratic.gradient(centre)
        self.gradient_noise = self.noise * rows @ U @ rows.T
        self.curvature = with_floor(
            -self.quadratic.hessian(centre), _CURVATURE_FLOOR * curvature_se
        )
        self.weakest_is_noise = np.linalg.eigvalsh(self.curvature)[0] < _RESOLVED * curvature_se

        deviations = block_deviations(blocks @ self.quadratic.influence(rows), sizes)
        scatter = sizes.sum() * deviations.T @ deviations
        floor = _DATA_FLOOR * np.trace(self.gradient_noise) / dim
        self.data_variance = with_floor(scatter - self.gradient_noise, floor)

        self.misfit = self._misfit(blocks, sizes, coherence)
        if self.misfit < _HARMLESS**2 * np.linalg.eigvalsh(self.data_variance)[0]:
            self.misfit = 0.0
        middle, good, best = quantiles(y, 0.5, 0.75, 1)
        # Values that blow up at a few points pass for noise, but lie far below all the rest.
        self.is_outlier = outliers(y) & (self.noise + self.misfit > _GROSS * (best - middle) ** 2)
        hides_the_top = self.misfit > max(_HIDING[0] * (best - good) ** 2, _HIDING[1] * self.noise)
        self.is_gross = (
            self.misfit > _GROSS * self.variation or self.is_outlier.any() or hides_the_top
        )

        if not self.misfit and not self.is_outlier.any():
            self.is_outlier = collapsed(self.fit)

        # Where noise soars at the rim, widening the window to outgrow it only makes it worse.
        squares, rim = self.fit.weighted_residuals**2 / w, np.linalg.norm(u, axis=1) > _RIM
        self.has_noisy_rim = False
        if (
            min(rim.sum(), (~rim).sum()) >= _RIM_POINTS
            and self.fit.df >= _RIM_DF
            and not self.misfit
        ):
            inner = squares[~rim].mean() * count / self.fit.df
            self.has_noisy_rim = (
                squares[rim].mean() > _RIM_RATIO * inner > _RIM_NEGLIGIBLE * self.variation
            )
            self.noise = min(self.noise, max(_INNER_MARGIN * inner, _INNER_FLOOR * self.noise))

    @property
    def central_noise(self) -> float:
        """The variance of a simulation in the inner half of the points, without any misfit."""
        fit = self.fit
        radii = np.linalg.norm(fit.z, axis=1)
        squares = (fit.weighted_residuals**2 / fit.w)[radii <= np.median(radii)]
        return self.noise if self.misfit else float(squares.mean() * fit.size / fit.df)

    @property
    def error_axes(self) -> np.ndarray:
        """Directions in which a step is one standard error, or reaches the rim if that is less."""
        values, vectors = np.linalg.eigh(self.curvature)
        return vectors / np.sqrt(values.clip(1.0))

    @property
    def is_strained(self) -> bool:
        """Whether the window is about as wide as a polynomial can manage."""
        return self.misfit > 0 or self.lopsidedness > _STRAINED or self.has_noisy_rim

    @property
    def is_too_wide(self) -> bool:
        misses = self.misfit > 0 and self.fit.basis.degree > 2
        return misses or self.lopsidedness > _TOO_LOPSIDED or self.has_noisy_rim

    def _misfit(self, blocks: np.ndarray, sizes: np.ndarray, coherence: float) -> float:
        fit = self.fit
        # Misfit is common to all blocks and adds up in their total; noise does not.
        each = independent_noise(fit, fit.squared_residuals(blocks, 1 / sizes), sizes)
        independent = max(coherence * each.sum() / fit.df, 1e-300)
        shares = each / max(each.sum(), 1e-300)
        df = min(fit.df, 1 / max(shares @ shares, 1e-300))
        ratio = self.noise / independent
        if ratio > _EXCESS and fdtrc(df, df * (len(sizes) - 1), ratio) < _EXCESS_P:
            misfit, self.noise = self.noise - independent, independent
            return misfit
        degree = fit.basis.degree + (2 if fit.dim == 1 else 1)
        if fit.basis.degree > 2 and fit.size >= _HIGHER_POINTS * n_terms(fit.dim, degree):
            test = fit.higher_terms(degree)
            if test is not None and test.pvalue < _HIGHER_P:
                return test.excess / fit.size
        return 0.0

    @property
    def lopsidedness(self) -> float:
        """The sum of squares due to terms above the second, over that due to the quadratic."""
        added = len(self.fit.basis) - len(self.quadratic.basis)
        higher = self.quadratic.rss - self.fit.rss - (2 * added + _BY_CHANCE) * self.noise
        return max(higher, 0.0) / max(
            self.fit.size * self.variation - self.quadratic.rss, _LEAST_SIGNAL * self.noise
        )
