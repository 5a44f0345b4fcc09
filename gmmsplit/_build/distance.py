"""The builder of a minimum-distance model.

The model is GMM on a few artificial rows that have the estimates as their mean, and the given covariance. Nonlinear
restrictions are evaluated on rows very near that mean, and their deviations are then scaled back up. This gives them
the covariance of the delta method.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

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
from .._moments.residuals import Stretched
from .._numerics.linalg import TINY
from .._reports import notes
from .._reports.specification import Specification
from .._search.pool import pool_of
from .._sources.moment_source import MomentSource
from .._sources.source import WHOLE, Batch
from .._types import Array, Data
from .finish import finish
from .moments import DeclaredMoments, RowResiduals, Setting, moment_source, prune
from .prepared import CalledFunction, Estimation, Prepared
from .rows import Rows, Splitting

if TYPE_CHECKING:  # This module imports SymPy, which is not loaded until a model is declared.
    from .._moments.restrictions import RowByRow

# Weights that differ by less than this at other parameter values move an estimate by no digit that is printed.
_SAME_WEIGHTS = 1e-6
# A restriction that is this many of its standard errors from zero has no variance but that of rounding.
_ONLY_ROUNDING = 1e11
# The restrictions' covariance is nearly singular if some combination of them has less than this share of the variance
# that uncorrelated estimates would give it. In simulations, twelve responses from an AR(2) gave shares under 1e-9, and
# twelve local projections gave shares over 0.03.
_NEARLY_SINGULAR = 1e-3
# A direction with less than this share of the largest standard deviation holds only rounding.
_NO_VARIANCE = 1e-7
_NO_SPLIT = "estimates have no rows to split. Use s, k or clr."


def build_distance(
    restrictions: Any, estimates: Any, covariance: Any, params: Any, *, strong: Any, start: Any
) -> Prepared:
    """Build a minimum-distance model from the arguments of `MinimumDistance`."""
    data = Estimates.read(estimates, covariance).rows()
    return build_distance_on_rows(restrictions, data, params, strong=strong, start=start)


def build_distance_on_rows(restrictions: Any, data: Data, params: Any, *, strong: Any, start: Any) -> Prepared:
    """Build a minimum-distance model from `data`, the artificial rows that stand for the estimates."""
    from .._declaration.parser import Reader
    from .._moments.restrictions import RowByRow

    declared = DeclaredMoments.read(restrictions, "restrictions", params, strong, start)
    table = Table(data)
    expressions = list(map(Reader(declared.space.names, table.names, "an estimate").read, declared.texts))
    if any(leaf.lag for leaf in leaves_of(expressions)):
        raise SpecificationError("Estimates have no lags or leads. Give each horizon's estimate its own name.")
    rows = Rows(table, RowIndex(np.arange(table.length)), {}, None, Known(), shifted=False)
    design = Design(np.ones((table.length, 1)), ("1",), 0, rows.index)
    columns = {Leaf(name, 0): table.numeric(name)[None] for name in table.names}
    setting = Setting(
        rows, Splitting([], "", False, None, _NO_SPLIT), design, sample_design(design, rows.used), columns
    )
    given = Columns(table, rows.used)
    by_row = None if declared.function is None else RowByRow(declared.function, given, declared.space)
    return _assemble(declared, setting, RowResiduals.of(by_row, expressions, declared.space, given, columns), by_row)


def _assemble(
    declared: DeclaredMoments, setting: Setting, on_rows: RowResiduals, by_row: "RowByRow | None"
) -> Prepared:
    """Finish the model. This step runs again if a strong parameter is freed, or if the function is checked again."""
    space = declared.space
    if jumps := on_rows.jumps_of_function or on_rows.residuals.jumps(space):
        raise SpecificationError(f"The restrictions jump as {listing(jumps)} moves, but must be smooth.")
    stretched = Stretched(on_rows.residuals, 1 / SHRINKAGE)
    uses = np.ones((stretched.count, 1), dtype=bool)
    done: list[str] = []
    _, pruned = prune(declared, setting, stretched, uses, 0, stretched.linear, (), done)
    done += declared.strong_notes()
    source = moment_source(declared, setting, pruned.residuals, pruned.design, pruned.kept)
    sources, doubts = finish(
        source,
        source,
        setting.rows,
        setting.split,
        done,
        declared.concentrate,
        find_thin_covariance=lambda source: _nearly_singular(source, setting.columns),
    )
    if not len(_whiteners(sources.full)):
        raise DataError(
            "The restrictions' covariance is singular at every parameter value tried. Each restriction must "
            "involve an estimate that has a variance, and none may repeat what the others say of them."
        )
    on_rows.warn_of_failures()

    def stacked(columns: Mapping[str, Array]) -> MomentSource | None:
        from .._moments.symbolic import SymbolicResiduals

        if on_rows.expressions is None or pruned.has_products:
            return None
        stacks = {leaf: columns[leaf.column] for leaf in leaves_of(on_rows.expressions)}
        residuals = SymbolicResiduals(on_rows.expressions, space.names, stacks, setting.design.n)
        return moment_source(declared, setting, Stretched(residuals, 1 / SHRINKAGE), setting.design, pruned.kept)

    function = None
    if on_rows.checked is not None and on_rows.check_again is not None:
        function = CalledFunction(
            on_rows.checked,
            on_rows.residuals,
            on_rows.check_again,
            rebuild=lambda checked: _assemble(declared, setting, on_rows.with_checked(checked), by_row),
            by_row=by_row,
        )
    return Prepared(
        title=f"Minimum-distance model for {listing(space.names, 6)}",
        declared=space.names,
        rows=setting.rows,
        split=setting.split,
        sources=sources,
        estimation=Estimation(lambda: sources.full, notes=lambda choice: _first_step_notes(sources.full, choice)),
        notes=tuple(done),
        doubts=doubts,
        specification=Specification(covariance="from the given covariance"),
        with_free=lambda _, names: _assemble(
            replace(declared, strong=declared.strong_but(names)), setting, on_rows, by_row
        ),
        stacked=stacked,
        function=function,
        estimates=len(setting.columns),
    )


def _whiteners(source: MomentSource) -> Array:
    """Return the inverse square roots of the restrictions' covariance, at the trial points where it is not singular."""
    identity = np.eye(source.moments)[None]

    def read(batch: Batch) -> tuple[Array, Array]:
        stats = batch.stats(WHOLE)
        return stats.whiten(identity), stats.mean

    found, means = source.map(read, source.space.probes())
    return found[np.linalg.norm(found @ means, axis=(1, 2)) < _ONLY_ROUNDING]


def _first_step_notes(source: MomentSource, choice: EstimatorChoice) -> list[str]:
    """Return a note if the estimate depends on the restrictions' units, through the first step's equal weights.

    Those weights matter only if the efficient weights change with the parameters.
    """
    whiteners = _whiteners(source)
    changes = whiteners @ np.linalg.inv(whiteners[0]) - np.eye(whiteners.shape[1])
    is_weighted = choice.keeps_first_step and source.moments > len(source.space)
    return [notes.UNITS] if is_weighted and not np.abs(changes).max() < _SAME_WEIGHTS else []


def _nearly_singular(source: MomentSource, columns: Mapping[Leaf, Array]) -> list[str]:
    """Return a note if the restrictions' covariance is nearly singular.

    It is compared with the covariance that uncorrelated estimates would give the restrictions.
    """
    estimates = demeaned(np.vstack(list(columns.values())))
    with np.errstate(all="ignore"):
        moments = demeaned(source.row_moments(pool_of(source).one_step[:1, 0])[0])
    if not np.isfinite(moments).all():
        return []
    standardized = estimates / (np.linalg.norm(estimates, axis=1, keepdims=True) + TINY)
    slopes = np.linalg.lstsq(standardized.T, moments.T, rcond=_NO_VARIANCE)[0]
    share = np.linalg.svd(standardized.T @ np.linalg.qr(slopes)[0], compute_uv=False)[-1] ** 2
    return [notes.nearly_singular(share)] if share < _NEARLY_SINGULAR else []
