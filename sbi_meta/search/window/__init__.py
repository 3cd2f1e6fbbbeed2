"""The metamodel's design: a window of simulations about the maximum."""
