"""Searching a model: the points that satisfy a null, least-squares fits, and the pool of good points."""
