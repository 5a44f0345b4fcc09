"""Batched linear algebra, scans and optimisers that know nothing of econometrics."""
