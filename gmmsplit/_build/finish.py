"""The last steps of every builder: the checks that need the whole model, and fitting the covariance to its moments."""

from collections.abc import Callable
from functools import cache

import numpy as np

from .. import _limits
from .._errors import DataError, SpecificationError, listing, warn
from .._moments.residuals import LinearResiduals
from .._numerics.linalg import independent_columns
from .._reports.specification import Specification, name_of
from .._sources.moment_source import MomentSource
from .._sources.source import TESTING, Source
from .doubts import Doubts, measure_persistence, thin_instruments
from .prepared import Sources
from .rows import Rows, Splitting

# A regressor with less than this share of its length left is a combination of the others, up to rounding.
_COLLINEAR = 1e-11


def report(notes: list[str], note: str) -> None:
    """Add a note that the user must also be warned of."""
    notes.append(note)
    warn(note)


def finish(
    full: MomentSource,
    partialled: MomentSource,
    rows: Rows,
    split: Splitting,
    notes: list[str],
    concentrate: Callable[[MomentSource], Source] = lambda source: source,
    find_thin_covariance: Callable[[MomentSource], list[str]] = thin_instruments,
) -> tuple[Sources, Doubts]:
    """Return the model's sources with their final covariance, and its `Doubts`. This may add to the `notes`.

    `Sources` explains `full` and `partialled`. `concentrate` removes the strong parameters that remain in `partialled`.
    """
    _check_moments(full)
    persistence = cache(lambda: measure_persistence(partialled)[0])
    cov, problem = rows.cov._tuned(persistence)
    if problem:
        report(notes, problem)
    tuned_full = full.with_covariance(cov)
    tuned = tuned_full if partialled is full else partialled.with_covariance(cov)
    tested = concentrate(tuned)
    if split.explicit:
        tested.covariance(TESTING)
    sources = Sources(tuned_full, tuned, tested, concentrate, len(tuned.samples.notes))
    return sources, Doubts(tuned, rows, persistence, lambda: find_thin_covariance(tuned))


def specification_of(source: MomentSource, rows: Rows, weights: object) -> Specification:
    """Return the part of a model's specification that its rows and its covariance decide."""
    cov = source.samples.cov
    clusters = zip(cov._clusters, rows.index.clusters, strict=True)
    return Specification(
        observations=source.whole.design.observations,
        covariance=str(cov),
        clusters=tuple((name_of(column), int(codes.max()) + 1) for column, codes in clusters),
        weights=None if weights is None else name_of(weights),
    )


def _check_moments(source: MomentSource) -> None:
    """Refuse a model that has too many moments, fewer moments than parameters, or collinear regressors."""
    names = source.space.names
    if not source.whole.design.is_vast:
        _limits.check_limit("moments", source.moments, _limits.MOMENTS, "Weak-identification tests need far fewer.")
    if source.moments < len(names):
        raise SpecificationError(
            f"There are fewer moments ({source.moments}, after dropping any that are redundant) than parameters "
            f"({len(names)}: {listing(names)}). Add instruments or moments, or fix some parameters."
        )
    if isinstance(source.residuals, LinearResiduals) and not source.space.bounded:
        _check_regressors(source, source.residuals)


def _check_regressors(source: MomentSource, residuals: LinearResiduals) -> None:
    """Refuse regressors that are collinear, or that fit the outcome exactly.

    A search without bounds takes its scale from the regressors and the outcome, so they must be linearly independent.
    """
    assert source.guide.geometry is not None
    weights = source.samples.design.weights
    sizes = np.sqrt(np.sum(residuals.columns[0] ** 2 * (1 if weights is None else weights), axis=(1, 2)))
    # The outcome goes last, so that a collinear regressor is not blamed on it.
    independent = independent_columns(
        np.roll(source.guide.geometry.root[0], -1, axis=1), np.roll(sizes, -1), _COLLINEAR
    )
    if not independent[:-1].all():
        raise SpecificationError(
            f"Not identified: {listing(np.array(source.space.names)[~independent[:-1]])}. Its regressor is "
            "collinear with the other regressors or the controls; remove one of them."
        )
    if not independent[-1]:
        raise DataError("The regressors and controls fit the outcome exactly, so there is nothing to test.")
