"""Opens a saved posterior, or saved chains."""

import os
from dataclasses import replace
from typing import Any

from pomp_models.fitting import stored
from pomp_models.fitting.chains import ChainsRun
from pomp_models.fitting.pmcmc import PmcmcResult
from pomp_models.fitting.posterior import PosteriorResult, PosteriorRun
from pomp_models.fitting.priors import Prior


def read_posterior(
    path: str | os.PathLike[str], simulator: Any = None, *, prior: Prior | None = None
) -> Any:
    """Read what ``save`` wrote of a result of `posterior` or `pmcmc`. No code in it is run.

    Parameters
    ----------
    simulator, prior
        Those that it had. Only ``extend`` needs them, and it takes them too.

    Returns
    -------
    PosteriorResult or PmcmcResult

    Examples
    --------
    >>> import pomp_models as pm
    >>> from scipy import stats
    >>> model, prior = pm.stochastic_volatility([1.0, -2.0, 0.5]), {"mu": stats.norm()}
    >>> pm.pmcmc(model, {"mu": 0.0}, prior=prior, draws=50, warmup=50, rng=1).save("chains.npz")
    >>> pm.read_posterior("chains.npz", model, prior=prior).extend(30).samples["mu"].shape
    (4, 80)
    """
    result = stored.load(path, {PosteriorResult: PosteriorRun, PmcmcResult: ChainsRun})
    return replace(result, _run=result._run.with_functions(simulator, prior))
