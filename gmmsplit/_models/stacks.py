"""One source for many replications of a simulation, which is far quicker than declaring each by itself."""

from functools import cache, partial

import numpy as np

from .._build.doubts import measure_persistence
from .._build.prepared import Prepared
from .._data.table import interacted, several
from .._design.shrinkage import MUCH_LEVERAGE
from .._errors import NumericalError
from .._sources.moment_source import MomentSource
from .._sources.source import Source
from .._types import Array


def stacked_sources(model: Prepared, columns: dict[str, Array], size: int) -> list[tuple[Array, Source]]:
    """Group the replications that share a covariance and its corrections, and return their positions and sources.

    The `model` is that of the first replication. The list is empty if the replications cannot be stacked.
    """
    stack = model.stacked(columns) if _same_layout(model, columns) else None
    if stack is None or stack.replications != size:
        return []
    persistences = cache(lambda: measure_persistence(stack))
    try:
        tuned = [model.rows.cov._tuned(partial(lambda j: persistences()[j], j))[0] for j in range(size)]
    except NumericalError:
        return []  # The replications are then built one at a time, which shows those that are at fault.
    has_leverage = np.broadcast_to(stack.whole.design.leverage_share > MUCH_LEVERAGE, size)
    groups: dict[tuple[str, bool], list[int]] = {}
    for j, cov in enumerate(tuned):
        groups.setdefault((str(cov), bool(has_leverage[j])), []).append(j)
    found = []
    for members in groups.values():
        part: MomentSource | None = stack
        if len(groups) > 1:
            part = model.stacked({name: each if len(each) == 1 else each[members] for name, each in columns.items()})
        assert part is not None
        found.append((np.array(members), model.sources.concentrate(part.with_covariance(tuned[members[0]]))))
    return found


def fixed_columns(columns: dict[str, Array]) -> dict[str, Array]:
    """Return the columns that are the same in every replication, or none if any other could lose a row."""
    varying = [values for values in columns.values() if len(values) > 1]
    if not all(values.dtype.kind in "biuf" and np.isfinite(values).all() for values in varying):
        return {}
    return {name: values for name, values in columns.items() if len(values) == 1}


def are_same_columns(first: dict[str, Array], second: dict[str, Array]) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)


def _same_layout(model: Prepared, columns: dict[str, Array]) -> bool:
    """Return whether every replication has the first one's missing values, clusters and weights.

    This changes `columns` in place. If the result is true, the numeric columns have been converted to floats, and the
    others removed unless they are fixed.
    """
    given = [*model.rows.cov._clusters, *(each for option in model.layout for each in several(option))]
    fixed = [name for each in given if isinstance(each, str) for name in interacted(each)]
    if any(len(columns.get(name, ())) != 1 for name in fixed):
        return False
    for name, values in list(columns.items()):
        if values.dtype.kind not in "biuf":
            if len(values) > 1:
                del columns[name]
            continue
        values = values.astype(float, copy=False)
        columns[name] = values
        if not np.isfinite(values.sum()) and (np.isnan(values) != np.isnan(values[0])).any():
            return False
    return bool(columns)
