"""Point estimates and measures of the strength of identification."""
