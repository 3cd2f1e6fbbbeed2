"""Confidence intervals."""

from numpy.typing import ArrayLike

from sbi_meta.core import checks
from sbi_meta.core.aliases import accepts_r_names
from sbi_meta.core.doubts import ExtrapolationWarning
from sbi_meta.metamodel.analyses import Analyses, announce
from sbi_meta.metamodel.analysis import Options
from sbi_meta.metamodel.sample import checked_simll
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.results.metamodel import IntervalResult, check_reach, check_shapes, interval_columns


@accepts_r_names
def ci(
    simll: SimLL,
    level: ArrayLike = 0.95,
    ci: str = "parameter",
    case: str | None = None,
    *,
    method: str = "quadratic",
    weights: ArrayLike | None = None,
    auto_adjust: bool = False,
    k1_method: str = "batch",
    batch_size: int | None = None,
    max_lag: int | None = None,
    plot_acf: bool = False,
    mc_correction: str = "none",
    degree: int | None = None,
    rng: checks.Seed = None,
) -> IntervalResult:
    """Confidence intervals: the values that `ht` does not reject.

    With several parameters, each gets an interval with the others profiled out.

    Parameters
    ----------
    level
        One level or several.
    ci
        ``"parameter"`` allows for the randomness of data and simulation, and ``"MESLE"`` for
        simulation alone. The other options are those of `ht`.

    Returns
    -------
    IntervalResult

    Examples
    --------
    >>> import numpy as np
    >>> import sbi_meta as sbi
    >>> y = np.linspace(-2, 2, 100)
    >>> def f(params, rng):
    ...     return -((y - params["a"]) ** 2) / 2 + rng.normal(0, 0.1, 100)
    >>> s = sbi.simulate_loglik(f, {"a": np.linspace(-1, 1, 50)}, rng=1, workers=1)
    >>> np.round(sbi.ci(s, case="iid").interval("a"), 1)
    array([-0.2,  0.2])
    """
    s, levels = checked_simll(simll, weights), checks.levels(level)
    target = checks.choice("ci", ci, ("parameter", "MESLE"))
    case = s.case if case is None else case
    settings = (auto_adjust, k1_method, batch_size, max_lag, mc_correction, degree, rng)
    options = Options(target, method, case, *settings)
    analyses = Analyses(s, options, for_interval=True)
    found = analyses.holding().doubts
    intervals = [(x, k, x.slope.interval(k, levels)) for x, k in map(analyses.of, s.names)]
    columns = interval_columns(s.names, levels, [ends for _, _, ends in intervals])
    is_outside = any(isinstance(doubt, ExtrapolationWarning) for doubt in found)
    found = [*found, *check_shapes(columns), *([] if is_outside else check_reach(intervals))]
    result = IntervalResult(analyses, **columns, doubts=tuple(found))
    announce(result.doubts, options)
    if checks.flag("plot_acf", plot_acf):
        result.plot("acf")
    return result
