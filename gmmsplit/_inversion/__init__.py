"""Confidence sets, which are found by inverting a rule that accepts or rejects each null."""
