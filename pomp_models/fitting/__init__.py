"""Iterated filtering, particle MCMC, and draws of the parameters from a fit."""
