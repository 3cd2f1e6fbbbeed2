"""Eligibility sets: confidence regions for simulators that give outputs and no likelihood.

A parameter is eligible if its simulated outputs cannot be told from the observed ones. The set of
such parameters covers the true one at the stated level, even when many give the same outputs.
"""

from sbi_meta.eligibility import doubts
from sbi_meta.eligibility.bounds import SimulatedBounds, simulate_bounds
from sbi_meta.eligibility.box import Box
from sbi_meta.eligibility.features import (
    learned_features,
    load_features,
    principal_components,
    split_observations,
    stylised_features,
    summary_features,
)
from sbi_meta.eligibility.result import EligibilitySet
from sbi_meta.eligibility.searching import search
from sbi_meta.eligibility.sets import eligibility_set
from sbi_meta.eligibility.stylised_facts import StylisedFacts, stylised_facts

__all__ = [
    "Box",
    "EligibilitySet",
    "SimulatedBounds",
    "StylisedFacts",
    "doubts",
    "eligibility_set",
    "learned_features",
    "load_features",
    "principal_components",
    "search",
    "simulate_bounds",
    "split_observations",
    "stylised_facts",
    "stylised_features",
    "summary_features",
]
