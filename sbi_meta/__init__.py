"""Tests and confidence intervals from simulated log-likelihoods."""

from sbi_meta import doubts, limits
from sbi_meta.ci import ci
from sbi_meta.compare import ComparisonResult, compare
from sbi_meta.ht import ht
from sbi_meta.infer import infer
from sbi_meta.io import read, read_observations, read_panel
from sbi_meta.lr_test import LikelihoodRatioResult, lr_test
from sbi_meta.mcap import McapResult, mcap
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.opt_design import DesignResult, opt_design
from sbi_meta.read_fit import read_fit
from sbi_meta.results.inference import InferResult
from sbi_meta.results.metamodel import IntervalResult, TestResult
from sbi_meta.results.moments import MomentsResult
from sbi_meta.results.profile import ProfileResult
from sbi_meta.running.command import CommandError, CommandSimulator
from sbi_meta.running.simulate import simulate_loglik
from sbi_meta.scl import pscl, qscl, rscl
from sbi_meta.simll import simll

__version__ = "0.3.0"

optDesign = opt_design

__all__ = [
    "CommandError",
    "CommandSimulator",
    "ComparisonResult",
    "DesignResult",
    "InferResult",
    "IntervalResult",
    "LikelihoodRatioResult",
    "McapResult",
    "MomentsResult",
    "ProfileResult",
    "SimLL",
    "TestResult",
    "ci",
    "compare",
    "doubts",
    "ht",
    "infer",
    "limits",
    "lr_test",
    "mcap",
    "optDesign",
    "opt_design",
    "pscl",
    "qscl",
    "read",
    "read_fit",
    "read_observations",
    "read_panel",
    "rscl",
    "simll",
    "simulate_loglik",
]
