"""Models of format 1, which versions 0.1.0 and 0.3.0 pickled with all their private objects.

Python's unpickler looks each class up by its module and name. Importing this module lets it find an inert stand-in for
every class that has since been retired or moved. The declaration and the data are then read from the old objects, and
everything else is thrown away. No other code needs to remember the old structure.
"""

import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from .._data.dates import STATA_DATES
from .._errors import DataError

# These modules of the released versions are gone. tests/released checks that this list and the next are complete.
_RETIRED_MODULES = """
    _inversion.critical_surface _inversion.images _inversion.oracle
    _models.assembly _models.controls _models.indices _models.instruments _models.iv_data _models.iv_terms
    _models.linear_model _models.moment_model _models.options _models.panel_data _models.panel_results
    _models.redundancy _models.row_model _models.rows _models.strong _models.weights
    _moments.index_fit _moments.indexed _moments.indices _moments.own_moments _moments.smoothing
    _search.concentrated
    _statistics _statistics.clr _statistics.css_exact _statistics.css_simulated _statistics.gkm
    _statistics.joint _statistics.references
    _subsets.gaps _subsets.nuisance _subsets.projected _subsets.restriction _subsets.stepped _subsets.traced
    _subsets.view _subsets.witnesses
    _summaries _summaries.absorb _summaries.auxiliary _summaries.charts _summaries.coefficients
    _summaries.concentrated _summaries.design _summaries.guide _summaries.indexed _summaries.jackknife
    _summaries.kernels _summaries.landmark _summaries.linear_system _summaries.moment_source
    _summaries.moment_stats _summaries.orthogonal _summaries.pilot _summaries.reparametrization
    _summaries.sample _summaries.samples _summaries.sign_flips _summaries.source _summaries.spans
    _summaries.store _summaries.summary _summaries.terms
""".split()  # noqa: SIM905
# These modules remain, but have lost the classes or functions that are listed.
_RETIRED_NAMES: dict[str, tuple[str, ...]] = {
    "_covariances.base": ("CovarianceTraits",),
    "_declaration.covariances": ("Homoskedastic",),
    "_declaration.names": ("Reference",),
    "_design.absorb": ("Absorber",),
    "_design.shrinkage": ("Shrinkage",),
    "_design.weighted": ("Terms", "_Absorption", "_Block", "_Counts", "_Effects", "_Levels"),
    "_methods.base": ("CriterionTest", "TwoStepTest"),
    "_numerics.descent": ("Goal", "_Model"),
    "_numerics.lines": ("Samples",),
    "_numerics.search": ("Effort",),
    "_numerics.steps": ("Goal",),
    "_subsets.closed": ("MeetingQuadrics",),
    "_subsets.conditional": ("Conditional",),
    "_subsets.plugin": ("Estimates", "PlugIn", "Plugin"),
    "_subsets.projection": ("NoNuisance", "Projection"),
    "_subsets.robins": ("Robins",),
    "_subsets.rule": ("JointRule", "Judgement", "Outcome", "Trail"),
    "_subsets.searched": ("Projection", "Robins", "Search", "TwoSteps"),
    "_subsets.simulated_projection": ("_Interpolated", "_Surface"),
}

# The notes that came from reading another package's fit begin with these words. Rebuilding cannot recover them.
_NOTES_OF_A_FIT = ("Read from a ", "The standard error of ")


def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments and attributes that today's format would hold, from the old model's own attributes."""
    try:
        arguments = _arguments(state)
    except (AttributeError, KeyError) as error:
        raise DataError(
            f"This model was stored by gmmsplit 0.3.0 or earlier, in format 1, but lacks its declaration or its data "
            f"({error}). Declare it again, or open it with the version that stored it."
        ) from None
    return {"arguments": arguments, "attributes": {name: each for name, each in state.items() if name[0] != "_"}}


def _arguments(state: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that declared an old model, from that model's private attributes."""
    if "_estimates" in state:
        restrictions, params, options = state["_declaration"]
        estimates = state["_estimates"]
        return {
            "restrictions": restrictions,
            "estimates": dict(zip(estimates.names, estimates.values, strict=True)),
            "covariance": estimates.root @ estimates.root.T,
            "params": params,
            **options,
        }
    table = state["_rows"]._table
    if "_declaration" in state:
        moments, params, options = state["_declaration"]
        # The table also holds a placeholder for each index of controls=.
        return {"moments": moments, "data": _data(table, options.get("controls") or ()), "params": params, **options}
    arguments = {"formula": _formula(state["_formula"]), "data": _data(table, ()), **state["_options"]}
    if "_ESTIMATORS" in state:  # The model was read from another package's fit.
        arguments["estimator"] = state["_ESTIMATORS"][0].name
        arguments["notes"] = [note for note in state["_notes"] if note.startswith(_NOTES_OF_A_FIT)]
    return arguments


def _formula(formula: Any) -> Any:
    if isinstance(formula, str):
        return formula
    parts = dict(vars(formula))
    if parts.get("aliases"):
        parts["aliases"] = {name: vars(use) for name, use in parts["aliases"].items()}
    return parts


def _data(table: Any, placeholders: Sequence[str]) -> Any:
    """Return the frame or the mapping from which an old table was made."""
    import pandas as pd

    columns = {name: column for name, column in table._columns.items() if name not in placeholders}
    if table.index is None:
        return columns
    frame = pd.DataFrame({name: column.reset_index(drop=True) for name, column in columns.items()})
    frame.attrs[STATA_DATES] = vars(table).get("_stata_units", {})
    return frame.set_axis(table.index)


class _StandIn:
    """A replacement for a retired class, which accepts any arguments and any state, and does nothing.

    A method that a pickle looks up on it does nothing either.
    """

    def __new__(cls, *arguments: object, **options: object) -> "_StandIn":
        return super().__new__(cls)

    def __getattr__(self, name: str) -> object:
        if name.startswith("__") or vars(self):
            raise AttributeError(name)
        return _StandIn


def _add_stand_ins(module: ModuleType) -> None:
    """Make the module return `_StandIn` for each name that it has lost."""
    path = module.__name__.removeprefix("gmmsplit.")
    own_lookup = vars(module).get("__getattr__")

    def look_up(name: str) -> object:
        if name in _RETIRED_NAMES.get(path, ()) or (path in _RETIRED_MODULES and not name.startswith("__")):
            return _StandIn
        if own_lookup is None:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return own_lookup(name)

    vars(module)["__getattr__"] = look_up


class _EmptyLoader(Loader):
    """The loader of a retired module, which holds nothing but stand-ins."""

    def exec_module(self, module: ModuleType) -> None:
        _add_stand_ins(module)


class _SourceLoader(SourceFileLoader):
    """The loader of a module that still exists, which adds stand-ins for the names that it has lost."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_stand_ins(module)


class _Finder(MetaPathFinder):
    """An import hook for the modules in `_RETIRED_MODULES` and `_RETIRED_NAMES`. It changes no other import."""

    def find_spec(self, name: str, folders: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package, _, path = name.partition(".")
        if package != "gmmsplit":
            return None
        if path in _RETIRED_MODULES:
            return ModuleSpec(name, _EmptyLoader(), is_package=True)
        spec = PathFinder.find_spec(name, folders) if path in _RETIRED_NAMES else None
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = _SourceLoader(name, spec.loader.path)
        return spec


def _install() -> None:
    sys.meta_path.insert(0, _Finder())
    for path in _RETIRED_NAMES:
        if f"gmmsplit.{path}" in sys.modules:
            _add_stand_ins(sys.modules[f"gmmsplit.{path}"])


_install()
