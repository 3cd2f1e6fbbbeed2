"""Down-weights far points until the cubic term stops mattering: R's ``autoAdjust``."""

import numpy as np

from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.fit import Quadratic, SingularDesign
from sbi_meta.metamodel.sample import Sample

_ROUNDS = 30
_REMEDY = "Simulate more points around the maximum, or let infer choose them."


def discount(drop: np.ndarray, gap: float) -> np.ndarray:
    # Never exactly zero, which would take the point out of M.
    return np.exp(-np.minimum(drop / gap, 600))


def _acceptable(fit: Quadratic) -> bool:
    offset = fit.estimate - np.average(fit.z, axis=0, weights=fit.w)
    return fit.has_maximum and offset @ offset <= 8 * fit.dim


def _is_quartic(fit: Quadratic, size: float) -> bool:
    """Optimal designs are symmetric about the estimate, where the cubic check sees no quartic."""
    test = fit.higher_terms(4, size)
    return test is not None and test.pvalue < 0.01


def adjust_weights(
    sample: Sample, gap: float = np.inf, *, relax: bool = False, once: bool = False
) -> tuple[Quadratic, float]:
    """Refit with weights w exp(-drop / gap), and return the last fit and its gap.

    With `relax`, as in ``optDesign``, the gap also grows while the cubic term is negligible, but
    not to where quartic terms matter.
    """
    z, y, w = sample.z, sample.totals, sample.weights
    accepted = Quadratic(z, y, w)
    if not _acceptable(accepted):
        raise ValueError(
            "The weights cannot be adjusted: the first fit has no maximum near the simulation "
            f"points. {_REMEDY}"
        )
    cubic_terms, widest = n_terms(sample.dim, 3), 10 * gap
    backing_off = False
    passed: tuple[Quadratic, float] | None = None  # The fit and gap before the gap last grew.
    for _ in range(_ROUNDS):
        discounts = discount(accepted.drop(z), gap)
        weights = w * discounts
        try:
            fit = Quadratic(z, y, weights)
            usable = _acceptable(fit)
        except SingularDesign:
            usable = False
        if usable:
            accepted = fit
            if once:
                return fit, gap
        if not usable or weights.sum() ** 2 / (weights @ weights) <= cubic_terms:
            gap, backing_off = 1.5 * gap, True
        elif backing_off or fit.pval_cubic is None:
            return fit, gap
        elif (is_quartic := relax and _is_quartic(fit, discounts.sum())) or fit.pval_cubic < 0.01:
            if is_quartic and passed:  # The gap has just grown too far.
                return passed
            gap, passed = float(fit.drop(z).max()) if gap == np.inf else gap / 1.8, None
        elif relax and fit.pval_cubic > 0.3 and gap < widest:
            passed, gap = (fit, gap), 1.3 * gap
        else:
            return fit, gap
    raise ValueError(
        f"The weights did not settle in {_ROUNDS} rounds; the cubic check needs an effective "
        f"number of points above {cubic_terms}. {_REMEDY}"
    )
