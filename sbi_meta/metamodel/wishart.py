"""The statistic's distribution when K1 is estimated, by Monte Carlo (Park, S6)."""

from dataclasses import dataclass

import numpy as np

from sbi_meta.metamodel.fit import Quadratic
from sbi_meta.metamodel.slope import quadratic_forms

DRAWS = 100_000


@dataclass(frozen=True)
class EmpiricalLaw:
    draws: np.ndarray  # Sorted.

    def tail(self, statistic: np.ndarray) -> np.ndarray:
        beyond = len(self.draws) - np.searchsorted(self.draws, statistic)
        return (beyond + 1) / (len(self.draws) + 1)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        return np.quantile(self.draws, level)


def wishart_law(
    fit: Quadratic, total: np.ndarray, df: int, seed: int, rows: np.ndarray
) -> EmpiricalLaw:
    """Replicate the test at the estimate, with the fitted metamodel as the truth.

    `total` is n T, the slopes' variance before the noise is taken off, on `df` degrees of
    freedom. The paper draws M log-likelihoods; drawing the gradient and the residual variance
    from their exact laws is the same, and does not grow with M.
    """
    from scipy.stats import wishart

    rng, q, M = np.random.default_rng(seed), len(rows), fit.size
    linear = slice(1, fit.dim + 1)
    data = rows[:, linear] @ total @ rows[:, linear].T
    # The simulation noise at the estimate, less that at the centre, which `total` already holds.
    noise = rows @ fit.U @ rows.T - rows[:, linear] @ fit.U[linear, linear] @ rows[:, linear].T
    second_stage = M / (M - 1)
    try:
        root = np.linalg.cholesky((data + fit.sigma_sq * noise) * second_stage)
        scatter = wishart.rvs(df, data / df, size=DRAWS, random_state=rng).reshape(DRAWS, q, q)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            f"mc_correction='Wishart' needs a positive definite variance on at least {q} degrees "
            f"of freedom, and has {df}. Use more blocks or simulations, or method='robust'."
        ) from None
    gradients = rng.standard_normal((DRAWS, q)) @ root.T
    sigma_sq = fit.sigma_sq * second_stage * rng.chisquare(fit.df, DRAWS) / M
    variances = (scatter + sigma_sq[:, None, None] * noise) * M / fit.df
    return EmpiricalLaw(np.sort(quadratic_forms(gradients, variances)))
