"""A table in memory, whether it came from a file or a data frame."""
