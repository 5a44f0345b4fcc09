"""Residuals and their derivatives, row by row, from any kind of declaration."""
