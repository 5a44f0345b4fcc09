"""Named estimates with a covariance, and artificial rows of data that stand for them in minimum distance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _limits
from .._errors import DataError, listing
from .._types import Array

SHRINKAGE = 3e-4
"""The artificial rows lie at this share of the distance from their mean that would give the true covariance.

The restrictions are then nearly linear over the rows: their curvature causes a relative error of about this share
squared. The residuals' spread is scaled back up afterwards.
"""
# A covariance may be this far from symmetric or positive semidefinite, on the scale of correlations. Printing it with
# five digits causes errors of about this size.
_ROUNDED = 1e-4


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, with a square root of their covariance."""

    names: tuple[str, ...]
    values: Array
    """The estimates, with the names along the last axis. A simulation may have an axis of replications before it."""
    root: Array
    """A square root of the covariance, which equals `root @ root.T`."""

    @classmethod
    def read(cls, estimates: Any, covariance: Any) -> "Estimates":
        names, values = _named_values(estimates)
        _limits.check_limit("estimates", len(names), _limits.ESTIMATES, "Give only those that the restrictions use.")
        return cls(names, values, _root(_in_order(covariance, names), names))

    def with_values(self, estimates: Any) -> "Estimates":
        names, values = _named_values(estimates)
        if set(names) != set(self.names):
            raise DataError(f"The estimates must be those of the model, {listing(self.names)}, not {listing(names)}.")
        return replace(self, values=values[..., [names.index(name) for name in self.names]])

    def rows(self) -> dict[str, Array]:
        """Return the artificial rows, as a column for each estimate.

        The first two rows are the estimates themselves. The others add, and then subtract, a multiple of each column of
        the root.
        """
        moves = np.hstack([np.zeros((len(self.names), 2)), self.root, -self.root])
        moves *= SHRINKAGE * moves.shape[1] / np.sqrt(2)
        return {name: self.values[..., j, None] + moves[j] for j, name in enumerate(self.names)}


def _named_values(estimates: Any) -> tuple[tuple[str, ...], Array]:
    if not hasattr(estimates, "items") or hasattr(estimates, "columns") or not len(estimates):
        raise DataError("estimates must map each name to a number, as a pandas Series or a dict does.")
    names = tuple(str(name) for name, _ in estimates.items())
    if len(set(names)) < len(names):
        raise DataError(f"Each estimate needs a name of its own, but the names are {listing(names)}.")
    values = _numbers([value for _, value in estimates.items()], "estimates").T
    if (bad := ~np.isfinite(np.atleast_2d(values)).all(axis=0)).any():
        raise DataError(f"The estimate {names[bad.argmax()]!r} is missing or infinite.")
    return names, values


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must hold only numbers.") from None


def _in_order(covariance: Any, names: tuple[str, ...]) -> Array:
    """Return the covariance as a matrix in the order of `names`.

    A frame or a mapping is matched by name. If its rows have no names, they are taken to follow its columns.
    """
    import pandas as pd

    if hasattr(covariance, "columns") and not isinstance(covariance, pd.DataFrame):  # This is a Polars frame.
        covariance = {name: covariance[name].to_list() for name in covariance.columns}
    if isinstance(covariance, Mapping):
        try:
            covariance = pd.DataFrame(
                {name: dict(each) if hasattr(each, "keys") else each for name, each in covariance.items()}
            )
        except (TypeError, ValueError):
            raise DataError("The covariance must be a square table, with a column for each estimate.") from None
    if isinstance(covariance, pd.DataFrame):
        if isinstance(covariance.index, pd.RangeIndex):
            labels = [name for name, column in covariance.items() if all(isinstance(each, str) for each in column)]
            if len(labels) == 1:
                covariance = covariance.set_index(labels[0])
            elif len(covariance) == len(covariance.columns):
                covariance = covariance.set_axis(covariance.columns)
        covariance = covariance.rename(index=str, columns=str)
        for labels in (list(covariance.index), list(covariance.columns)):
            if wrong := [name for name in names if labels.count(name) != 1]:
                raise DataError(
                    f"The covariance must have one row and one column named {wrong[0]!r}, like its estimate."
                )
        covariance = covariance.loc[list(names), list(names)]
    matrix = _numbers(covariance, "covariance")
    if matrix.shape != (len(names), len(names)):
        raise DataError(
            f"The covariance of {len(names)} estimates must be a square matrix of that size, not {matrix.shape}."
        )
    return matrix


def _root(matrix: Array, names: tuple[str, ...]) -> Array:
    """Return a square root of the covariance, after checking that it is symmetric and positive semidefinite."""
    if (bad := ~np.isfinite(matrix).all(axis=1) | (np.diag(matrix) < 0)).any():
        raise DataError(
            f"The covariance of {names[bad.argmax()]!r} is missing or infinite, or its variance is negative."
        )
    errors = np.sqrt(np.diag(matrix))
    units = np.where(errors > 0, errors, 1)
    correlation = matrix / np.outer(units, units)
    if (asymmetry := np.abs(correlation - correlation.T)).max() > _ROUNDED:
        row, column = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise DataError(f"The covariance is not symmetric: see the entries for {names[row]!r} and {names[column]!r}.")
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_ROUNDED:
        raise DataError(
            f"The covariance is not positive semidefinite: as correlations, it has an eigenvalue of {values[0]:.3g}."
        )
    return np.asarray(errors[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
