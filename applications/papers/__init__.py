"""Replications of the four papers, which applications/replicate.py runs."""
