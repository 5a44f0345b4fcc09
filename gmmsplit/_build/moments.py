"""What the builders of `GMM` and `MinimumDistance` share: the way from declared moments and a design to a source."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import _limits
from .._declaration.leaves import Leaf
from .._declaration.space import Space
from .._design.design import Design, SampleDesign
from .._errors import SpecificationError, listing
from .._moments.calls import Columns
from .._moments.residuals import LinearResiduals, Residuals, Restricted
from .._moments.structure import Probe
from .._notes import detail
from .._sources.moment_source import MomentSource
from .._sources.source import Source, no_jacobian
from .._strong.concentrated import ConcentratedSource
from .._types import Array, MomentFunction
from .finish import report
from .inputs import as_list
from .redundancy import Pruned
from .rows import Rows, Splitting

if TYPE_CHECKING:  # This module imports SymPy, which is not loaded until a model is declared.
    from .._moments.shortcuts import CheckedCallable


@dataclass(frozen=True)
class DeclaredMoments:
    """The user's parameters, and the moments as a `function` or else as `texts`."""

    space: Space
    strong: list[int]
    """These are the positions of the strong parameters."""
    function: MomentFunction | None
    texts: list[Any]

    @classmethod
    def read(cls, moments: Any, what: str, params: Any, strong: Any, start: Any) -> "DeclaredMoments":
        """Read the user's arguments. `what` is the name of the argument that held the moments, for use in errors."""
        space = Space.declared(params).starting_from(start)
        positions = sorted({space.position(name) for name in as_list(strong, "strong", may_be_empty=True)})
        if len(positions) == len(space):
            raise SpecificationError(
                "Every parameter is declared strong, which leaves none to test. Use fit() without strong=."
            )
        if callable(moments) and not hasattr(moments, "free_symbols"):
            return cls(space, positions, moments, [])
        return cls(space, positions, None, as_list(moments, what))

    def labels(self, count: int) -> list[str]:
        """Return the name that messages give to each of the `count` residuals."""
        return [repr(str(text)) for text in self.texts] or [f"column {j} of the function" for j in range(count)]

    def strong_but(self, names: Sequence[str]) -> list[int]:
        """Return the positions of the strong parameters that are not among `names`."""
        return [j for j in self.strong if self.space.names[j] not in names]

    def strong_notes(self, indices: Sequence[str] = ()) -> list[str]:
        strong = [*(self.space.names[j] for j in self.strong), *indices]
        return [detail(f"Declared well identified, and concentrated out: {listing(strong)}.")] if strong else []

    def concentrate(self, source: MomentSource) -> Source:
        """Return the source without the strong parameters that it still has."""
        tested = {self.space.names[j] for j in self.space.others(self.strong)}
        strong = [j for j, name in enumerate(source.space.names) if name not in tested]
        if jumping := [source.space.names[j] for j in strong if source.space.names[j] in source.jumps]:
            raise SpecificationError(
                f"strong= needs a Jacobian. {no_jacobian(tuple(jumping))} Only the coefficients of an index can do "
                "without one: put their regressors in controls=, or among the instruments. Or leave the parameters "
                "free, and use nuisance='plugin' if they are well identified."
            )
        return ConcentratedSource(source, strong) if strong else source


@dataclass(frozen=True)
class RowResiduals:
    """The residuals on the rows in use.

    For a moment function, `checked` records which shortcuts it has been found to allow, and `check_again` repeats those
    checks from the start. Both are None for expressions.
    """

    residuals: Residuals
    checked: "CheckedCallable | None" = None
    check_again: Callable[[], "CheckedCallable"] | None = None

    @classmethod
    def of(
        cls,
        function: MomentFunction | None,
        expressions: list[Any],
        space: Space,
        given: Columns,
        columns: dict[Leaf, Array],
    ) -> "RowResiduals":
        """Build the residuals. A function reads the data from `given`, and expressions read it from `columns`."""
        from .._moments.shortcuts import CheckedCallable
        from .._moments.symbolic import SymbolicResiduals

        if function is None:
            return cls(SymbolicResiduals(expressions, space.names, columns, len(given.rows)))
        check = partial(CheckedCallable, function, given, space)
        checked = check()
        return cls(checked.residuals, checked, check)

    def with_checked(self, checked: "CheckedCallable") -> "RowResiduals":
        return RowResiduals(checked.residuals, checked, self.check_again)

    @property
    def expressions(self) -> tuple[Any, ...] | None:
        """The residuals in SymPy, as written or as traced from a function. An untraced function gives None."""
        return getattr(self.residuals, "expressions", None)

    @property
    def jumps_of_function(self) -> tuple[str, ...]:
        """The names of the parameters in which the moment function was found to be discontinuous."""
        return () if self.checked is None else self.checked.jumps

    def warn_of_failures(self) -> None:
        if self.checked is not None:
            self.checked.direct.calls.warn_of_failures()


@dataclass(frozen=True)
class Setting:
    """The rows and the instruments on which the moments are taken."""

    rows: Rows
    split: Splitting
    design: Design
    """The design's columns are the terms of any indices, and then the instruments."""
    bases: SampleDesign
    columns: dict[Leaf, Array]
    """These are the data that the moments read, each as 1 x n."""


def prune(
    declared: DeclaredMoments,
    setting: Setting,
    residuals: Residuals,
    uses: Array,
    terms: int,
    is_linear: bool,
    jumps: tuple[str, ...],
    notes: list[str],
) -> tuple[Probe, Pruned]:
    """Check the residuals, drop what is redundant, and say so in `notes`. `Pruned` explains `uses` and `terms`."""
    space = declared.space
    _limits.check_limit("moments", uses.size, _limits.MOMENTS, "Use fewer.")
    if not space.bounded and not is_linear:
        raise SpecificationError(
            "The moments are not linear in the parameters, so the search needs bounds: give params as "
            f"{{{space.names[0]!r}: (low, high), ...}}."
        )
    probe = Probe(residuals, space, setting.rows.used)
    probe.check_parameters_matter(jumps)
    if not setting.bases.instruments.size:
        raise SpecificationError("Every instrument is zero on the rows in use, which leaves no moments.")
    labels = declared.labels(residuals.count)
    usable_probe = None if jumps else probe
    pruned = Pruned(
        residuals, setting.design, setting.bases, uses, terms, labels, setting.rows.cov, usable_probe, len(space)
    )
    for note in pruned.notes:
        report(notes, note)
    return probe, pruned


def moment_source(
    declared: DeclaredMoments,
    setting: Setting,
    residuals: Residuals,
    design: Design,
    kept: list[int],
    partialled: Sequence[int] = (),
    jumps: tuple[str, ...] = (),
) -> MomentSource:
    """Return the source for the residuals that are `kept`.

    `partialled` are the positions of the parameters whose regressors are among the design's controls.
    """
    free = declared.space.others(partialled)
    if partialled or len(kept) < residuals.count:
        residuals = Restricted(residuals, len(declared.space), free, kept)
    if residuals.linear:
        residuals = LinearResiduals.of(residuals, len(free))
    samples = setting.split.samples(design, setting.rows, residuals.count, len(free))
    strong = [place for place, j in enumerate(free) if j in declared.strong]
    return MomentSource(residuals, declared.space.select(free), samples, jumps, strong)
