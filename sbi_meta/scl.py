"""The SCL distribution's probabilities, quantiles and draws, as in R's sbim."""

from sbi_meta.metamodel.scl import pscl, qscl, rscl

__all__ = ["pscl", "qscl", "rscl"]
