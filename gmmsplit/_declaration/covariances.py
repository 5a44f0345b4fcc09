"""Pickles from the first release name the covariances at this path, from which they have moved."""

from importlib import import_module


def __getattr__(name: str) -> object:
    if name not in ("HAC", "Cluster", "Robust"):
        raise AttributeError(name)
    return getattr(import_module("gmmsplit"), name)
