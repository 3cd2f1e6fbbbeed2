"""Comparisons of the data with a model's simulations."""
