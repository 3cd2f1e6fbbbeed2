"""Eligibility sets: confidence regions for simulators that give outputs and no likelihood.

A parameter is eligible if its simulated outputs cannot be told from the observed ones. The set of
such parameters covers the true one at the stated level, even when many give the same outputs.
"""

from sbi_meta.eligibility import doubts
from sbi_meta.eligibility.bounds import SimulatedBounds, simulate_bounds
from sbi_meta.eligibility.box import Box
from sbi_meta.eligibility.result import EligibilitySet
from sbi_meta.eligibility.searching import search
from sbi_meta.eligibility.sets import eligibility_set

__all__ = [
    "Box",
    "EligibilitySet",
    "SimulatedBounds",
    "doubts",
    "eligibility_set",
    "search",
    "simulate_bounds",
]
