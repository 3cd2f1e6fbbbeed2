"""Fits a panel unit by unit, at a cost that grows linearly with their number."""
