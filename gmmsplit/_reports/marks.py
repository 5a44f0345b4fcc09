"""What a region's plot adds to the region: the estimate with its Wald ellipse, and a ring round each sliver.

A sliver is a piece of the region that is too thin to see.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Array
from .base import percent
from .drawing import ESTIMATE, WALD, Pen
from .outlines import Ellipse, Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLIVER = "gmmsplit-sliver"
# A piece is a sliver if it is thinner than this share of the axes. That is about the width of its outline, inside which
# no fill shows.
_THIN = 0.006
_RED = "#B2182B"
_KEY: dict[str, Any] = {
    "va": "center",
    "fontsize": "x-small",
    "bbox": {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
}


# These are the markers for several models' estimates, with the characters that stand for them in the key.
_MARKERS = [("+", "+"), ("x", "\N{MULTIPLICATION SIGN}"), ("*", "\N{BLACK STAR}"), ("d", "\N{BLACK DIAMOND SUIT}")]


@dataclass(frozen=True)
class _Drawn:
    """An estimate and its ellipse that are already on some axes."""

    ellipse: Ellipse
    pen: Pen
    """The style of the region that the estimate belongs to."""
    lines: list[Callable[[], Any]]
    """Weak references to the drawn lines. A line refers to its axes, and would otherwise keep them alive."""

    def is_of(self, other: Ellipse) -> bool:
        pairs = (self.ellipse.centre, other.centre), (self.ellipse.root, other.root)
        return all(np.allclose(*pair, atol=0, equal_nan=True) for pair in pairs)

    def take_style(self, position: int) -> str:
        """Give the ellipse its region's colour and dashes, and its own marker. Return that marker's character."""
        marker, character = _MARKERS[position % len(_MARKERS)]
        *outline, centre = (line() for line in self.lines)
        centre.set(color=self.pen.color, marker=marker)
        for line in outline:
            line.set(color=self.pen.color, linestyle=self.pen.dashes, marker=marker, markevery=15, markersize=4)
        return character


_DRAWN: "weakref.WeakKeyDictionary[Axes, list[_Drawn]]" = weakref.WeakKeyDictionary()


def draw_wald(ax: "Axes", ellipse: Ellipse, alpha: float, pen: Pen) -> None:
    """Draw an estimate and its Wald ellipse, unless the axes have them already.

    The axes widen to hold the estimate, but not the ellipse.
    """
    drawn = _DRAWN.setdefault(ax, [])
    drawn[:] = [each for each in drawn if each.lines[0]() in ax.lines]  # The axes may have been cleared.
    if any(each.is_of(ellipse) for each in drawn):
        return
    before = len(ax.lines)
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    margin = 0.06 * np.diff(limits)[:, 0] * ((ellipse.centre < limits[:, 0]) | (ellipse.centre > limits[:, 1]))
    limits = np.column_stack(
        [np.minimum(limits[:, 0], ellipse.centre - margin), np.maximum(limits[:, 1], ellipse.centre + margin)]
    )
    if np.isfinite(ellipse.root).all():
        angles = np.linspace(0, 2 * np.pi, 121)
        outline = ellipse.centre[:, None] + ellipse.root @ [np.cos(angles), np.sin(angles)]
        ax.plot(*outline, color=_RED, linewidth=1.0, zorder=4, label=f"{percent(1 - alpha)} Wald ellipse", gid=WALD)
    ax.plot(*ellipse.centre[:, None], "+", color=_RED, markersize=9, zorder=4, label="Estimate", gid=ESTIMATE)
    ax.set(xlim=tuple(limits[0]), ylim=tuple(limits[1]))
    drawn.append(_Drawn(ellipse, pen, [weakref.ref(line) for line in ax.lines[before:]]))
    for text in [text for text in ax.texts if text.get_gid() == WALD]:
        text.remove()
    is_right, is_high = np.mean([each.ellipse.centre for each in drawn], axis=0) > limits.mean(axis=1)
    side = "left" if is_right and not is_high else "right"  # The key goes in a lower corner, away from the estimates.
    for j, each in enumerate(drawn):
        key = "estimate and Wald ellipse" if np.isfinite(each.ellipse.root).all() else "estimate"
        key, color = (
            (f"+ {key}", _RED) if len(drawn) == 1 else (f"{each.take_style(j)} {each.pen.label}: {key}", each.pen.color)
        )
        place = 0.02 if side == "left" else 0.98, 0.04 + 0.045 * (len(drawn) - 1 - j)
        ax.text(*place, key, ha=side, color=color, transform=ax.transAxes, gid=WALD, **_KEY)


def ring_slivers(ax: "Axes", plane: Plane, color: Any) -> None:
    """Draw a ring round each piece of the region that is too thin to see, with a key that says so."""
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    low = limits[:, 0]
    width = np.diff(limits)[:, 0]
    for piece in plane.pieces():
        polygons = [np.clip((polygon - low) / width, 0, 1) for polygon in piece]
        corners = np.vstack(polygons)
        inside = corners[((corners > 0) & (corners < 1)).all(axis=1)]
        if len(inside) and sum(map(_area, polygons)) <= _THIN * np.linalg.norm(np.ptp(corners, axis=0)):
            middle = inside[np.linalg.norm(inside - inside.mean(axis=0), axis=1).argmin()]
            style: dict[str, Any] = {"markerfacecolor": "none", "markersize": 11, "scalex": False, "scaley": False}
            ax.plot(*(low + width * middle)[:, None], "o", color=color, gid=_SLIVER, **style)
    rings = [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() == _SLIVER]
    if rings and not any(text.get_gid() == _SLIVER for text in ax.texts):
        height = 0.96 if np.mean(rings) < limits[1].mean() else 0.11  # The key goes away from the rings.
        hint = "\N{WHITE CIRCLE} a piece too thin to see"
        ax.text(0.02, height, hint, transform=ax.transAxes, gid=_SLIVER, **_KEY)


def _area(polygon: Array) -> float:
    x, y = polygon.T
    return float(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2)
