"""P-value curves and confidence regions, in styles that stay apart when printed in grey."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import SpecificationError
from .._types import Array
from .base import method_label, percent
from .sets import ConfidenceRegion, ConfidenceSet, Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own dashes and hatching.
STYLES: list[tuple[str, Any, str]] = [
    ("#000000", "-", ""),
    ("#0072B2", (0, (5, 2)), "///"),
    ("#D55E00", (0, (1, 1.2)), "\\\\\\"),
    ("#009E73", (0, (6, 1.5, 1, 1.5)), "..."),
    ("#CC79A7", (0, (3, 1, 1, 1, 1, 1)), "---"),
    ("#E69F00", (0, (10, 3)), "|||"),
]
_MARK = "gmmsplit-set"


def plot(sets: Any, ax: Any = None, *, panels: bool = False) -> Any:
    """Draw several confidence sets: overlaid on one pair of axes, or with `panels`, side by side.

    `sets` is a list, or a mapping from labels to sets. For panels, `ax` may be one pair of axes for each.
    Returns the axes.
    """
    if isinstance(sets, Mapping):
        labelled = [(str(label), found) for label, found in sets.items()]
    else:
        labelled = [("", found) for found in (sets if isinstance(sets, Iterable) else [sets])]
    if not labelled or not all(isinstance(found, ConfidenceSet | ConfidenceRegion) for _, found in labelled):
        raise SpecificationError("plot takes confidence sets: one, a list, or a mapping from labels to sets.")
    if not panels:
        if len({_axis_names(found) for _, found in labelled}) > 1:
            raise SpecificationError("Only sets for the same parameters can be overlaid. Use panels=True.")
        for label, found in labelled:
            ax = draw(found, ax, label or None, None)
        return ax
    axes = new_panels(len(labelled)) if ax is None else np.ravel(ax)
    if len(axes) < len(labelled):
        raise SpecificationError(f"There are {len(labelled)} sets, but only {len(axes)} axes.")
    for panel, (label, found) in zip(axes, labelled, strict=False):
        draw(found, panel, label or None, None, legend=False)
        panel.set_title(as_text(label or _label(found)) + ": empty" * found.is_empty)
    # Panels for the same parameters are there to be compared, so they get the same ranges.
    for names in {_axis_names(found) for _, found in labelled}:
        group = [
            (panel, found) for panel, (_, found) in zip(axes, labelled, strict=False) if _axis_names(found) == names
        ]
        limits = np.array([[panel.get_xlim(), panel.get_ylim()] for panel, found in group if not found.is_empty])
        for panel, _ in group if len(limits) else []:
            panel.set(xlim=(limits[:, 0].min(), limits[:, 0].max()), ylim=(limits[:, 1].min(), limits[:, 1].max()))
    return axes


def new_panels(count: int) -> Array:
    import matplotlib.pyplot as plt

    columns = 1 if count == 1 else 2 if count <= 4 else 3
    rows = -(-count // columns)
    size = (6.0, 4.0) if count == 1 else (4.2 * columns, 3.4 * rows)
    axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def given_or_new(ax: Any) -> "Axes":
    if ax is not None and not hasattr(ax, "get_xlim"):
        raise SpecificationError("plot takes Matplotlib axes. To save a plot, use plot().figure.savefig('name.png').")
    axes: Axes = new_panels(1)[0] if ax is None else ax
    return axes


def as_text(name: str) -> str:
    """Keep Matplotlib from reading dollar signs as mathematics, or a leading underscore as "no legend"."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _axis_names(found: Any) -> tuple[str, ...]:
    return found.names if isinstance(found, ConfidenceRegion) else (found.name, "p-value")


def _label(found: Any) -> str:
    return method_label(found.method, found.nuisance, found.variant)


def draw(found: Any, ax: "Axes | None", label: str | None, color: Any, legend: bool = True) -> "Axes":
    axes = given_or_new(ax)
    earlier = sum(artist.get_gid() == _MARK for artist in axes.get_children())
    default_color, dashes, hatch = STYLES[earlier % len(STYLES)]
    text = as_text(label or _label(found)) + (": empty" if found.is_empty else "")
    if isinstance(found, ConfidenceRegion):
        _draw_region(axes, found, earlier, color or default_color, dashes, hatch, text)
    else:
        _draw_curve(axes, found, earlier, color or default_color, dashes, text)
    horizontal, vertical = _axis_names(found)
    axes.set_xlabel(axes.get_xlabel() or as_text(horizontal))
    axes.set_ylabel(axes.get_ylabel() or as_text(vertical))
    if legend:
        axes.legend(frameon=True, framealpha=0.9, edgecolor="none", fontsize="small")
    return axes


def _draw_curve(ax: "Axes", found: ConfidenceSet, earlier: int, color: Any, dashes: Any, label: str) -> None:
    """The curve, with the set itself as a bar beneath it. An arrow marks an end that may go on."""
    values, pvalues, (left, right) = found._curve.points()
    if earlier:
        left, right = min(left, ax.get_xlim()[0]), max(right, ax.get_xlim()[1])
    ax.plot(values, pvalues, color=color, linestyle=dashes, linewidth=1.5, label=label, gid=_MARK)
    if not earlier:
        ax.axhline(found.alpha, color="0.5", linewidth=0.7, zorder=1)
        ax.annotate(
            percent(found.alpha),
            (1, found.alpha),
            xycoords=ax.get_yaxis_transform(),
            xytext=(3, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
            color="0.3",
        )
    height, far = -0.045 * (earlier + 1), 100 * (right - left)
    for interval in found.intervals:
        ax.plot(
            np.clip(interval, left - far, right + far), [height, height], color=color, linestyle=dashes, linewidth=1.5
        )
        for end, arrow in zip(interval, "<>", strict=True):
            if left < end < right:
                ax.plot([end], [height], color=color, marker=arrow if end in found._edges else "|", markersize=6)
            else:  # pinned to the side of the axes, which a later set may widen
                side = int(end >= right)
                ax.plot(
                    [side], [height], color=color, marker="<>"[side], transform=ax.get_yaxis_transform(), clip_on=False
                )
    for low, high in np.clip(np.reshape(found.undefined, (-1, 2)), left - far, right + far):
        ax.axvspan(low, high, facecolor="none", edgecolor="0.7", hatch="xx", linewidth=0)
    ax.set_xlim(left, right)
    ax.set_ylim(height - 0.04, 1.03)
    ax.set_yticks(np.linspace(0, 1, 6))


def _draw_region(
    ax: "Axes", found: ConfidenceRegion, earlier: int, color: Any, dashes: Any, hatch: str, label: str
) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Rectangle

    plane = found._plane
    window = np.array(plane.window)
    if earlier:
        shown = np.array([ax.get_xlim(), ax.get_ylim()])
        window = np.column_stack([np.minimum(window[:, 0], shown[:, 0]), np.maximum(window[:, 1], shown[:, 1])])
    fill = {"facecolor": to_rgba(color, 0.10 if hatch else 0.22), "hatch": hatch, "edgecolor": to_rgba(color, 0.45)}
    _fill(ax, plane, plane.outlines(plane.accepted), fill)
    edges = [_finite(edge[:, ::-1] if plane.swapped else edge, plane) for edge in plane.accepted.boundary()]
    ax.add_collection(LineCollection(edges, colors=[color], linestyles=[dashes], linewidths=1.2), autolim=False)
    # This stands for the region in the legend, with both its fill and its outline.
    ax.add_artist(
        Rectangle(tuple(window[:, 0]), 0, 0, **{**fill, "edgecolor": color}, linestyle=dashes, label=label, gid=_MARK)
    )
    if found.undefined_area:
        _fill(
            ax,
            plane,
            plane.outlines(plane.undefined),
            {"facecolor": "none", "edgecolor": "0.6", "hatch": "xx", "label": "undefined"},
        )
    ax.set_xlim(*window[0])
    ax.set_ylim(*window[1])


def _fill(ax: "Axes", plane: Plane, polygons: list[Array], style: dict[str, Any]) -> None:
    """One path for all the strips, so that no seam shows between them."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    if polygons:
        paths = [Path(_finite(np.vstack([polygon, polygon[:1]]), plane), closed=True) for polygon in polygons]
        ax.add_artist(PathPatch(Path.make_compound_path(*paths), linewidth=0, **style))


def _finite(points: Array, plane: Plane) -> Array:
    """Points at or near infinity, brought in to well outside the plot."""
    low, high = np.array(plane.window).T
    return np.asarray(np.clip(points, low - 200 * (high - low), high + 200 * (high - low)))
