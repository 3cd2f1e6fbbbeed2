"""The paper's method, with the numbers of R's sbim (Park, 3 and 4)."""

import functools
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.doubts import Doubt, K1NotPositiveWarning, MisfitWarning, NoMaximumWarning
from sbi_meta.metamodel import dependence
from sbi_meta.metamodel.adjust import adjust_weights
from sbi_meta.metamodel.analysis import Analysis, Options, expansion, plain
from sbi_meta.metamodel.fit import Quadratic
from sbi_meta.metamodel.sample import Sample
from sbi_meta.metamodel.slope import LawOf, Slope, f_law
from sbi_meta.metamodel.wishart import wishart_law


def fit_quadratic(
    sample: Sample, auto_adjust: bool
) -> tuple[Quadratic, dict[str, Any], list[Doubt]]:
    """The fit, with the fields and doubts that every test reports about it."""
    fields: dict[str, Any] = {}
    doubts: list[Doubt] = []
    if auto_adjust:
        fit, _ = adjust_weights(sample)
        fields["updated_weights"] = sample.spread_out(fit.w)
    else:
        fit = Quadratic(sample.z, sample.totals, sample.weights)
    if fit.pval_cubic is not None:
        fields["pval_cubic"] = fit.pval_cubic
        if fit.pval_cubic < 0.01:
            doubts.append(
                MisfitWarning(
                    f"The cubic check fails (p = {fit.pval_cubic:.2g}): the log-likelihood is not "
                    "quadratic over this range, which biases the result. Use method='robust', "
                    "auto_adjust=True or a narrower range."
                )
            )
    return fit, fields, doubts


def analyse_quadratic(sample: Sample, options: Options, *, for_interval: bool) -> Analysis:
    fit, fields, doubts = fit_quadratic(sample, options.auto_adjust)
    origin, linear = np.zeros(sample.dim), slice(1, sample.dim + 1)
    fields = {"regression_estimates": expansion(sample, fit, origin), **fields}
    if not fit.has_maximum:
        doubts.append(
            NoMaximumWarning(
                "The fitted quadratic opens upward, so it has no maximum: the estimate is a "
                "minimum or a saddle point. Widen or move the range, or simulate more points."
            )
        )
    cov = fit.sigma_sq * fit.U
    law: LawOf = functools.partial(f_law, fit.df)
    if options.target == "parameter":
        slopes = sample.project(fit.influence(fit.basis.gradient(origin)))
        total, df = _slope_variance(slopes, options, for_interval, fields, doubts)
        K1 = total - cov[linear, linear] / sample.n  # Equation 19
        if np.linalg.eigvalsh(K1)[0] <= 0:
            doubts.append(
                K1NotPositiveWarning(
                    "The estimate of K1 is not positive definite: simulation noise swamps the "
                    "data's own randomness, and the result is unreliable. Widen the range, or "
                    "use more simulations or particles."
                )
            )
        cov[linear, linear] += sample.n * K1
        fields["K1"] = plain(sample.unscale @ K1 @ sample.unscale)
        fields["K2"] = plain(sample.unscale @ fit.c @ sample.unscale * -2 / sample.n)
        fields["error_variance"] = fit.rss / (fit.size - 1)
        if options.mc_correction == "Wishart":
            seed = int(checks.generator(options.rng).integers(2**63))
            law = functools.partial(wishart_law, fit, sample.n * total, df, seed)
    slope = Slope(sample, fit, origin, cov * fit.size / fit.df, law)
    analysis = Analysis(options, sample, fit, slope, fields, doubts)
    doubts += analysis.check_range()
    return analysis


def _slope_variance(
    slopes: np.ndarray,
    options: Options,
    for_interval: bool,
    fields: dict[str, Any],
    doubts: list[Doubt],
) -> tuple[np.ndarray, int]:
    """T, the variance per piece of the summed slopes, and its degrees of freedom."""
    n = len(slopes)
    dependence.block_sizes(n, 1)
    if options.case == "iid":
        return dependence.covariance(slopes, slopes), n - 1
    if options.k1_method == "autocov":
        lag = dependence.choose_max_lag(slopes) if options.max_lag is None else options.max_lag
        fields["max_lag"] = lag
        return dependence.summed_autocovariance(slopes, lag), n // (2 * lag + 1) - 1
    size = options.batch_size or dependence.default_batch_size(n)
    sizes = dependence.block_sizes(n, size)
    sums = np.add.reduceat(slopes, np.arange(0, n, size))
    doubts += dependence.check_blocks(sums, size, n)
    if options.k1_method == "batch" and for_interval:  # R's ci treats a short last block as whole.
        return dependence.covariance(sums, sums) / size, len(sizes) - 1
    deviations = dependence.block_deviations(sums, sizes)
    return deviations.T @ deviations, len(sizes) - 1
