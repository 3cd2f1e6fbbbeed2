"""Runs the chosen method, and reports its doubts."""

from collections.abc import Iterable

from sbi_meta.core import doubts
from sbi_meta.metamodel.analysis import Analysis, Options
from sbi_meta.metamodel.quadratic import analyse_quadratic
from sbi_meta.metamodel.robust import analyse_robust
from sbi_meta.metamodel.sample import Sample
from sbi_meta.metamodel.simll import SimLL

_SILENT_IN_R = (doubts.MisfitWarning, doubts.ExtrapolationWarning, doubts.UnboundedIntervalWarning)


def analyse(s: SimLL, options: Options, *, for_interval: bool = False) -> Analysis:
    if options.method == "robust":
        return analyse_robust(Sample(s, decorrelate=True), options)
    return analyse_quadratic(Sample(s), options, for_interval=for_interval)


def announce(found: Iterable[doubts.Doubt], options: Options) -> None:
    """Warn. The paper's method warns when R does; its other doubts show in the summary."""
    doubts.warn(d for d in found if options.method == "robust" or not isinstance(d, _SILENT_IN_R))
