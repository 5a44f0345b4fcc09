"""What a set needs in order to be drawn: a range worth showing, and its p-values."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._inversion.intervals import LineSet
from .._reports.outlines import CurvePoints
from .._sources.reparametrization import AngleReparametrization, BoxReparametrization, Reparametrization
from .._subsets.rule import Rule
from .._types import Interval

if TYPE_CHECKING:  # This module imports SymPy, which linear IV otherwise never needs.
    from .._inversion.transformed_sets import Transformation


def window(intervals: list[Interval], reparam: Reparametrization, axis: int = 0) -> Interval:
    """Return the range to plot, which holds the intervals and a margin, and stays inside any bounds.

    Without bounds, a piece or an end that is very far from the centre is left out.
    """
    ends = [end for interval in intervals for end in interval]
    if isinstance(reparam, BoxReparametrization):
        low = float(reparam.low[axis])
        high = float(reparam.high[axis])
    else:
        assert isinstance(reparam, AngleReparametrization)
        low = -np.inf
        high = np.inf
        centre = reparam.centre[0, axis]
        scale = np.linalg.norm(reparam.scale[0, axis])
        near = [end for end in ends if abs(end - centre) < 12 * scale]
        if not (len(ends) == 2 and np.isfinite(ends).all()) and len(near) < max(2, len(ends)):
            ends = [*near, centre - 2 * scale, centre + 2 * scale]
    if not ends or min(ends) == max(ends):
        return (low, high) if np.isfinite(low) else (ends[0] - 1, ends[0] + 1)
    margin = 0.4 * (max(ends) - min(ends))
    return max(low, float(min(ends) - margin)), min(high, float(max(ends) + margin))


def pvalue_curve(rule: Rule, reparam: Reparametrization, found: LineSet) -> Callable[[], CurvePoints]:
    """Return a function that computes the p-values on a grid, so that the work is done only if the set is plotted."""
    intervals = found.intervals

    def compute() -> CurvePoints:
        low, high = window(intervals, reparam)
        count = rule.effort.curve_nodes[bool(rule.searches or rule.simulated or rule.is_costly)]
        grids = [
            np.linspace(ends[0], ends[1], count // 2 + 1) for ends in (np.clip(each, low, high) for each in intervals)
        ]
        # The curve continues past the window, in case a wider set is drawn on the same axes.
        if isinstance(reparam, AngleReparametrization):
            reach = (high - low) * np.geomspace(0.02, 100, count // 4)
            grids += [low - reach, high + reach]
        else:
            grids.append(reparam.place(np.linspace(0, 1, count)[:, None])[:, 0])
        values = np.unique(np.concatenate([np.linspace(low, high, count), *grids]))
        hints = None if found.hints is None else found.hints(values[:, None])
        pvalues = rule.statistics(values[:, None], rule.effort.plot, hints).pvalue
        return CurvePoints(values, pvalues, (low, high))

    return compute


def mapped_curve(function: "Transformation", curve: CurvePoints, intervals: list[Interval]) -> CurvePoints:
    """Return the p-value curve of a function of the parameter.

    Each value of the function gets the largest p-value among the parameter values that give it.
    """
    values, pvalues, window = curve
    images = function(values)
    shown = images[np.isfinite(images) & (values >= window[0]) & (values <= window[1])]
    ends = [end for interval in intervals for end in interval if np.isfinite(end)]
    marks = [*ends, *(np.quantile(shown, [0.2, 0.8]) if shown.size else (0.0, 1.0))]
    margin = 0.3 * (np.ptp(marks) or 1.0)
    low = min(marks) - margin
    high = max(marks) + margin
    reach = margin * np.geomspace(0.05, 300, 100)
    grid = np.unique(np.r_[np.linspace(low, high, 400), ends, low - reach, high + reach])
    with np.errstate(all="ignore"):
        share = (grid[:, None] - images[:-1]) / np.diff(images)
        # A step against the function's slope has jumped across a pole.
        continuous = np.diff(images) * function.slope((values[1:] + values[:-1]) / 2) > 0
        along = np.where((share >= 0) & (share <= 1) & continuous, pvalues[:-1] + share * np.diff(pvalues), np.nan)
    return CurvePoints(grid, np.fmax.reduce(along, axis=1), (float(low), float(high)))
