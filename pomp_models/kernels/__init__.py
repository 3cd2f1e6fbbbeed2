"""Compiled building blocks: elementary functions, random numbers and resampling."""
