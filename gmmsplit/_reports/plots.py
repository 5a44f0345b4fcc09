"""Several sets in one figure."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import SpecificationError
from .drawing import new_panels
from .sets import ConfidenceRegion, ConfidenceSet

_Set = ConfidenceSet | ConfidenceRegion


def plot(sets: _Set | Iterable[_Set] | Mapping[Any, _Set], ax: Any = None, *, panels: bool = False) -> Any:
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
        if len({found._axis_names for _, found in labelled}) > 1:
            raise SpecificationError("Only sets for the same parameters can be overlaid. Use panels=True.")
        for label, found in labelled:
            ax = found.plot(ax, label=label)
        return ax
    axes = new_panels(len(labelled)) if ax is None else np.ravel(ax)
    if len(axes) < len(labelled):
        raise SpecificationError(f"There are {len(labelled)} sets, but only {len(axes)} axes.")
    for panel, (label, found) in zip(axes, labelled, strict=False):
        found._draw(panel, label, None)
        panel.set_title(found._legend_text(label))
    # Panels for the same parameters are there to be compared, so they get the same ranges.
    for names in {found._axis_names for _, found in labelled}:
        group = [
            (panel, found) for panel, (_, found) in zip(axes, labelled, strict=False) if found._axis_names == names
        ]
        limits = np.array([[panel.get_xlim(), panel.get_ylim()] for panel, found in group if not found.is_empty])
        for panel, _ in group if len(limits) else []:
            panel.set(xlim=(limits[:, 0].min(), limits[:, 0].max()), ylim=(limits[:, 1].min(), limits[:, 1].max()))
    return axes
