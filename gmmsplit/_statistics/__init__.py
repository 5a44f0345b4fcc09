"""Joint test statistics and their reference distributions."""
