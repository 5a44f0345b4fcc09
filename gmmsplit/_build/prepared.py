"""What every builder returns: a model's rows, its sources and its notes, ready for questions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .._estimation.gmm import Estimate
from .._estimation.registry import GMM_ESTIMATORS, EstimatorChoice
from .._moments.residuals import Residuals
from .._notes import detail
from .._reports.base import Provenance
from .._reports.specification import Specification
from .._sources.moment_source import MomentSource
from .._sources.source import Source
from .._types import Array
from .doubts import Doubts
from .panel_results import PanelResults
from .rows import Rows, Splitting

if TYPE_CHECKING:  # These import SymPy, which linear IV never needs.
    from .._moments.restrictions import RowByRow
    from .._moments.shortcuts import CheckedCallable

ControlRows = list[tuple[str, float, float]]
"""Each row has a control's name, its estimate and its variance."""

_NO_SMALL_SAMPLE = "small_sample=True does not apply: the covariance is taken as known."


@dataclass(frozen=True)
class Sources:
    """The same moments at three stages of removing the strong parameters."""

    full: MomentSource
    """It has every parameter that the user named."""
    partialled: MomentSource
    """Controls and indices are gone from it, but any other strong parameters remain."""
    tested: Source
    """No strong parameter remains, so this is the one that tests use."""
    concentrate: Callable[[MomentSource], Source] = lambda source: source
    """It takes a source such as `partialled` to one such as `tested`."""
    split_notes: int = 0
    """So many of the samples' notes were there when the model was built."""


@dataclass(frozen=True)
class Estimation:
    """How a model is estimated."""

    source: Callable[[], MomentSource]
    """It returns the source to estimate, in which the controls' coefficients may follow the user's parameters."""
    choices: tuple[EstimatorChoice, ...] = GMM_ESTIMATORS
    """The first is the default."""
    controls_of: Callable[[Estimate], ControlRows] = lambda estimate: []
    control_names: tuple[str, ...] = ()
    """A function of the parameters may also involve the coefficients of these controls."""
    notes: Callable[[EstimatorChoice], list[str]] = lambda choice: []
    """It returns the notes that an estimator needs in this kind of model."""
    has_panel_lags: bool = False
    panel: Callable[[], PanelResults] | None = None
    """A dynamic panel has estimators and diagnostics of its own."""


@dataclass(frozen=True)
class CalledFunction:
    """The user's moment function, if the model has one, with what `Guard` needs to check it and to start again."""

    checked: "CheckedCallable"
    residuals: Residuals
    """The model was built on this form of the function."""
    check_again: Callable[[], "CheckedCallable"]
    rebuild: Callable[["CheckedCallable"], "Prepared"]
    by_row: "RowByRow | None" = None
    """A function of estimates has this further shortcut."""


@dataclass(frozen=True, eq=False)
class Prepared:
    title: str
    declared: tuple[str, ...]
    """These are the user's own parameters, including the strong ones."""
    rows: Rows
    split: Splitting
    sources: Sources
    estimation: Estimation
    notes: tuple[str, ...]
    """They say what was done to the model."""
    doubts: Doubts
    specification: Specification
    with_free: Callable[["Prepared", tuple[str, ...]], "Prepared"]
    """It returns this model with some strong parameters or controls among those that can be tested."""
    stacked: Callable[[Mapping[str, Array]], MomentSource | None] = lambda columns: None
    """From columns of replications x rows, it returns `sources.partialled` for all of them, if that is possible."""
    layout: tuple[Any, ...] = ()
    """These options name the columns that place or weight the rows, beside any clusters."""
    function: CalledFunction | None = None
    estimates: int = 0
    """A minimum-distance model has this many estimates, for which its rows merely stand."""

    @cached_property
    def small_sample_source(self) -> Source:
        return self.sources.tested.for_small_sample()

    def provenance(self, with_split: bool, small_sample: bool = False) -> Provenance:
        moments = self.sources.tested.moments
        if self.estimates:
            notes = (*self.notes, _NO_SMALL_SAMPLE) if small_sample else self.notes
            return Provenance(f"as given, for {self.estimates} estimates", None, 0, 0, 0, moments, notes)
        samples = self.sources.partialled.samples
        source = self.small_sample_source if small_sample else self.sources.tested
        automatic = "" if samples.cov is self.rows.declared_cov else " (automatic)"
        name = samples.cov._for_small_sample() if small_sample else samples.cov
        covariance = f"{name}{automatic}{samples.cov._describe(self.rows.index)}"
        covariance += source.covariance().calibration.describe()
        remarks = [*self.notes, *source.store.get(Provenance, lambda: self._corrections(source))]
        if with_split:
            remarks += [self.split.caution] if self.split.caution else []
            remarks += samples.notes
        return self.rows.provenance(covariance, self.split.description if with_split else None, moments, remarks)

    def _corrections(self, source: Source) -> list[str]:
        notes = source.correction_notes()
        if self.estimation.panel is not None:
            notes = [f"{note[:-1]}, in the robust tests alone." for note in notes]
        return [detail(note) for note in notes]
