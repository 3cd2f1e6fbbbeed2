"""Latent Markov models, their particle filter, and output-only simulators."""

import sys

from pomp_models.adapters import from_filterpy, from_particles, from_statsmodels
from pomp_models.checking import probes
from pomp_models.checking.check import CheckResult, check
from pomp_models.checking.synthetic_likelihood import synthetic_likelihood
from pomp_models.components.densities import (
    binomial_logpmf,
    euler_multinomial_logpmf,
    gamma_logpdf,
    gamma_white_noise_logpdf,
    negative_binomial_logpmf,
    normal_logpdf,
    poisson_logpmf,
    t_logpdf,
)
from pomp_models.components.draws import Draws
from pomp_models.components.gillespie import gillespie
from pomp_models.components.runge_kutta import runge_kutta
from pomp_models.components.splines import periodic_bspline_basis
from pomp_models.datasets import data_path, oil_returns
from pomp_models.errors import (
    DataWarning,
    FewPathsWarning,
    FilterFailureWarning,
    ImportanceWeightsWarning,
    LogDensityWarning,
    ModelCheckWarning,
    ModelError,
    NoisyFilterWarning,
    PriorConflictWarning,
    SlowModelWarning,
    StuckChainWarning,
)
from pomp_models.filters.kalman import KalmanResult, kalman
from pomp_models.filters.loglik_simulator import loglik_simulator
from pomp_models.filters.logmeanexp import logmeanexp
from pomp_models.filters.pfilter import FilterResult, PanelFilterResult, pfilter
from pomp_models.fitting.mif import MifResult, mif
from pomp_models.fitting.pmcmc import PmcmcResult, pmcmc
from pomp_models.fitting.posterior import PosteriorResult, posterior
from pomp_models.fitting.read_posterior import read_posterior
from pomp_models.model import schedule
from pomp_models.model.covariates import Covariates
from pomp_models.model.model import Model
from pomp_models.model.panel import Panel
from pomp_models.models.cholera import CHOLERA_BOX, cholera
from pomp_models.models.consett import consett
from pomp_models.models.coupled_measles import coupled_measles
from pomp_models.models.gamma_poisson import gamma_poisson
from pomp_models.models.linear_gaussian import linear_gaussian
from pomp_models.models.measles import measles, measles_towns
from pomp_models.models.normal_normal import normal_normal
from pomp_models.models.volatility import stochastic_volatility
from pomp_models.prediction.forecast import ForecastResult, forecast
from pomp_models.prediction.simulate import simulate
from pomp_models.prediction.smooth import SmoothResult, smooth
from pomp_models.simulators import gg1, market, mm1
from sbi_meta.core.doubts import ApproximationWarning

# The manual names these two modules by their short paths.
sys.modules.update({f"{__name__}.probes": probes, f"{__name__}.schedule": schedule})

__all__ = [
    "CHOLERA_BOX",
    "ApproximationWarning",
    "CheckResult",
    "Covariates",
    "DataWarning",
    "Draws",
    "FewPathsWarning",
    "FilterFailureWarning",
    "FilterResult",
    "ForecastResult",
    "ImportanceWeightsWarning",
    "KalmanResult",
    "LogDensityWarning",
    "MifResult",
    "Model",
    "ModelCheckWarning",
    "ModelError",
    "NoisyFilterWarning",
    "Panel",
    "PanelFilterResult",
    "PmcmcResult",
    "PosteriorResult",
    "PriorConflictWarning",
    "SlowModelWarning",
    "SmoothResult",
    "StuckChainWarning",
    "binomial_logpmf",
    "check",
    "cholera",
    "consett",
    "coupled_measles",
    "data_path",
    "euler_multinomial_logpmf",
    "forecast",
    "from_filterpy",
    "from_particles",
    "from_statsmodels",
    "gamma_logpdf",
    "gamma_poisson",
    "gamma_white_noise_logpdf",
    "gg1",
    "gillespie",
    "kalman",
    "linear_gaussian",
    "loglik_simulator",
    "logmeanexp",
    "market",
    "measles",
    "measles_towns",
    "mif",
    "mm1",
    "negative_binomial_logpmf",
    "normal_logpdf",
    "normal_normal",
    "oil_returns",
    "periodic_bspline_basis",
    "pfilter",
    "pmcmc",
    "poisson_logpmf",
    "posterior",
    "probes",
    "read_posterior",
    "runge_kutta",
    "simulate",
    "smooth",
    "stochastic_volatility",
    "synthetic_likelihood",
    "t_logpdf",
]
