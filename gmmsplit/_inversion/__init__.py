"""Confidence sets, from inverting a rule."""
