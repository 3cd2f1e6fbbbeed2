"""Hypothesis tests."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks
from sbi_meta.core.aliases import accepts_r_names
from sbi_meta.core.space import NaturalValues
from sbi_meta.metamodel import moments
from sbi_meta.metamodel.analyses import Analyses, announce
from sbi_meta.metamodel.analysis import Options, expansion
from sbi_meta.metamodel.nulls import check_scale, read_nulls
from sbi_meta.metamodel.quadratic import fit_quadratic
from sbi_meta.metamodel.sample import Sample, checked_simll, usable
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.results.metamodel import TestResult
from sbi_meta.results.moments import MomentsResult

_SCALES = ("estimation", "natural")


@accepts_r_names
def ht(
    simll: SimLL,
    null_value: Any,
    test: str | None = None,
    case: str | None = None,
    *,
    scale: str | None = None,
    method: str = "quadratic",
    type: str | None = None,
    weights: ArrayLike | None = None,
    auto_adjust: bool = False,
    k1_method: str = "batch",
    batch_size: int | None = None,
    max_lag: int | None = None,
    plot_acf: bool = False,
    mc_correction: str = "none",
    degree: int | None = None,
    rng: checks.Seed = None,
) -> TestResult | MomentsResult:
    """Test hypotheses about the parameter, the MESLE or the metamodel's moments.

    Parameters
    ----------
    null_value
        One point, or one row for each null. A dict by name may leave
        parameters out, which are then profiled out. For the moments test, (a, b, c, sigma_sq),
        or (mean, variance) at a single point, or a list of either.
    test
        ``"parameter"`` (the default) allows for the randomness of data and simulation, and
        ``"MESLE"`` for simulation alone. ``"moments"`` is the default if there are no `params`.
    case
        ``"stationary"``, or ``"iid"`` if the observations are independent. The default is the
        one that `simll` holds, else stationary.
    scale
        ``"natural"`` or ``"estimation"``: that of `null_value`. The default is the estimation
        scale, as in R, unless `null_value` is a result's `estimate`.
    method
        ``"quadratic"`` is the paper's and gives R's numbers. ``"robust"`` keeps its level where
        the log-likelihood is not quadratic.
    type
        For the moments test: ``"regression"``, or ``"point"`` if there are no `params`.
    weights
        Replace those of `simll`.
    auto_adjust
        Down-weight far points until the cubic check passes.
    k1_method
        For stationary data: ``"batch"`` as in R, whose `ht` and `ci` treat a short last block
        differently; ``"blocks"``, the paper's equation 21 in both; or ``"autocov"``.
    batch_size
        Observations in a block; round(n^0.4) by default.
    max_lag
        For ``"autocov"``; by default, chosen from the slopes' correlations.
    plot_acf
        Draw the slopes' autocorrelation, as ``result.plot("acf")`` does.
    mc_correction
        ``"Wishart"`` allows for the error in K1, with 100,000 draws from `rng` (Park, S6).
    degree
        Of the robust fit; by default 4, or less if there are under three points a coefficient.

    Returns
    -------
    TestResult, or MomentsResult for the moments test

    Examples
    --------
    >>> import numpy as np
    >>> import sbi_meta as sbi
    >>> y, rng = np.linspace(-2, 2, 100), np.random.default_rng(1)
    >>> def f(params, rng):
    ...     return -((y - params["a"]) ** 2) / 2 + rng.normal(0, 0.1, 100)
    >>> s = sbi.simulate_loglik(f, {"a": np.linspace(-1, 1, 50)}, rng=1, workers=1)
    >>> sbi.ht(s, [0, 0.5], case="iid").pvalue < 0.05
    array([False,  True])
    """
    s = checked_simll(simll, weights)
    test = ("moments" if s.params is None else "parameter") if test is None else test
    test = checks.choice("test", test, ("parameter", "MESLE", "moments"))
    case = s.case if case is None else case
    options = Options(
        test, method, case, auto_adjust, k1_method, batch_size, max_lag, mc_correction, degree, rng
    )
    type = ("point" if s.params is None else "regression") if type is None else type
    at_one_point = checks.choice("type", type, ("regression", "point")) == "point"
    if test == "moments":
        return (_point_test if at_one_point else _regression_test)(s, null_value, options)
    if at_one_point and s.params is not None:
        raise ValueError(f"type='point' goes only with test='moments', not {test!r}.")
    analyses = Analyses(s, options)
    found = analyses.holding().doubts
    if scale is None and isinstance(null_value, NaturalValues):
        scale = "natural"
    natural = checks.choice("scale", scale or "estimation", _SCALES) == "natural"
    nulls, tested = read_nulls(null_value, s.space.transforms, natural=natural)
    found = found + (check_scale(s, nulls, tested) if scale is None else [])
    pvalues = analyses.pvalues(nulls, tested)
    result = TestResult(analyses, nulls, tested, pvalues, doubts=tuple(found))
    announce(result.doubts, options)
    if checks.flag("plot_acf", plot_acf):
        result.plot("acf")
    return result


def _point_test(s: SimLL, null_value: Any, options: Options) -> MomentsResult:
    kept, totals = usable(s)
    if options.auto_adjust or (s.params is not None and np.ptp(s.params, axis=0).any()):
        raise ValueError(
            "type='point' is for simulations at one point, with nothing to adjust. "
            "Use type='regression', or leave out params and auto_adjust."
        )
    if len(totals) < 2:
        raise ValueError(f"ll has {len(totals)} simulation(s) of positive weight. Give 2 or more.")
    w, (means, variances) = s.weights[kept], moments.point_nulls(null_value).T
    mean = float(np.average(totals, weights=w))
    rss = float(w @ (totals - mean) ** 2)
    errors = rss + w.sum() * (means - mean) ** 2
    pvalues = moments.moments_pvalues(rss / len(w), errors, variances, len(w), 1)
    estimates = {"mu": mean, "sigma_sq": rss / len(w)}
    return MomentsResult(s, pvalues, estimates, {"mu": means, "sigma_sq": variances}, {}, None)


def _regression_test(s: SimLL, null_value: Any, options: Options) -> MomentsResult:
    sample = Sample(s)
    fit, extras, doubts = fit_quadratic(sample, options.auto_adjust)
    nulls = moments.regression_nulls(null_value, sample.dim)
    errors = np.array([fit.w @ (fit.y - moments.null_means(x, sample.points)) ** 2 for x in nulls])
    table = {name: np.array([null[name] for null in nulls]) for name in nulls[0]}
    pvalues = moments.moments_pvalues(
        fit.sigma_sq, errors, table["sigma_sq"], fit.size, len(fit.basis)
    )
    estimates = expansion(sample, fit, np.zeros(sample.dim))
    return MomentsResult(s, pvalues, estimates, table, extras, (sample, fit), doubts=tuple(doubts))
