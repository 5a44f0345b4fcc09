"""The models in which rows or clusters can be left out. This module is quick to import, and builds nothing."""

from .. import _limits
from .._errors import SpecificationError, listing
from .._sources.source import RowEquation, Source


def why_no_leaving_out(source: Source) -> str | None:
    """Return what the model lacks, with the remedy, or None if it lacks nothing."""
    equation = source.row_equation
    if isinstance(equation, str):
        return equation
    covariance = source.covariance()
    if not covariance.has_independent_rows and covariance.independent_clusters is None:
        return (
            f"independent rows or one-way clusters, and this covariance is {source.samples.cov}. The rows that remain "
            "would be correlated with the one that is left out. Cluster in one dimension if that is credible, or use "
            "method='s' or 'clr' with fewer instruments"
        )
    if lagged := equation.design.lagged_outcomes:
        return (
            f"instruments and controls that are unrelated to the errors of every row, and {listing(lagged, 3)} "
            "carry the errors of other periods. Use method='clr', with fewer lags if they are many"
        )
    if len(source.space) > _limits.LEAVE_OUT_PARAMETERS:
        return f"at most {_limits.LEAVE_OUT_PARAMETERS} parameters. Declare the exogenous regressors as controls"
    return None


def check_leaving_out(source: Source, subject: str) -> None:
    if (needed := why_no_leaving_out(source)) is not None:
        raise SpecificationError(f"{subject} needs {needed}.")


def equation_of(source: Source) -> RowEquation:
    """Return the equation of a source that has passed `check_leaving_out`."""
    equation = source.row_equation
    assert isinstance(equation, RowEquation)
    return equation
