"""The errors and warnings of `pomp_models`."""


class ModelError(ValueError):
    """A model's definition, or something that it computed, is invalid."""


class FilterFailureWarning(UserWarning):
    """No particle could have produced an observation, so the log-likelihood is ``-inf``."""


class SlowModelWarning(UserWarning):
    """A model function cannot be vectorised, and runs on a slower path."""


class StuckChainWarning(UserWarning):
    """A chain hardly moved, so its draws do not describe the posterior."""
