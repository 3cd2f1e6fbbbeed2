"""Profile-likelihood intervals from a noisy log-likelihood, by following its ridges."""
