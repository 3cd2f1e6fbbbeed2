"""A model's definition: its functions, data, covariates and time steps, and panels of models."""
