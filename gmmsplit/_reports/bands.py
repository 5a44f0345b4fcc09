"""Drawing many sets as vertical bars against their labels, such as the horizons of an impulse response."""

import itertools
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Array
from .drawing import STYLES, as_text
from .sets import ConfidenceSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# This id marks the lines and the legend that this module has drawn, so that a later call can find them.
_MARK = "gmmsplit-bands"
# An end is left off the scale if it is this many times further from the median end than most ends are, since it would
# flatten the other sets.
_REMOTE = 8
# Each special kind of end has a marker for a lower end, a marker for an upper end, and whether they are filled.
_SIGNS = {
    "unbounded": ("v", "^", True),
    "ends beyond the scale": ("v", "^", False),
    "reaches a bound of the search": ("s", "s", False),
    "empty": ("x", "x", True),
}
_LEGEND: dict[str, Any] = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1.02),
    "ncols": 3,
    "frameon": False,
    "fontsize": "small",
}


def draw_bands(ax: "Axes", labels: Sequence[Any], sets: Sequence[ConfidenceSet], name: str | None) -> None:
    """Draw each set as a bar. Each further call on the same axes draws a little to the right, in another colour."""
    taken = [line.get_label() for line in ax.lines if line.get_gid() == _MARK]
    earlier = len(taken)
    color = STYLES[(earlier + 1) % len(STYLES)][0]
    places, spacing = _place(ax, labels, is_first=not earlier)
    ends = [*_scale(sets), *(ax.get_ylim() if earlier else ())]
    low = min(ends)
    high = max(ends)
    ax.set_ylim(low, high)
    tests = {f"{100 * (1 - found.alpha):g}% {found._label}" for found in sets}
    name = as_text(name or (tests.pop() if len(tests) == 1 else "confidence set"))
    bar: dict[str, Any] = {
        "color": color,
        "linewidth": float(np.clip(70 / len(sets), 1.5, 5)),
        "solid_capstyle": "butt",
    }
    ax.plot([], [], gid=_MARK, label=f"{name} ({earlier + 1})" if name in taken else name, **bar)
    if low < 0 < high and not earlier:
        ax.axhline(0, color="0.6", linewidth=0.7, zorder=1)
    ax.set_ylabel(ax.get_ylabel() or (as_text(sets[0].name) if len({found.name for found in sets}) == 1 else ""))
    drawn: list[Any] = []

    def redraw(ax: "Axes") -> None:
        """Draw the bars and the legend again. The arrows stand at the edges, so they must follow a zoom."""
        while drawn:
            drawn.pop().remove()
        for place, found in zip(places + 0.22 * earlier * spacing, sets, strict=True):
            drawn.extend(_draw_set(ax, place, found, bar))
        handles, texts = ax.get_legend_handles_labels()
        once = dict(zip(texts, handles, strict=True))
        # A legend that the user has made is left alone.
        if (legend := ax.get_legend()) is None or legend.get_gid() == _MARK:
            ax.legend(once.values(), once.keys(), **_LEGEND).set_gid(_MARK)

    redraw(ax)
    ax.callbacks.connect("ylim_changed", redraw)


def _place(ax: "Axes", labels: Sequence[Any], is_first: bool) -> tuple[Array, float]:
    """Label the horizontal axis, and return the sets' places and their spacing. Earlier sets keep their places."""
    is_numeric = all(isinstance(label, numbers.Real) for label in labels)
    texts = [as_text(f"{label:g}" if is_numeric else str(label)) for label in labels]
    ticks = {} if is_first else {each.get_position()[0]: each.get_text() for each in ax.get_xticklabels()}
    if is_numeric:
        places = np.array(labels, dtype=float)
    else:
        known = {text: place for place, text in ticks.items()}
        new = itertools.count(max(ticks, default=-1) + 1)
        places = np.array([known[text] if text in known else next(new) for text in texts], dtype=float)
    spacing = float(np.diff(np.unique(places)).min()) if is_numeric and len(set(places)) > 1 else 1.0
    ends = [places.min() - 0.7 * spacing, places.max() + 0.7 * spacing, *(() if is_first else ax.get_xlim())]
    if not is_numeric or len(labels) <= 12:
        ticks |= zip(places, texts, strict=True)
        crowded = sum(map(len, ticks.values())) > 55
        ax.set_xticks(list(ticks), list(ticks.values()), rotation=30 * crowded, ha="right" if crowded else "center")
    elif (places % 1 == 0).all():
        ax.locator_params(axis="x", integer=True)
    ax.set_xlim(min(ends), max(ends))
    return places, spacing


def _draw_set(ax: "Axes", place: float, found: ConfidenceSet, bar: dict[str, Any]) -> list[Any]:
    """Draw one set's pieces, with markers for its special ends, and return the lines that were drawn."""
    low, high = sorted(ax.get_ylim())
    lines = []
    signs = {low: "empty"} if found.is_empty and not found.undefined else {}
    for interval in found.intervals:
        if interval[0] <= high and interval[1] >= low:
            lines += ax.plot([place, place], np.clip(interval, low, high), marker="_", **bar)
        for end in interval:
            if np.isinf(end):
                signs[float(np.clip(end, low, high))] = "unbounded"
            elif not low <= end <= high:
                signs.setdefault(float(np.clip(end, low, high)), "ends beyond the scale")
            elif end in found._marked:
                signs[end] = "reaches a bound of the search"
    for height, meaning in signs.items():
        lower, upper, is_filled = _SIGNS[meaning]
        style: dict[str, Any] = {
            "marker": upper if height == high else lower,
            "markerfacecolor": bar["color"] if is_filled else "white",
        }
        lines += ax.plot(
            [place], [height], color=bar["color"], ls="none", clip_on=False, zorder=3, label=meaning, **style
        )
    for interval in found.undefined:
        lines += ax.plot([place, place], np.clip(interval, low, high), ":", color="0.5", label="undefined")
    return lines


def _scale(sets: Sequence[ConfidenceSet]) -> tuple[float, float]:
    """Return limits for the vertical axis that hold the sets' finite ends, except for very remote ones."""
    ends: Array = np.array(
        [end for found in sets for interval in found.intervals for end in interval if np.isfinite(end)]
    )
    if not len(ends):
        return -1.0, 1.0
    distance = np.abs(ends - np.median(ends))
    shown = ends[distance <= _REMOTE * np.quantile(distance, 0.7)]
    margin = 0.1 * (np.ptp(shown) or abs(shown[0]) or 1.0)
    return float(shown.min() - margin), float(shown.max() + margin)
