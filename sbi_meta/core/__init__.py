"""What everything shares: the parameter space, checks, doubts, and the base of all results."""
