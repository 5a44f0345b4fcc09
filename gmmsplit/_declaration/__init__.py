"""What a user declares: expressions, formulas, parameters, estimates and splits."""
