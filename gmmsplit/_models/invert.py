"""Confidence sets and regions: the choice of how to invert a test, and the notes that go with the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._errors import DataError, GmmsplitError, NumericalError, warn
from .._inversion.evaluator import RuleEvaluator
from .._inversion.intervals import LineSet, invert_line, values_of
from .._inversion.quadrics import closed_intervals, quadric
from .._inversion.regions import invert_plane
from .._inversion.traced import projections
from .._inversion.tracer import TracedSet
from .._methods.lc import LCTest
from .._notes import aside
from .._numerics.linalg import cholesky
from .._numerics.parallel import Runner
from .._numerics.search import spread_points
from .._reports import notes
from .._reports.base import Deferred, Provenance
from .._reports.outlines import Curve, Ellipse, Plane
from .._reports.sets import ConfidenceRegion, ConfidenceSet
from .._search.pool import pool_of
from .._search.solution import SearchDiagnostics
from .._sources.reparametrization import FAR_NUISANCE, FAR_TESTED, AngleReparametrization
from .._subsets.procedure import Procedure
from .._subsets.rule import Rule
from .._types import Array, Interval
from .caveats import Caveats, offer_of_leave_out
from .curves import mapped_curve, pvalue_curve, window
from .cutoff import Wald, distortion_cutoff
from .edges import LineEdges, region_is_unbounded, unbounded_note
from .guard import Guard

if TYPE_CHECKING:  # This module imports SymPy, which linear IV otherwise never needs.
    from .._inversion.functions import ParameterFunction

# A region with nuisance parameters treats this number of scale units as infinity. It is lower than elsewhere because
# the two tested parameters and the others may all be far out at once, and their losses of digits multiply.
_FAR_WITH_NUISANCE = 1e3
# This number stands for an infinite end of a set. Its square is still finite.
_FAR_OUT = 1e100
# A function of a parameter is assumed to have no pole at values larger than this in size.
_BEYOND_POLES = 1e15
# This is the usual error in an end of a set, as a share of its interval's width. It limits the digits that are printed.
_RESOLUTION = 1e-7
# The error is this larger share if the statistic moves in steps, if the scores are not smooth, or if the search
# uses simulated critical values.
_COARSE_RESOLUTION = 1e-3

Found = TypeVar("Found", ConfidenceSet, ConfidenceRegion)


class Inversion:
    """The inversion of one procedure's test into a confidence set or region.

    `caveats` are those of the procedure itself. `provenance` is a function because it can be read only after the splits
    have been built. The `guard` checks the moment function at the points that decide the set. `wald` takes an
    estimator's name, and returns its estimate and covariance.
    """

    def __init__(
        self,
        procedure: Procedure,
        runner: Runner,
        caveats: Caveats,
        provenance: Callable[[], Provenance],
        guard: Guard,
        wald: Callable[..., Wald],
    ) -> None:
        self._guard = guard
        self._wald = wald
        self._procedure = procedure
        self._runner = runner
        self._caveats = caveats
        self._provenance = provenance
        self._source = procedure.test.source
        self._space = procedure.test.source.space
        self._keeps_undefined = (
            procedure.test.capabilities.uses_covariance and self._source.covariance().can_be_indefinite
        )
        """Whether values at which the statistic is undefined stay in the set.

        Such a value is usually outside the model's domain, and is left out. But a covariance that can be indefinite may
        be so at the true value, which must not be excluded for that reason.
        """

    def _undefined_everywhere(self, name: object) -> NumericalError:
        causes = notes.undefined_causes(self._source)
        return NumericalError(f"The statistic is undefined at every value of {name}. {causes}")

    def _seeds(self, rule: Rule) -> Array:
        seeds = rule.seeds()
        return np.empty((0, len(self._space))) if seeds is None else seeds

    def of_scalar(self, name: str, function: "ParameterFunction | None") -> ConfidenceSet:
        """Return the set for the one tested parameter, or for a function of the tested parameters."""
        result, found = self._scalar_set(name, function)
        low, high = np.clip(np.reshape(found.intervals, (-1, 2)), -_FAR_OUT, _FAR_OUT).T
        nulls = np.linspace(low, high, 5).reshape(-1, 1)
        return self._with_cutoff(result, function, nulls if found.hints is None else found.hints(nulls))

    def _with_cutoff(self, result: Found, function: "ParameterFunction | None", accepted: Array) -> Found:
        """Return an LC set with its distortion cutoff, and any other set as it is.

        `accepted` are points that lie in the set. If they give all the parameters, the search for the cutoff starts
        from them.
        """
        procedure = self._procedure
        size = len(self._space)
        if not isinstance(test := procedure.test, LCTest):
            return result
        tested = procedure.restriction.tested
        try:
            wald = self._wald("two-step", one_step=not test.has_efficient_weights)
            if function is not None and len(tested) > 1:
                test = test.aimed(function.restrictions(1.0)[0], procedure.alpha)
            cutoff, note = distortion_cutoff(
                test,
                procedure.alpha,
                wald,
                lambda points: points[:, tested] if function is None else function(points)[:, None],
                np.eye(size)[tested] if function is None else function.gradient(wald.params[None]),
                accepted.reshape(-1, size) if accepted.shape[-1] == size else np.empty((0, size)),
            )
        except (DataError, NumericalError) as error:
            return replace(result, notes=(*result.notes, f"There is no distortion cutoff. {error}"))
        return replace(result, distortion_cutoff=cutoff, notes=(note, *result.notes))

    def _scalar_set(self, name: str, function: "ParameterFunction | None") -> tuple[ConfidenceSet, LineSet]:
        """Return the result, and the set that was found before any outer function was applied to it.

        A function is split into an inner part, whose set is found by inverting the test, and an outer function of one
        variable, which maps that set to the result.
        """
        inner, outer = (None, None) if function is None else function.decompose()
        is_plain = outer is None or outer.is_identity
        if inner is not None and len(inner.involved) > 1:
            evaluator, ends = self._scan_function(name if is_plain else f"the argument of {name}", inner)
            touches = ends.found.nuisance_on_bound and self._space.bounded
        else:
            evaluator, ends = self._scan_parameter()
            touches = any(end in ends.edges for interval in ends.found.intervals for end in interval)
        found = ends.found
        edges = ends.edges
        remarks: list[str] = []
        self._confirm_line(found)
        if found.undefined == [edges or (-np.inf, np.inf)]:
            raise self._undefined_everywhere(name)
        curve = self._guard.later(pvalue_curve(evaluator.rule, evaluator.reparam, found))
        if outer is None or is_plain:
            shown = found
            drawn = Curve(curve)
        else:
            intervals, has_gaps = outer.image(found.intervals)
            shown = replace(found, intervals=intervals, undefined=outer.image(found.undefined)[0])
            edges = tuple(outer(np.array(edges)).tolist()) if touches else ()
            drawn = Curve(lambda: mapped_curve(outer, curve(), intervals))
            remarks = notes.applicable({notes.FUNCTION_UNDEFINED: has_gaps})
        is_joint = self._procedure.nuisance.name is None and not isinstance(self._procedure.test, LCTest)
        remarks += notes.applicable({notes.PROJECTED: is_joint and len(self._procedure.restriction.tested) > 1})
        reach: list[str] = []
        if np.isinf(shown.intervals).any():
            far = np.extract(np.isinf(found.intervals), found.intervals)
            # A function such as 1 / b stays finite as its argument goes to infinity, and so can be unbounded only at a
            # pole.
            runs_off = any(outer is None or np.isinf(outer.image([_ray(end)])[0]).any() for end in far)
            reach = ends.at_infinity(self._caveats.lacks_power) if runs_off else [notes.POLE]
        places, cut = ends.at_bounds()
        reach += self._edge_note(touches) + ([] if self._caveats.cannot_reject else places)
        result = self._line_result(name, shown, evaluator, touches, edges, drawn, reach + remarks)
        return replace(
            result, _cut_ends=tuple(cut if outer is None or not cut else outer(np.array(cut)).tolist())
        ), found

    def _edge_note(self, touches: bool) -> list[str]:
        note = notes.TOUCHES_BOUNDS_PLAIN if self._caveats.lacks_power else notes.TOUCHES_BOUNDS
        return notes.applicable({note: touches})

    def _scan_parameter(self) -> tuple[RuleEvaluator, LineEdges]:
        """Invert the test for one parameter, in closed form if there is one."""
        procedure = self._procedure
        space = self._space
        (tested,) = procedure.restriction.tested
        rule = procedure.rule()
        axis = pool_of(self._source).axis([tested], FAR_TESTED)
        evaluator = RuleEvaluator(rule, axis, self._runner)
        if (closed := closed_intervals(procedure)) is not None:
            found = LineSet(closed, [])
        else:
            found = invert_line(evaluator, lambda: self._seeds(rule)[:, [tested]], space.bounded)
        edges = (float(space.low[tested]), float(space.high[tested])) if space.bounded else ()
        found = found.with_undefined() if self._keeps_undefined else found
        others = procedure.restriction.nuisance
        return evaluator, LineEdges(space.names[tested], procedure, rule, Procedure.rule, others, axis, found, edges)

    def _confirm_line(self, found: LineSet) -> None:
        """Check the moment function at the set's finite ends, and midway between them if every end is finite."""
        ends = np.unique([*found.intervals, *found.undefined])
        nulls = np.r_[ends, ends[:-1] / 2 + ends[1:] / 2] if np.isfinite(ends).all() else ends[np.isfinite(ends)]
        tested = self._procedure.restriction.tested
        names = self._space.names
        if len(tested) == 1:
            self._guard.confirm([names[tested[0]]], nulls[:, None])
        if found.hints is not None and len(nulls):
            self._guard.confirm(names, found.hints(nulls[:, None]).reshape(-1, len(names)))

    def _scan_function(self, name: str, function: "ParameterFunction") -> tuple[RuleEvaluator, LineEdges]:
        """Invert the test for a function of several parameters, whose set holds its values at the accepted points."""
        size = len(self._space)
        spread = spread_points(64, size)
        if self._space.bounded:
            pilot = pool_of(self._source).pilot
            centre = pilot.centre
            reach = pilot.scale
            typical = function(np.clip(centre + (2 * spread - 1) * reach, self._space.low, self._space.high))
        else:
            typical = function(pool_of(self._source).axis(list(range(size)), 1.0).place(spread))
        if not np.isfinite(typical).any():
            raise NumericalError(f"{name} is undefined at every parameter value tried.")
        low, middle, high = np.quantile(typical[np.isfinite(typical)], [0.1, 0.5, 0.9])
        scale = float(high - low or 1.0)
        rule_of = partial(Procedure.rule_for_function, restrictions=function.restrictions(scale))
        rule = rule_of(self._procedure)
        evaluator = RuleEvaluator(
            rule,
            AngleReparametrization(np.array([[middle]]), np.array([[[scale]]]), FAR_NUISANCE, np.inf),
            self._runner,
        )
        found = invert_line(evaluator, lambda: function(self._seeds(rule))[:, None], False)
        # A value that the function cannot take has no solution, which is not a failure of the statistic.
        if found.intervals:
            found = replace(found, undefined=[])
        everyone = list(range(size))
        edges = LineEdges(name, self._procedure, rule, rule_of, everyone, evaluator.reparam, found, (), function)
        return evaluator, edges.within_bounds(scale)

    def _line_result(
        self,
        name: str,
        found: LineSet,
        evaluator: RuleEvaluator,
        touches: bool,
        edges: tuple[float, ...],
        curve: Curve,
        remarks: list[str],
    ) -> ConfidenceSet:
        # Two rays are one piece that passes through infinity.
        pieces = len(found.intervals) - (len(found.intervals) > 1 and int(np.isinf(found.intervals).sum()) == 2)
        is_parted = found.has_undefined_gap and not self._keeps_undefined
        stray = None if self._procedure.first_step else self._procedure.test.capabilities.stray_pieces
        remarks = remarks + notes.applicable(
            {
                notes.PIECES_AND_UNDEFINED if is_parted else notes.SEVERAL_PIECES: len(found.intervals) > 1,
                aside(str(stray)): stray and pieces > 1 and not found.undefined,
            }
        )
        common = self._common(evaluator, not found.intervals, touches, bool(found.undefined), found.unresolved, remarks)
        rule = evaluator.rule
        is_simulated = rule.searches and self._procedure.test.simulated_limits(self._procedure.alpha)
        return ConfidenceSet(
            **common,
            name=name,
            intervals=tuple(found.intervals),
            undefined=tuple(found.undefined),
            nuisance_on_bound=found.nuisance_on_bound and self._space.bounded,
            _edges=edges,
            _curve=curve,
            _lacks_power=self._caveats.lacks_power,
            _is_automatic=self._procedure.origin is not None,
            _resolution=_COARSE_RESOLUTION if rule.is_stepped or rule.roughness or is_simulated else _RESOLUTION,
        )

    def of_pair(self) -> ConfidenceRegion:
        """Return the confidence region for two parameters, which is found by scanning parallel lines across it."""
        procedure = self._procedure
        bounded = self._space.bounded
        asked = procedure.restriction.tested
        # The lines run along the parameter that is cheaper to vary, because changing it needs no new pass over the
        # rows.
        costly = self._source.cost.parameters
        swapped = bounded and asked[1] in costly and asked[0] not in costly
        tested = asked[::-1] if swapped else asked
        rule = replace(procedure, restriction=replace(procedure.restriction, tested=tested)).rule()
        reparam = pool_of(self._source).axis(
            tested, _FAR_WITH_NUISANCE if procedure.restriction.nuisance else FAR_NUISANCE
        )
        evaluator = RuleEvaluator(rule, reparam, self._runner)
        # A coarse scan of lines can miss a thin arm of the region. Tracing each parameter's own set follows such arms,
        # so the points that it accepts are used as starting values.
        exact = quadric(procedure)
        projected = [] if exact else projections(rule)
        accepted = np.vstack([np.empty((0, len(self._space))), *(each.points for each in projected)])
        if rule.searches:
            evaluator.remember(accepted[:, tested], accepted)
            evaluator.note(SearchDiagnostics.of_any([each.diagnostics for each in projected]))
        found = invert_plane(
            evaluator, np.vstack([self._seeds(rule), accepted])[:, tested], bounded, self._keeps_undefined
        )
        names = (self._space.names[asked[0]], self._space.names[asked[1]])
        outline = np.vstack([np.empty((0, 2)), *found.accepted.boundary(), *found.undefined.boundary()])
        self._guard.confirm([self._space.names[j] for j in tested], outline)
        if found.all_undefined:
            raise self._undefined_everywhere(names)

        extent = found.accepted.extent(infinite_edges=not bounded)
        # The lines end a little short of the region's tips, so the extent is widened to each parameter's own set.
        if extent and projected:
            first, second = (self._hull(*each) for each in zip(tested, extent, projected, strict=True))
            extent = first, second
        extent = extent[::-1] if swapped and extent else extent
        unbounded = found.reaches_edge and not bounded
        area = exact.area() if exact else np.inf if unbounded else found.accepted.area()
        axes = (1, 0) if swapped else (0, 1)
        shown = [window([extent[j]] if extent else [], reparam, axis) for j, axis in enumerate(axes)]
        centre = reparam.centre[0] if isinstance(reparam, AngleReparametrization) else None
        remarks = [unbounded_note(procedure, self._caveats.lacks_power, region_is_unbounded)] if unbounded else []
        remarks += self._edge_note(found.reaches_edge and bounded)
        remarks += notes.applicable({notes.INTERPOLATED: rule.simulated})
        undefined_area = found.undefined.area()
        region = ConfidenceRegion(
            **self._common(
                evaluator,
                extent is None,
                found.reaches_edge and bounded,
                undefined_area > 0,
                found.unresolved,
                remarks,
            ),
            names=names,
            area=area,
            undefined_area=undefined_area,
            extent=extent,
            _plane=Plane(found.accepted, found.undefined, swapped, (shown[0], shown[1]), centre, exact),
            _wald=Deferred(partial(self._ellipse, asked)),
        )
        return self._with_cutoff(region, None, outline[:: 1 + len(outline) // 24, np.argsort(tested)])

    def _hull(self, parameter: int, scanned: Interval, traced: TracedSet) -> Interval:
        """Return the least interval that holds both what the lines of a region found, and its projection."""
        axis = pool_of(self._source).axis([parameter], FAR_TESTED)
        ends = np.r_[scanned, np.ravel(values_of(traced, axis, self._space.bounded))]
        return float(ends.min()), float(ends.max())

    def _ellipse(self, pair: list[int]) -> Ellipse | None:
        """Return the Wald ellipse of the model's default estimate, or None if there is no estimate."""
        try:
            wald = self._wald(None)
        except GmmsplitError:
            return None
        spread = wald.radius(2, self._procedure.alpha) * wald.covariance[np.ix_(pair, pair)]
        return Ellipse(wald.params[pair], cholesky(spread[None])[0])

    def _common(
        self,
        evaluator: RuleEvaluator,
        empty: bool,
        touches: bool,
        undefined: bool,
        unresolved: bool,
        remarks: list[str],
    ) -> dict[str, Any]:
        """Return the fields that sets and regions share, including the notes, and issue the warnings among those."""
        procedure = self._procedure
        hint = self._source.covariance().singular_hint()
        doubts = notes.applicable(
            {
                notes.INDEFINITE if self._keeps_undefined else notes.PARTLY_UNDEFINED + hint: undefined,
                notes.FALLBACK: self._source.used_fallback,
                notes.NUISANCE_UNDEFINED + hint: evaluator.diagnostics.met_undefined,
                notes.UNRESOLVED: unresolved,
                notes.low_level(procedure.alpha): procedure.alpha > 0.5,
            }
        )
        for doubt in doubts:
            warn(doubt)
        offer = offer_of_leave_out(self._source) if empty and procedure.tests_the_model else ""
        shape = notes.applicable(
            {
                notes.empty(procedure.tests_the_model, self._space.bounded, offer): empty
                and not undefined
                and not evaluator.diagnostics.in_doubt
                and not evaluator.diagnostics.met_undefined,
                notes.EMPTY_BUT_UNDEFINED: empty and (undefined or evaluator.diagnostics.met_undefined),
                notes.ROUGH: evaluator.rule.roughness and not empty,
                notes.RAGGED: evaluator.rule.is_stepped and not empty,
                notes.SEARCH_IN_DOUBT: evaluator.diagnostics.in_doubt,
            }
        )
        return {
            "method": procedure.test.name,
            "variant": procedure.test.variant,
            "nuisance": procedure.nuisance.name,
            "first_step": None if procedure.first_step is None else procedure.first_step.name,
            "alpha": procedure.alpha,
            "touches_bounds": touches,
            "provenance": self._provenance(),
            "notes": (*shape, *remarks, *doubts, *self._caveats.remarks),
        }


def _ray(end: float) -> Interval:
    """Return the stretch beside an infinite end that lies beyond any pole."""
    return (_BEYOND_POLES, end) if end > 0 else (end, -_BEYOND_POLES)
