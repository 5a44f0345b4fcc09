"""Batches of moment summaries: all that a statistic may know about the rows."""
