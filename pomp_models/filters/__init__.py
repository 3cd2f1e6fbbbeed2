"""Filters, and the log-likelihood simulator that links them to `sbi_meta`."""
