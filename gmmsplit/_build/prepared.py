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

if TYPE_CHECKING:  # These modules import SymPy, which linear IV never needs.
    from .._moments.restrictions import RowByRow
    from .._moments.shortcuts import CheckedCallable

ControlRows = list[tuple[str, float, float]]
"""Each row has a control's name, its estimate and its variance."""

_NO_SMALL_SAMPLE = "small_sample=True does not apply: the covariance is taken as known."


@dataclass(frozen=True)
class Sources:
    """The same moments at three stages of removing the strong parameters."""

    full: MomentSource
    """This source has every parameter that the user named."""
    partialled: MomentSource
    """This source has the controls and indices removed, but any other strong parameters remain."""
    tested: Source
    """This source has no strong parameters left, and is the one that tests use."""
    concentrate: Callable[[MomentSource], Source] = lambda source: source
    """A function that removes the remaining strong parameters, and so turns `partialled` into `tested`."""
    split_notes: int = 0
    """The number of notes that the samples already had when the model was built."""


@dataclass(frozen=True)
class Estimation:
    """How a model is estimated."""

    source: Callable[[], MomentSource]
    """A function that returns the source to estimate, whose last parameters may be the controls' coefficients."""
    choices: tuple[EstimatorChoice, ...] = GMM_ESTIMATORS
    """The estimators that the model offers. The first is the default."""
    controls_of: Callable[[Estimate], ControlRows] = lambda estimate: []
    control_names: tuple[str, ...] = ()
    """A function of the parameters may also involve the coefficients of these controls."""
    notes: Callable[[EstimatorChoice], list[str]] = lambda choice: []
    """A function that returns the notes that an estimator needs in this kind of model."""
    has_panel_lags: bool = False
    panel: Callable[[], PanelResults] | None = None
    """For a dynamic panel, a function that returns its own estimators and diagnostics."""


@dataclass(frozen=True)
class CalledFunction:
    """The user's moment function, with what `Guard` needs to check its shortcuts and to build the model again."""

    checked: "CheckedCallable"
    residuals: Residuals
    """The model was built on this form of the function."""
    check_again: Callable[[], "CheckedCallable"]
    rebuild: Callable[["CheckedCallable"], "Prepared"]
    by_row: "RowByRow | None" = None
    """The further shortcut of a minimum-distance model's function, which must be checked too."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """A model that has been built from its declaration and its data, and can now be tested and estimated."""

    title: str
    declared: tuple[str, ...]
    """These are the user's own parameters, including the strong ones."""
    rows: Rows
    split: Splitting
    sources: Sources
    estimation: Estimation
    notes: tuple[str, ...]
    """The notes that say what was done to the model while it was built."""
    doubts: Doubts
    specification: Specification
    with_free: Callable[["Prepared", tuple[str, ...]], "Prepared"]
    """A function that returns this model with the named strong parameters or controls made testable."""
    stacked: Callable[[Mapping[str, Array]], MomentSource | None] = lambda columns: None
    """A function that returns `sources.partialled` for many replications at once, or None if that is impossible.

    Its argument maps the columns' names to arrays of replications x rows.
    """
    layout: tuple[Any, ...] = ()
    """The options, other than clusters, that name the columns which group, date or weight the rows."""
    function: CalledFunction | None = None
    estimates: int = 0
    """The number of estimates that a minimum-distance model's artificial rows stand for. Other models have zero."""

    @cached_property
    def small_sample_source(self) -> Source:
        return self.sources.tested.for_small_sample()

    def provenance(self, with_split: bool, small_sample: bool = False, is_corrected: bool = True) -> Provenance:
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
        remarks = list(self.notes)
        if is_corrected:
            remarks += source.store.get(Provenance, lambda: self._corrections(source))
        if with_split:
            remarks += [self.split.caution] if self.split.caution else []
            remarks += samples.notes
        return self.rows.provenance(covariance, self.split.description if with_split else None, moments, remarks)

    def _corrections(self, source: Source) -> list[str]:
        """Return the notes on the corrections that were made to the source's covariance."""
        notes = source.correction_notes()
        if self.estimation.panel is not None:
            notes = [f"{note[:-1]}, in the robust tests alone." for note in notes]
        return [detail(note) for note in notes]
