"""Reasons not to trust an eligibility set. Each stays on the result, in ``result.doubts``."""

from sbi_meta.core.doubts import Doubt


class EmptySetWarning(Doubt):
    """No candidate is eligible: the model may be wrong, or the candidates too few."""

    kind = "empty_set"


class LevelWarning(Doubt):
    """The set may miss the true parameter more often than its level says."""

    kind = "level"


class NoPowerWarning(Doubt):
    """The samples are too small for any candidate to be rejected."""

    kind = "no_power"


class RefusedCandidatesWarning(Doubt):
    """The simulator refused some candidates, which count as not eligible."""

    kind = "refused_candidates"


class NarrowBoundsWarning(Doubt):
    """The eligible points found may not reach the ends of the set."""

    kind = "narrow_bounds"
