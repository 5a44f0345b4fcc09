"""What a user declares: expressions, formulas, parameters, covariances and splits."""
