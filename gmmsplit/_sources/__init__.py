"""Sources, which turn a model's rows into the moments' mean, Jacobian and covariance at any parameter values.

A test reads only these summaries, and never the rows. `source.py` explains the words that this folder uses.
"""
