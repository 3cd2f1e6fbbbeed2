"""Feature extractors: callables from a (rows, outputs) array to a (rows, features) array."""

from sbi_meta.eligibility.features.learned import LearnedFeatures, learned_features
from sbi_meta.eligibility.features.loading import load_features
from sbi_meta.eligibility.features.principal import PrincipalComponents, principal_components
from sbi_meta.eligibility.features.rows import split_observations
from sbi_meta.eligibility.features.summaries import (
    StylisedFeatures,
    SummaryFeatures,
    stylised_features,
    summary_features,
)

__all__ = [
    "LearnedFeatures",
    "PrincipalComponents",
    "StylisedFeatures",
    "SummaryFeatures",
    "learned_features",
    "load_features",
    "principal_components",
    "split_observations",
    "stylised_features",
    "summary_features",
]
