"""Restrictions on estimates that have a known covariance.

The model is GMM on a few artificial rows that have the estimates as their mean and the given covariance. So that
nonlinear restrictions get the delta method, they are evaluated on rows very near that mean, and stretched back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._build.options import Starts
from .._build.rows import Rows, Splitting
from .._covariances.base import demeaned
from .._covariances.known import Known
from .._data.row_index import RowIndex
from .._data.table import Table
from .._declaration.estimates import SHRINKAGE, Estimates
from .._declaration.leaves import Leaf, leaves_of
from .._design.design import Design, sample_design
from .._errors import DataError, SpecificationError, listing
from .._estimation.registry import EstimatorChoice
from .._moments.calls import Columns
from .._moments.residuals import Residuals, Stretched
from .._numerics.linalg import TINY
from .._reports import notes
from .._reports.base import Provenance
from .._reports.specification import Specification
from .._search.pool import pool_of
from .._sources.moment_source import MomentSource
from .._sources.source import WHOLE
from .._types import Array, Data, Expression, Expressions, Frame, Parameters
from . import stored
from .moment_model import MomentModel

# Weights that differ by less than this at other parameter values move an estimate by no digit that is printed.
_SAME_WEIGHTS = 1e-6
# A restriction that is this many of its standard errors from zero has no variance but that of rounding.
_ONLY_ROUNDING = 1e11
# In simulations, twelve responses from an AR(2) gave shares under 1e-9, and twelve local projections over 0.03.
_NEARLY_SINGULAR = 1e-3
# A direction with less than this share of the largest standard deviation holds only rounding.
_NO_VARIANCE = 1e-7
_NO_SPLIT = "estimates have no rows to split. Use s, k or clr."
_NO_SMALL_SAMPLE = "small_sample=True does not apply: the covariance is taken as known."


class MinimumDistance(MomentModel):
    """A model given by restrictions on some estimates whose covariance is known, as in impulse-response matching.

    It has every test that does not need the rows: S, K, CLR, KJ and LC.

    Parameters
    ----------
    restrictions : str, list of str, or callable
        Expressions in the estimates and the parameters that are zero at the truth. A callable
        ``f(theta, estimates)`` gets the estimates as a pandas Series, and returns a vector.
    estimates : pandas Series or mapping
        The estimates, by name.
    covariance : frame, mapping or array
        The covariance of the estimates themselves, with their squared standard errors on its diagonal. A frame is
        matched by name, and an array follows the order of `estimates`.
    params : mapping or list
        Each parameter's name with the ``(low, high)`` that is searched. If the model is linear in its parameters, a
        list of names searches the whole real line.
    strong : str or list of str, optional
        Parameters that you know to be well identified. They are concentrated out of every test.
    start : list of mappings, optional
        Points, from names to values, from which every estimate and search also starts.

    Attributes
    ----------
    params : tuple of str
        The names of the parameters that can be tested.
    provenance : Provenance
        The covariance, the split, the rows and moments in use, and what was dropped.

    Examples
    --------
    >>> import numpy as np
    >>> import gmmsplit as gs
    >>> responses = {"r0": 1.0, "r1": 0.6, "r2": 0.3}
    >>> model = gs.MinimumDistance(["r1 - a * r0", "r2 - a * r1"], responses, 0.01 * np.eye(3), ["a"])
    >>> round(model.fit("cue").params["a"], 2)
    0.57
    """

    def __init__(
        self,
        restrictions: Expressions | Callable[[Array, Any], ArrayLike],
        estimates: Mapping[str, float] | Any,
        covariance: Frame | Mapping[str, Mapping[str, float]] | ArrayLike,
        params: Parameters,
        *,
        strong: Expression | Iterable[Expression] = (),
        start: Starts | None = None,
    ) -> None:
        self._declaration: tuple[Any, Any, dict[str, Any]] = restrictions, params, {"strong": strong, "start": start}
        given = {"restrictions": restrictions, "estimates": estimates, "covariance": covariance, "params": params}
        self._arguments = stored.snapshot(given | self._declaration[2])
        self._estimates = Estimates.read(estimates, covariance)
        self._set_up(self._estimates.rows())

    def _set_up(self, data: Data) -> None:
        from .._declaration.parser import Reader
        from .._moments.restrictions import RowByRow

        restrictions, params, options = self._declaration
        function, declared = self._declare(restrictions, "restrictions", params, **options)
        self._title, table = f"Minimum-distance model for {listing(self._space.names, 6)}", Table(data)
        expressions = list(map(Reader(self._space.names, table.names, "an estimate").read, declared))
        if any(leaf.lag for leaf in leaves_of(expressions)):
            raise SpecificationError("Estimates have no lags or leads. Give each horizon's estimate its own name.")
        self._rows = rows = Rows(table, RowIndex(np.arange(table.length)), {}, None, Known(), shifted=False)
        self._splitting, self._layout = Splitting([], "", False, None, _NO_SPLIT), []
        self._design = Design(np.ones((table.length, 1)), ("1",), 0, rows.index)
        self._bases = sample_design(self._design, rows.used)
        self._columns = {Leaf(name, 0): table.numeric(name)[None] for name in table.names}
        given = Columns(table, rows.used)
        self._by_row = None if function is None else RowByRow(function, given, self._space)
        self._build(self._residuals(self._by_row, given, expressions))

    def _assemble(self, residuals: Residuals) -> None:
        self._jumps, stretched = self._find_jumps(residuals), Stretched(residuals, 1 / SHRINKAGE)
        if self._jumps:
            raise SpecificationError(f"The restrictions jump as {listing(self._jumps)} moves, but must be smooth.")
        self._prune(stretched, np.ones((residuals.count, 1), dtype=bool), 0, stretched.linear)
        self._describe_strong()
        self._full = self._partialled = self._assembly.partialled(self._pruned.residuals, self._pruned.design, [], ())

    def _finish(self) -> None:
        super()._finish()
        if not len(self._whiteners):
            raise DataError(
                "The restrictions' covariance is singular at every parameter value tried. Each restriction must "
                "involve an estimate that has a variance, and none may repeat what the others say of them."
            )

    @property
    def _whiteners(self) -> Array:
        """At the probes where they exist."""
        source, points = self._full, self._space.probes()
        identity = np.eye(source.moments)[None]
        found, means = source.map(lambda batch: (batch.stats(WHOLE).whiten(identity), batch.stats(WHOLE).mean), points)
        return found[np.linalg.norm(found @ means, axis=(1, 2)) < _ONLY_ROUNDING]

    @cached_property
    def _thin_covariance(self) -> list[str]:
        """The restrictions' covariance is compared with the one that uncorrelated estimates would give them."""
        source, estimates = self._full, demeaned(np.vstack(list(self._columns.values())))
        with np.errstate(all="ignore"):
            moments = demeaned(source.row_moments(pool_of(source).one_step[:1, 0])[0])
        if not np.isfinite(moments).all():
            return []
        standardized = estimates / (np.linalg.norm(estimates, axis=1, keepdims=True) + TINY)
        slopes = np.linalg.lstsq(standardized.T, moments.T, rcond=_NO_VARIANCE)[0]
        share = np.linalg.svd(standardized.T @ np.linalg.qr(slopes)[0], compute_uv=False)[-1] ** 2
        return [notes.nearly_singular(share)] if share < _NEARLY_SINGULAR else []

    @cached_property
    def _specification(self) -> Specification:
        return Specification(covariance="from the given covariance")

    def _fit_notes(self, choice: EstimatorChoice) -> list[str]:
        whiteners = self._whiteners
        changes = whiteners @ np.linalg.inv(whiteners[0]) - np.eye(whiteners.shape[1])
        return self._covariance_notes if np.abs(changes).max() < _SAME_WEIGHTS else super()._fit_notes(choice)

    def _confirm(self, names: Sequence[str], points: Array) -> None:
        from .._moments.shortcuts import ShortcutFailed

        if self._by_row is not None and not self._by_row.confirm(self._completed(names, points)):
            self._callable = self._check_callable()
            raise ShortcutFailed
        super()._confirm(names, points)

    def _provenance(self, with_split: bool, small_sample: bool = False) -> Provenance:
        remarks = (*self._notes, *([_NO_SMALL_SAMPLE] if small_sample else []))
        return Provenance(f"as given, for {len(self._columns)} estimates", None, 0, 0, 0, self._source.moments, remarks)

    def _as_data(self, drawn: Any) -> Data:
        """A simulation draws estimates, or pairs of estimates and their covariance."""
        estimates = Estimates.read(*drawn) if isinstance(drawn, tuple) else self._estimates.with_values(drawn)
        return estimates.rows()

    def _with_data(self, data: Data) -> MinimumDistance:
        model = object.__new__(type(self))
        model._declaration, model._estimates = self._declaration, self._estimates
        model._set_up(data)
        return model

    def _stacked(self, columns: Mapping[str, Array]) -> MomentSource | None:
        from .._moments.symbolic import SymbolicResiduals

        if self._expressions is None or self._pruned.has_products:
            return None
        stacks = {leaf: columns[leaf.column] for leaf in leaves_of(self._expressions)}
        residuals = SymbolicResiduals(self._expressions, self._space.names, stacks, self._design.n)
        return self._assembly.partialled(Stretched(residuals, 1 / SHRINKAGE), self._design, [], ())
