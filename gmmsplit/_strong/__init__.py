"""Strong parameters and indices: fitting them to their own moments, and removing them from the tests.

A strong parameter is a nuisance parameter that the user declares to be strongly identified. An index is a linear
combination of the terms in `controls=`, which the residuals read like a column. The "own moments" of either are those
that determine it, given the other parameters. A source gives the moments' statistics at any parameter values.
"""
