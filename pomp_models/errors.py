"""The errors and warnings of `pomp_models`."""

from sbi_meta.core.doubts import Doubt


class ModelError(ValueError):
    """A model's definition, or something that it computed, is invalid."""


class FilterFailureWarning(Doubt):
    """No particle could have produced an observation, so the log-likelihood is ``-inf``."""

    kind = "filter_failure"


class LogDensityWarning(Doubt):
    """`dmeasure` seems to return a probability, and not its log."""

    kind = "log_density"


class SlowModelWarning(Doubt):
    """A model function cannot be vectorised, and runs on a slower path."""

    kind = "slow_model"


class StuckChainWarning(Doubt):
    """The chains hardly moved or have not mixed, so their draws may not describe the posterior."""

    kind = "stuck_chain"


class ImportanceWeightsWarning(Doubt):
    """A few draws carry most of the weight, so they may not describe the posterior."""

    kind = "importance_weights"


class PriorConflictWarning(Doubt):
    """The prior holds the posterior where the likelihood is far below its maximum."""

    kind = "prior_conflict"


class DataWarning(Doubt):
    """The data were rearranged, or do not look like what the model describes."""

    kind = "data"


class FewPathsWarning(Doubt):
    """Simulated paths stem from so few particles that their bands may be off."""

    kind = "few_paths"


class ModelCheckWarning(Doubt):
    """The data are unlike what the model simulates."""

    kind = "model_check"


class NoisyFilterWarning(Doubt):
    """The filter's log-likelihood varies widely from run to run."""

    kind = "noisy_filter"
