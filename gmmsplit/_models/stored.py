"""How a model is pickled: as a format version, the arguments that declared it, and its data.

A loaded model is built again from those, so a stored model does not depend on the package's inner structure. Models of
format 1 did depend on it, and `migration.py` reads them.
"""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from .._covariances.homoskedastic import Homoskedastic
from .._covariances.registry import DEFAULT
from .._declaration.formula import Formula
from .._declaration.names import ColumnReference
from .._errors import DataError
from .._version import __version__
from . import migration

FORMAT = 2
# A list that is longer than this is taken to be a column of values, whose items need no copies of their own.
_LONGEST_LIST_OF_OPTIONS = 1000


def snapshot(value: Any) -> Any:
    """Return a copy of an argument that later changes to the user's own lists, arrays and frames do not reach."""
    if isinstance(value, Iterator):
        value = list(value)
    if type(value) in (list, tuple):
        return type(value)(value if len(value) > _LONGEST_LIST_OF_OPTIONS else map(snapshot, value))
    if type(value) is dict:
        return {key: snapshot(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    if type(value).__module__.startswith("pandas") and hasattr(value, "iloc"):
        import pandas as pd

        # From version 3, pandas copies shared values when either side changes, so a shallow copy is enough.
        return value.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    return value


def to_state(arguments: dict[str, Any], attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what a pickle holds. `attributes` are any that a user or a subclass has put on the model."""
    plain = dict(arguments)
    if isinstance(plain.get("formula"), Formula):
        plain["formula"] = asdict(plain["formula"])
    if plain.get("cov") is DEFAULT:
        plain["cov"] = None
    if isinstance(plain.get("cov"), Homoskedastic):
        plain["cov"] = Homoskedastic._name
    return {"format": FORMAT, "gmmsplit_version": __version__, "arguments": plain, "attributes": attributes}


def from_state(state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments and the attributes of a pickled model of any format."""
    if "gmmsplit_version" not in state:
        state = migration.from_format_1(state)
    elif state.get("format") != FORMAT:
        raise DataError(
            f"This model was stored by gmmsplit {state['gmmsplit_version']}, in format {state.get('format')}. This is "
            f"version {__version__}, which reads formats up to {FORMAT}. Upgrade gmmsplit to open it."
        )
    arguments = dict(state["arguments"])
    if isinstance(arguments.get("formula"), dict):
        arguments["formula"] = _as_formula(arguments["formula"])
    return arguments, state["attributes"]


def _as_formula(parts: dict[str, Any]) -> Formula:
    if parts.get("aliases"):
        parts = parts | {"aliases": {name: ColumnReference(**use) for name, use in parts["aliases"].items()}}
    return Formula(**parts)
