"""Other packages' state-space models as log-likelihood simulators."""

from pomp_models.adapters.filterpy import from_filterpy
from pomp_models.adapters.particles import from_particles
from pomp_models.adapters.statsmodels import from_statsmodels

__all__ = ["from_filterpy", "from_particles", "from_statsmodels"]
