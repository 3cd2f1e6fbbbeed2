"""What users call inside a model: draws, densities, splines, Runge-Kutta and Gillespie steps."""
