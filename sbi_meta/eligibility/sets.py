"""The eligibility set among given candidates."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks
from sbi_meta.eligibility.box import Box, Candidates
from sbi_meta.eligibility.ledger import Ledger
from sbi_meta.eligibility.result import EligibilitySet
from sbi_meta.eligibility.rules import Criterion
from sbi_meta.eligibility.trial import Extractor, OutputSimulator, Trial
from sbi_meta.running.runner import Runner, digest
from sbi_meta.running.simulate import checked_design


def checked_candidates(candidates: Any) -> tuple[dict[str, np.ndarray], list[str]]:
    """Columns of one length, in which integers stay integers; and the names of those that vary."""
    if isinstance(candidates, Box):
        raise TypeError("candidates is a Box. Draw from it, as in box.sample(1000, rng=1).")
    columns, varied = checked_design("candidates", candidates)
    for name, values in columns.items():
        if np.asarray(candidates[name]).dtype.kind in "iu" and np.abs(values).max() <= 2**53:
            columns[name] = values.astype(np.int64)
    return columns, [name for name in varied if np.ptp(columns[name])] or varied


def eligibility_set(
    simulator: OutputSimulator,
    observed: ArrayLike,
    candidates: Mapping[str, ArrayLike],
    *,
    size: int | None = None,
    level: float = 0.95,
    distance: str = "sks",
    threshold: str | None = None,
    features: Extractor | None = None,
    permutations: int = 999,
    skip_refused: bool = False,
    rng: checks.Seed = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> EligibilitySet:
    """Find the candidates whose simulated outputs cannot be told from the observed ones.

    The true parameter, if it is a candidate, is kept with probability `level`, whether or not the
    model is identifiable. An error during the run carries the work done so far, as an
    `EligibilitySet` in its ``finished`` attribute.

    Parameters
    ----------
    simulator
        ``g(params, size, rng)``, which returns `size` independent runs, one in each row.
    observed : array, shape (N,) or (N, outputs)
        Independent runs of the real system.
    candidates
        Values by name, in vectors of one length, as from `Box.sample`. A single number is held
        fixed.
    size
        Runs to simulate at each candidate. By default, N.
    distance
        ``"sks"``, the greatest Kolmogorov-Smirnov statistic over the features; ``"ssmd"``, the
        greatest standardised difference of means; or ``"esmd"``, the sum of squared differences.
    threshold
        ``"bonferroni"`` is the papers' two-sample threshold (Algorithm 2; for ESMD, a generalised
        chi-square quantile). ``"one-sample"`` is Algorithm 1, for a size far above N.
        ``"permutation"`` keeps its level at any size, and allows for correlated features.
        The default is ``"bonferroni"`` for SKS, and ``"permutation"`` for the other two.
    features
        A function from a (rows, outputs) array to a (rows, features) array. It must treat each
        row alone, and must not have been fitted to `observed`.
    permutations
        How many the permutation rule draws at each candidate.
    skip_refused
        Count a candidate at which the simulator raises ValueError as not eligible, and go on.
    rng, workers, executor, checkpoint, progress
        As in `sbi_meta.simulate_loglik`.

    Returns
    -------
    EligibilitySet

    Examples
    --------
    >>> def g(params, size, rng):
    ...     return rng.normal(params["mu"], 1, size)
    >>> observed = g({"mu": 0}, 100, np.random.default_rng(1))
    >>> eligibility_set(g, observed, {"mu": [-2, 0, 2]}, rng=1, workers=1).eligible
    array([False,  True, False])
    """
    columns, varied = checked_candidates(candidates)
    criterion = Criterion(size, level, distance, threshold, permutations)
    trial = Trial(simulator, observed, features, criterion, skip_refused=skip_refused)
    names = sorted(columns)
    runner = Runner(
        trial,
        identity={"set of candidates": [names, digest(*map(columns.__getitem__, names))]}
        | trial.identity,
        total=len(columns[names[0]]),
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    log = candidates.log if isinstance(candidates, Candidates) else ()
    ledger = Ledger(trial, runner, varied, log)
    with ledger.keeping_work():
        ledger.run(columns)
    return ledger.result()
