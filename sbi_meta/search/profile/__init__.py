"""Profile-likelihood intervals from a simulated log-likelihood. See `docs/methods.md`."""
