"""The builders, which turn a model's declaration and data into a `Prepared` model.

There is one builder for each kind of model, and the other modules are steps that they share. Three words recur. A
source is an object that gives the moments' mean, Jacobian and covariance at any parameter values. A design holds what
does not depend on the parameters: instruments, controls, fixed effects and weights. An index is a linear combination of
the terms in `controls=`, which the residuals read like a column.
"""
