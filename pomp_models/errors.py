"""The errors and warnings of `pomp_models`."""

from sbi_meta.core.doubts import Doubt


class ModelError(ValueError):
    """A model's definition, or something that it computed, is invalid."""


class FilterFailureWarning(Doubt):
    """No particle could have produced an observation, so the log-likelihood is ``-inf``."""

    kind = "filter_failure"


class SlowModelWarning(Doubt):
    """A model function cannot be vectorised, and runs on a slower path."""

    kind = "slow_model"


class StuckChainWarning(Doubt):
    """A chain hardly moved, so its draws do not describe the posterior."""

    kind = "stuck_chain"
