"""Dates, periods and timelines, and the rules that put a table's rows in order of time."""
