"""P-value curves and confidence regions, in styles that stay apart when printed in grey."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import SpecificationError
from .._types import Array, Interval
from .base import percent
from .outlines import CurvePoints, Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each style is a colour, a pattern of dashes and a hatching. Colour-blind readers can tell the colours apart, and most
# are Okabe and Ito's.
STYLES: list[tuple[str, Any, str]] = [
    ("#000000", "-", ""),
    ("#0072B2", (0, (5, 2)), "///"),
    ("#D55E00", (0, (1, 1.2)), "\\\\\\"),
    ("#009E73", (0, (6, 1.5, 1, 1.5)), "..."),
    ("#CC79A7", (0, (3, 1, 1, 1, 1, 1)), "---"),
    ("#E69F00", (0, (10, 3)), "|||"),
    ("#56B4E9", (0, (2, 2)), "ooo"),
    ("#7F7F7F", (0, (8, 1.5, 1, 1.5, 1, 1.5)), "+++"),
    ("#882255", (0, (4, 1, 2, 1)), "***"),
]
# This id marks the one Matplotlib artist that stands for each set, so that later calls can count the sets.
_MARK = "gmmsplit-set"
# These ids mark the estimate and its Wald ellipse, which are named inside the plot and not in the legend.
NAMED_IN_PLACE = "gmmsplit-estimate", "gmmsplit-wald"
ESTIMATE, WALD = NAMED_IN_PLACE


@dataclass(frozen=True)
class Pen:
    """How one set is drawn, on axes that hold `earlier` sets."""

    earlier: int
    label: str
    color: Any
    dashes: Any
    hatch: str

    @classmethod
    def next_on(cls, ax: "Axes", label: str, color: Any, style: int | None = None) -> "Pen":
        earlier = len(drawn_sets(ax))
        default_color, dashes, hatch = STYLES[(earlier if style is None else style) % len(STYLES)]
        return cls(earlier, label, color or default_color, dashes, hatch)


def drawn_sets(ax: "Axes") -> list[Any]:
    """Return the Matplotlib artist that stands for each set on the axes."""
    return [artist for artist in ax.get_children() if artist.get_gid() == _MARK]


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


def add_legend(ax: "Axes") -> None:
    """Add a legend of the sets and the user's own artists. The estimate and its ellipse are named inside the plot."""
    handles = [each for each in ax.get_legend_handles_labels()[0] if each.get_gid() not in NAMED_IN_PLACE]
    ax.legend(handles=handles, frameon=True, framealpha=0.9, edgecolor="none", fontsize="small")


def add_shared_legend(axes: Array, handles: list[Any]) -> None:
    """Add one legend below all the panels."""
    figure = axes[0].figure
    style = {"handles": handles, "ncols": min(len(handles), 3), "frameon": False}
    if figure.get_constrained_layout():
        figure.legend(loc="outside lower center", **style)
    else:  # The legend hangs below the user's own layout, and a tight bounding box takes it in.
        figure.legend(loc="upper center", bbox_to_anchor=(0.5, 0.02), **style)


def as_text(name: str) -> str:
    """Keep Matplotlib from reading dollar signs as mathematics, or a leading underscore as "no legend"."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def draw_curve(ax: "Axes", pen: Pen, curve: CurvePoints, alpha: float) -> None:
    """Draw a p-value curve and widen the axes to show it. The first curve also gets a line at `alpha`."""
    values, pvalues, (left, right) = curve
    # An empty set has no range of its own, so the others decide what is shown.
    others_accept = any((np.asarray(line.get_ydata()) > alpha).any() for line in ax.lines if line.get_gid() == _MARK)
    if pen.earlier and not (pvalues > alpha).any():
        left, right = ax.get_xlim()
    elif others_accept:
        left = min(left, ax.get_xlim()[0])
        right = max(right, ax.get_xlim()[1])
    ax.locator_params(axis="x", nbins=6)
    ax.plot(values, pvalues, color=pen.color, linestyle=pen.dashes, linewidth=1.5, label=pen.label, gid=_MARK)
    if not pen.earlier:
        ax.axhline(alpha, color="0.5", linewidth=0.7, zorder=1)
        ax.annotate(
            percent(alpha),
            (1, alpha),
            xycoords=ax.get_yaxis_transform(),
            xytext=(3, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
            color="0.3",
        )
    ax.set_xlim(left, right)


def draw_intervals(
    ax: "Axes", pen: Pen, intervals: tuple[Interval, ...], edges: tuple[float, ...], undefined: tuple[Interval, ...]
) -> None:
    """Draw the set itself, as a bar beneath its curve. An arrow marks an end beyond which the set may go on."""
    left, right = ax.get_xlim()
    height = -0.045 * (pen.earlier + 1)
    far = 100 * (right - left)
    if not intervals:
        text = "none found" if undefined else "empty"
        ax.text(
            0.01, height, text, color=pen.color, transform=ax.get_yaxis_transform(), va="center", fontsize="x-small"
        )
    for interval in intervals:
        ax.plot(
            np.clip(interval, left - far, right + far),
            [height, height],
            color=pen.color,
            linestyle=pen.dashes,
            linewidth=1.5,
        )
        for end, arrow in zip(interval, "<>", strict=True):
            if left < end < right:
                ax.plot([end], [height], color=pen.color, marker=arrow if end in edges else "|", markersize=6)
            else:  # The arrow is pinned to the side of the axes, which a later set may widen.
                side = int(end >= right)
                ax.plot(
                    [side],
                    [height],
                    color=pen.color,
                    marker="<>"[side],
                    transform=ax.get_yaxis_transform(),
                    clip_on=False,
                )
    for low, high in np.clip(np.reshape(undefined, (-1, 2)), left - far, right + far):
        ax.axvspan(low, high, facecolor="none", edgecolor="0.7", hatch="xx", linewidth=0)
    ax.set_xlim(left, right)
    ax.set_ylim(height - 0.04, 1.03)
    ax.set_yticks(np.linspace(0, 1, 6))


def draw_region(ax: "Axes", pen: Pen, plane: Plane, partly_undefined: bool) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Rectangle

    window = np.array(plane.window)
    if pen.earlier:
        shown = np.array([ax.get_xlim(), ax.get_ylim()])
        window = np.column_stack([np.minimum(window[:, 0], shown[:, 0]), np.maximum(window[:, 1], shown[:, 1])])
    fill = {
        "facecolor": to_rgba(pen.color, 0.10 if pen.hatch else 0.22),
        "hatch": pen.hatch,
        "edgecolor": to_rgba(pen.color, 0.45),
    }
    _fill(ax, plane, plane.outlines(plane.accepted), fill)
    edges = [_finite(edge[:, ::-1] if plane.swapped else edge, plane) for edge in plane.accepted.boundary()]
    ax.add_collection(LineCollection(edges, colors=[pen.color], linestyles=[pen.dashes], linewidths=1.2), autolim=False)
    # This empty rectangle stands for the region in the legend, with both its fill and its outline.
    ax.add_artist(
        Rectangle(
            tuple(window[:, 0]),
            0,
            0,
            **{**fill, "edgecolor": pen.color},
            linestyle=pen.dashes,
            label=pen.label,
            gid=_MARK,
        )
    )
    if partly_undefined:
        _fill(
            ax,
            plane,
            plane.outlines(plane.undefined),
            {"facecolor": "none", "edgecolor": "0.6", "hatch": "xx", "label": "undefined"},
        )
    ax.set_xlim(*window[0])
    ax.set_ylim(*window[1])


def _fill(ax: "Axes", plane: Plane, polygons: list[Array], style: dict[str, Any]) -> None:
    """Fill the polygons as one path, so that no seam shows between them."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    if polygons:
        paths = [Path(_finite(np.vstack([polygon, polygon[:1]]), plane), closed=True) for polygon in polygons]
        ax.add_artist(PathPatch(Path.make_compound_path(*paths), linewidth=0, **style))


def _finite(points: Array, plane: Plane) -> Array:
    """Return the points, with any at or near infinity moved to a finite place well outside the plot."""
    low, high = np.array(plane.window).T
    return np.asarray(np.clip(points, low - 200 * (high - low), high + 200 * (high - low)))
