"""Finds the time and the unit of each row of a table, and orders the rows."""
