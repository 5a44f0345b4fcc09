"""Several sets in one figure."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal, get_args

import numpy as np

from .._errors import SpecificationError, unknown_name
from .bands import draw_bands
from .drawing import given_or_new, new_panels
from .sets import ConfidenceRegion, ConfidenceSet

_Set = ConfidenceSet | ConfidenceRegion
Style = Literal["curves", "bands"]


def plot(
    sets: _Set | Iterable[_Set] | Mapping[Any, _Set],
    ax: Any = None,
    *,
    panels: bool = False,
    style: Style = "curves",
    label: str | None = None,
) -> Any:
    """Draw several confidence sets, or regions, in one figure.

    Parameters
    ----------
    sets : list or mapping
        The sets, or a mapping from labels to them.
    ax : matplotlib.axes.Axes, optional
        Where to draw; with `panels`, one for each set. By default a new figure is made.
    panels : bool, default False
        Draw each set on axes of its own, instead of overlaying them.
    style : {"curves", "bands"}
        "curves" draws each set's p-values, or each region. "bands" draws each set as a bar against its label, which
        suits many sets, such as the horizons of a local projection. An arrow marks an unbounded end.
    label : str, optional
        With "bands", their name in the legend, which tells them from other bands on the same axes.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them with `panels`

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> sets = {method: model.confidence_set("educ", method=method) for method in ("s", "clr")}
    >>> gs.plot(sets, style="bands").get_ylabel()
    'educ'
    """
    if style not in get_args(Style):
        raise unknown_name("style", style, get_args(Style))
    if isinstance(sets, Mapping):
        labels = list(sets)
        shown = list(sets.values())
    else:
        shown = list(sets) if isinstance(sets, Iterable) else [sets]
        labels = [""] * len(shown)
    if not shown or not all(isinstance(found, ConfidenceSet | ConfidenceRegion) for found in shown):
        raise SpecificationError("plot takes confidence sets: one, a list, or a mapping from labels to sets.")
    if style == "bands":
        return _as_bands(labels, shown, ax, panels, label)
    if label is not None:
        raise SpecificationError("label is for style='bands'. To name curves, give a mapping from labels to sets.")
    if panels:
        return _in_panels(list(map(str, labels)), shown, ax)
    if len({found._axis_names for found in shown}) > 1:
        raise SpecificationError("Only sets for the same parameters can be overlaid. Use panels=True.")
    for own, found in zip(labels, shown, strict=True):
        ax = found.plot(ax, label=str(own))
    return ax


def _as_bands(labels: list[Any], shown: list[_Set], ax: Any, panels: bool, name: str | None) -> Any:
    sets = [found for found in shown if isinstance(found, ConfidenceSet)]
    if panels or len(sets) < len(shown):
        raise SpecificationError("style='bands' draws sets for single parameters, on one pair of axes.")
    if all(label == "" for label in labels):  # Without labels, each set is named by what tells it from the others.
        by_method = len({found._label for found in sets}) > 1
        by_name = len({found.name for found in sets}) > 1
        parts = [[found.name] if by_name else [] for found in sets]
        labels = [", ".join([*own, found._label] if by_method else own) for own, found in zip(parts, sets, strict=True)]
        labels = labels if by_method or by_name else list(range(len(sets)))
    draw_bands(ax := given_or_new(ax), labels, sets, name)
    return ax


def _in_panels(labels: list[str], shown: list[_Set], ax: Any) -> Any:
    axes = new_panels(len(shown)) if ax is None else np.ravel(ax)
    if len(axes) < len(shown):
        raise SpecificationError(f"There are {len(shown)} sets, but only {len(axes)} axes.")
    for panel, label, found in zip(axes, labels, shown, strict=False):
        found._draw(panel, label, None)
        panel.set_title(found._legend_text(label))
    # Panels for the same parameters are there to be compared, so they get the same ranges.
    for names in {found._axis_names for found in shown}:
        group = [(panel, found) for panel, found in zip(axes, shown, strict=False) if found._axis_names == names]
        limits = np.array([[panel.get_xlim(), panel.get_ylim()] for panel, found in group if not found.is_empty])
        for panel, _ in group if len(limits) else []:
            panel.set(xlim=(limits[:, 0].min(), limits[:, 0].max()), ylim=(limits[:, 1].min(), limits[:, 1].max()))
    for panel, found in zip(axes, shown, strict=False):
        found._mark(panel)
    return axes
