"""Runs the chosen method in coordinates that hold the parameters asked about.

Shares that have a constant sum have one degree of freedom fewer than names, so a fit leaves one
of them out. It is the largest of those not asked about: the wall where it reaches zero is then
furthest from the points.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import expit, logit

from sbi_meta.core import doubts
from sbi_meta.metamodel.analysis import Analysis, Options
from sbi_meta.metamodel.quadratic import analyse_quadratic
from sbi_meta.metamodel.robust import analyse_robust
from sbi_meta.metamodel.sample import Sample
from sbi_meta.metamodel.simll import SimLL

_SILENT_IN_R = (doubts.MisfitWarning, doubts.ExtrapolationWarning, doubts.UnboundedIntervalWarning)
_TIED = 1e-5  # The spread of a constant sum, in a file with six digits.


def analyse(s: SimLL, options: Options, *, for_interval: bool = False) -> Analysis:
    if options.method == "robust":
        return analyse_robust(Sample(s, decorrelate=True), options)
    return analyse_quadratic(Sample(s), options, for_interval=for_interval)


def announce(found: Iterable[doubts.Doubt], options: Options) -> None:
    """Warn. The paper's method warns when R does; its other doubts show in the summary."""
    doubts.warn(d for d in found if options.method == "robust" or not isinstance(d, _SILENT_IN_R))


def tied_shares(s: SimLL) -> list[dict[str, float]]:
    """The groups of logit columns whose natural values have a constant sum, with their means."""
    names = [name for name in s.names if s.transforms[name] == "logit"]
    if len(names) < 2 or np.count_nonzero(s.weights) <= len(names):
        return []
    shares = np.column_stack([s.design[name][s.weights > 0] for name in names])
    values, vectors = np.linalg.eigh(np.cov(shares.T))
    constant = vectors[:, values < min(_TIED**2, 1e-8 * values[-1])]
    # The projection on a group's sum links its members equally, and no others.
    links = np.abs(constant @ constant.T) > 0.5 / len(names)
    groups = {tuple(np.flatnonzero(row)) for row in links if row.sum() > 1}
    return [
        {names[k]: shares[:, k].mean() for k in group}
        for group in sorted(groups)
        if shares[:, group].sum(axis=1).std() < _TIED
    ]


def with_columns(s: SimLL, names: Sequence[str]) -> SimLL:
    """The same simulations, described by some of their parameters."""
    assert s.params is not None
    points = s.params[:, [s.names.index(name) for name in names]]
    transforms = {name: s.space.transforms[name] for name in names}
    return SimLL(s.ll, points, s.weights, tuple(names), transforms, s.case)


class Analyses:
    """The analyses of one set of simulations. Without tied shares there is only one."""

    def __init__(self, s: SimLL, options: Options, *, for_interval: bool = False) -> None:
        self.simll, self.options, self._for_interval = s, options, for_interval
        self._ties = tied_shares(s)
        self._done: dict[tuple[str, ...], Analysis] = {}

    def holding(self, *names: str) -> Analysis:
        """An analysis that has `names` among its parameters, as far as they are free."""
        left_out = [max(tie, key=lambda x: (x not in names, tie[x])) for tie in self._ties]
        free = tuple(name for name in self.simll.names if name not in left_out)
        if free not in self._done:
            s = with_columns(self.simll, free) if left_out else self.simll
            self._done[free] = analyse(s, self.options, for_interval=self._for_interval)
        return self._done[free]

    def of(self, name: str) -> tuple[Analysis, int]:
        """The analysis of one parameter, and its position there."""
        analysis = self.holding(name)
        return analysis, analysis.names.index(name)

    @property
    def estimate(self) -> dict[str, float]:
        """On the estimation scale, with shares that keep their sum."""
        main = self.holding()
        found = dict(zip(main.names, main.slope.estimate.tolist(), strict=True))
        for tie in self._ties:
            (implied,) = tie.keys() - found.keys()
            rest = sum(tie.values()) - sum(expit(found[name]) for name in tie if name != implied)
            found[implied] = float(logit(max(rest, 0.0)))
        return {name: found[name] for name in self.simll.names}

    def pvalues(self, nulls: np.ndarray, tested: Sequence[str]) -> np.ndarray:
        """For each row of estimation-scale `nulls`, with the other parameters profiled out."""
        for tie in (tie for tie in self._ties if tie.keys() <= set(tested)):
            sums = expit(nulls[:, [tested.index(name) for name in tie]]).sum(axis=1)
            if (wrong := sums[np.abs(sums - sum(tie.values())) > 1e-4]).size:
                raise ValueError(
                    f"The null's {', '.join(tie)} sum to {wrong[0]:.6g} on the natural scale, but "
                    f"in every simulation to {sum(tie.values()):.6g}. Leave one of them out."
                )
        analysis = self.holding(*tested)
        free = [k for k, name in enumerate(tested) if name in analysis.names]
        which = [analysis.names.index(tested[k]) for k in free]
        return analysis.slope.pvalues(nulls[:, free], which)
