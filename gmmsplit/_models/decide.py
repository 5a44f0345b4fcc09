"""From a null hypothesis to the result of its test."""

from collections.abc import Callable

import numpy as np

from .._errors import NumericalError, warn
from .._inversion.traced import feasible_points_near
from .._reports import notes
from .._reports.base import ByName, Provenance, assignments, by_name
from .._reports.results import TestResult
from .._search.effort import STANDARD
from .._subsets.limit import nulls_beside
from .._subsets.procedure import Procedure
from .._subsets.rule import Rule, Statistics
from .._types import Array
from .caveats import Caveats
from .edges import values_with_bounds


def _statistics(rule: Rule, null: Array) -> Statistics:
    """Return the statistics for one null.

    Before a search over nuisance parameters may reject, it also tries the nearest accepted points of the same test's
    confidence set. The test therefore accepts every value that the set contains.
    """
    # Choosing a search's effort can cost calls of the moment function, which a rule without a search does not need.
    effort = rule.effort if rule.searches else STANDARD
    found = rule.statistics(null, effort.test)
    if not rule.searches or np.all(found.statistic <= found.critical_value()):
        return found
    hints = feasible_points_near(rule, null)
    if hints is None or not rule.profile(null, effort.scan, hints).excess[0] <= rule.noise:
        return found
    return rule.statistics(null, effort.test, hints)


def decide(
    procedure: Procedure, null: ByName[float], caveats: Caveats, provenance: Callable[[], Provenance]
) -> TestResult:
    """Run the test of one null, and return its result with every note that applies.

    `caveats` are those of the procedure itself. `provenance` is a function because it can be read only after the splits
    have been built.
    """
    rule = procedure.rule()
    values = np.array(list(null.values()))
    found = _statistics(rule, values[None])
    # Where the statistic is undefined at the null itself, its limits from either side stand in for it.
    limits = []
    if np.isnan(found.pvalue[0]):
        limits = [_statistics(rule, beside[None]) for beside in nulls_beside(procedure, values)]
        limits = [each for each in limits if not np.isnan(each.pvalue[0])]
        found = max(limits, key=lambda each: float(each.pvalue[0]), default=found)
    statistic = float(found.statistic[0])
    pvalue = float(found.pvalue[0])
    critical = float(np.ravel(found.critical_value())[0])
    if np.isnan([statistic, pvalue, critical]).any() or (np.isinf(statistic) and found.first_step is None):
        raise NumericalError(
            f"The {procedure.test.label} statistic is undefined at {assignments(null)}. "
            + notes.undefined_causes(procedure.test.source)
        )
    space = procedure.test.source.space
    others = procedure.restriction.nuisance
    on_bound = bool(np.any(found.diagnostics.on_bound))
    remarks = caveats.remarks + notes.applicable({remark: np.any(applies) for remark, applies in found.flags.items()})
    remarks += notes.applicable({notes.LIMIT_AT_NULL: limits})
    if on_bound and not caveats.cannot_reject:
        remarks.append(
            notes.nuisance_on_bound(values_with_bounds(space, found.points[0], others))
            if space.bounded
            else notes.NUISANCE_AT_INFINITY
        )
    remarks += notes.applicable({notes.REPEATED: procedure.splits > 1})
    remarks += notes.applicable({notes.SEARCH_IN_DOUBT: statistic > critical and np.any(found.diagnostics.in_doubt)})
    if statistic > critical and np.any(found.diagnostics.met_undefined):
        remarks.append(notes.NUISANCE_UNDEFINED)
        warn(notes.NUISANCE_UNDEFINED)
    remarks += notes.applicable({notes.FALLBACK: procedure.test.source.used_fallback})
    first_step = procedure.first_step
    return TestResult(
        null=null,
        statistic=statistic,
        pvalue=pvalue,
        critical_value=critical,
        reject=statistic > critical,
        df=found.df,
        alpha=procedure.alpha,
        method=procedure.test.name,
        variant=procedure.test.variant,
        nuisance=procedure.nuisance.name,
        nuisance_value=by_name((space.names[j] for j in others), found.points[0, others]),
        nuisance_on_bound=on_bound,
        first_step_alpha=None if first_step is None else first_step.alpha,
        first_step_statistic=None if found.first_step is None else float(found.first_step[0]),
        provenance=provenance(),
        notes=tuple(remarks),
        first_step=None if first_step is None else first_step.name,
    )
