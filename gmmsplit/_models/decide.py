"""From a null hypothesis to the result of its test."""

from collections.abc import Callable

import numpy as np

from .._errors import NumericalError, warn
from .._reports import notes
from .._reports.base import ByName, Provenance, assignments, by_name
from .._reports.results import TestResult
from .._subsets.procedure import Procedure
from .caveats import Caveats


def decide(
    procedure: Procedure, null: ByName[float], caveats: Caveats, provenance: Callable[[], Provenance]
) -> TestResult:
    """`caveats` apply to the procedure itself; `provenance` is read once the splits have been built."""
    outcome = procedure.rule().outcome(np.array([list(null.values())]), np.zeros(1, dtype=int))
    statistic, pvalue = float(outcome.statistic[0]), float(outcome.pvalue[0])
    critical = float(np.ravel(outcome.critical_value())[0])
    if np.isnan([statistic, pvalue, critical]).any() or (np.isinf(statistic) and outcome.first_step is None):
        raise NumericalError(
            f"The {procedure.test.label} statistic is undefined at {assignments(null)}. "
            + notes.undefined_causes(procedure.test.source)
        )
    space, others = procedure.test.source.space, procedure.restriction.nuisance
    on_bound = bool(np.any(outcome.diagnostics.on_bound))
    bound_note = notes.NUISANCE_ON_BOUND if space.bounded else notes.NUISANCE_AT_INFINITY
    remarks = caveats.remarks + notes.applicable({remark: np.any(applies) for remark, applies in outcome.flags.items()})
    remarks += notes.applicable(
        {bound_note: on_bound and not caveats.cannot_reject, notes.REPEATED: procedure.splits > 1}
    )
    remarks += notes.applicable({notes.SEARCH_IN_DOUBT: statistic > critical and np.any(outcome.diagnostics.in_doubt)})
    if statistic > critical and np.any(outcome.diagnostics.met_undefined):
        remarks.append(notes.NUISANCE_UNDEFINED)
        warn(notes.NUISANCE_UNDEFINED)
    return TestResult(
        null=null,
        statistic=statistic,
        pvalue=pvalue,
        critical_value=critical,
        reject=statistic > critical,
        df=outcome.df,
        alpha=procedure.alpha,
        method=procedure.test.name,
        variant=procedure.test.variant,
        nuisance=procedure.nuisance_rule.name,
        nuisance_value=by_name((space.names[j] for j in others), outcome.points[0, others]),
        nuisance_on_bound=on_bound,
        first_step_alpha=procedure.nuisance_rule.first_step_alpha,
        first_step_statistic=None if outcome.first_step is None else float(outcome.first_step[0]),
        provenance=provenance(),
        notes=tuple(remarks),
        first_step=procedure.nuisance_rule.first_step,
    )
