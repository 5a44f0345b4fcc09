"""Data files, and the fits of other packages, as columns and options."""
