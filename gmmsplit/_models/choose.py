"""The choice of a procedure, which is a test and its treatment of nuisance parameters, from a call's options."""

from dataclasses import replace
from typing import Any

from .._build.options import UNSTATED
from .._build.prepared import Prepared
from .._methods.registry import find_test, is_auto
from .._numerics.parallel import Runner
from .._sources.source import Source
from .._subsets.procedure import Procedure
from .._subsets.recommended import recommend


def choose_procedure(
    model: Prepared, tested: list[int], is_function: bool = False, progress: bool = False, **options: Any
) -> Procedure:
    """Return the procedure for the `options` of `Model.test`.

    With `is_function`, the null hypotheses concern a function of the `tested` parameters.
    """
    of_several = is_function and len(tested) > 1
    # A test that leaves out clusters does most of its work when it is built.
    with Runner(1, progress, "Preparing the test", "blocks"):
        options = with_recommendation(model.sources.tested, len(tested), of_several, options)
        source = model.small_sample_source if options.get("small_sample") else model.sources.tested
        return procedure_on(source, tested, of_several, **options)


def with_recommendation(source: Source, tested: int, of_several: bool, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with `method="auto"` replaced by what it stands for, and a note on that as their `origin`."""
    if not is_auto(options["method"]):
        return options
    small_sample = options.get("small_sample", UNSTATED)
    stated = None if small_sample is UNSTATED else bool(small_sample)
    nuisance = options.get("nuisance")
    variant = options.get("variant")
    chosen = recommend(source, tested, of_several, nuisance, variant, stated)
    return options | {
        "method": chosen.method,
        "nuisance": chosen.nuisance or nuisance,
        "small_sample": chosen.small_sample,
        "origin": chosen.note(variant),
    }


def procedure_on(
    source: Source,
    tested: list[int],
    of_several: bool,
    method: object,
    nuisance: object = None,
    alpha: float = 0.05,
    variant: object = None,
    small_sample: bool = False,
    origin: str | None = None,
    **first_step: object,
) -> Procedure:
    """Return the procedure for a named method. The `source` already has the covariance that `small_sample` asks for."""
    if len(tested) < len(source.space) or of_several:
        source = source.for_search()
    test = find_test(method, variant)(source)
    procedure = Procedure.choose(test, tested, nuisance, alpha, of_several=of_several, **first_step)
    return replace(procedure, small_sample=bool(small_sample), origin=origin)
