"""Simulated, smoothed and forecast paths."""
