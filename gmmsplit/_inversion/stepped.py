"""The scan for a set whose statistic is a step function.

Near each end, accepted and rejected values alternate, so there is no single crossing to solve for. The scan covers that
ragged zone finely, closes the shallow gaps in it, and locates the outermost accepted value.

The *excess* is the root of the statistic less that of its critical value. The *span* is the distance between the first
and the last null that are accepted or nearly so.
"""

import numpy as np

from .._numerics.linalg import TINY
from .._numerics.lines import LineSamples
from .._search.solution import SearchDiagnostics
from .._types import Array
from .evaluator import RuleEvaluator

# A null with an excess below this is in the ragged zone. In a sample of some hundreds, it is a few steps from
# acceptance.
_RAGGED = 0.3
# A local minimum of the sampled excess that is below this may hide a dip to acceptance, so it is sampled more finely.
_DIP = 2.0
# The spacing in the ragged zone is this share of the span. The first value is for cheap nulls, and the second for
# costly ones.
_SPACING = (2.5e-4, 4e-3)
# An end is located to this share of the span, again for cheap and for costly nulls.
_END = (1e-11, 1e-4)
# Between two accepted nulls the spacing is this share of the span, which is enough to find any wide gap.
_SPACING_INSIDE = 1 / 16
# A shallow gap is closed only if it is narrower than this share of the span. A wider one separates two intervals.
_WIDEST_CLOSED_GAP = 1 / 4
# The spacing at a possible dip is this share of the whole axis, since there may be no span yet.
_SPACING_AT_DIP = 2e-3
# Each round cuts intervals into thirds, so this number of rounds is enough for the finest tolerance above.
_MOST_ROUNDS = 30
# This number of the closest rejections are searched again in a round, with the budget of a single test.
_CHECKED = 8


def scan_steps(evaluator: RuleEvaluator, start: Array) -> tuple[LineSamples, bool]:
    """Return the samples, and whether a nuisance value at an end of the set lies on a bound."""
    searches = evaluator.rule.searches
    position = np.unique(start)
    value = evaluator.read(position[:, None])[0]
    checked = np.zeros(len(position), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        near = position[value < _RAGGED]
        span = max(np.ptp(near), _SPACING_AT_DIP / 100) if len(near) else 0.0
        closed = _without_shallow_gaps(position, value, span)
        if len(fresh := _further_positions(position, closed, span, searches or evaluator.rule.is_costly)):
            order = np.argsort(np.r_[position, fresh])
            position = np.r_[position, fresh][order]
            value = np.r_[value, evaluator.read(fresh[:, None])[0]][order]
            checked = np.r_[checked, np.zeros(len(fresh), dtype=bool)][order]
            continue
        # The closest rejections get the search that a test would give them.
        doubtful = np.flatnonzero((closed > 0) & ((closed < _RAGGED) | (not (closed <= 0).any())) & ~checked)
        if not (searches and len(doubtful := doubtful[np.argsort(value[doubtful])[:_CHECKED]])):
            break
        excess = evaluator.profile(position[doubtful, None], evaluator.rule.effort.test).excess
        value[doubtful] = np.fmin(value[doubtful], excess)
        checked[doubtful] = True
        if (value[doubtful] > 0).all():
            break
    closed = _without_shallow_gaps(position, value, span)
    accepted = closed <= 0
    # Without derivatives, nothing leads a search to a minimum that it has not sampled, so an empty set is in doubt.
    evaluator.note(SearchDiagnostics(in_doubt=searches and not accepted.any()))
    ends = position[accepted & ~(np.r_[True, accepted[:-1]] & np.r_[accepted[1:], True])]
    on_bound = bool(searches and len(ends) and np.any(evaluator.profile(ends[:, None]).diagnostics.on_bound))
    return LineSamples(np.zeros(len(position), dtype=int), position, (closed,)), on_bound


def _without_shallow_gaps(position: Array, value: Array, span: float) -> Array:
    """Return the excesses, made just negative in each narrow gap that lies wholly in the ragged zone."""
    closed = value.copy()
    accepted = np.flatnonzero(value <= 0)
    for left, right in zip(accepted, accepted[1:], strict=False):
        if (value[left:right] < _RAGGED).all() and position[right] - position[left] < _WIDEST_CLOSED_GAP * span:
            closed[left + 1 : right] = -TINY
    return closed


def _further_positions(position: Array, value: Array, span: float, is_costly: bool) -> Array:
    """Return the positions that cut into thirds each interval that is wider than the spacing for its kind."""
    state = np.where(np.isnan(value), 2, value > 0)
    width = np.diff(position)
    padded = np.r_[np.inf, np.nan_to_num(value, nan=np.inf), np.inf]
    dip = (value > 0) & (value < _DIP) & (value < padded[:-2]) & (value <= padded[2:])
    spacing = np.select(
        [state[1:] != state[:-1], state[1:] == 0, np.fmin(value[1:], value[:-1]) < _RAGGED, dip[1:] | dip[:-1]],
        [(span or 1) * _END[is_costly], span * _SPACING_INSIDE, span * _SPACING[is_costly], _SPACING_AT_DIP],
        np.inf,
    )
    index = np.flatnonzero(width > spacing)
    return np.setdiff1d(position[index, None] + width[index, None] * [1 / 3, 2 / 3], position)
