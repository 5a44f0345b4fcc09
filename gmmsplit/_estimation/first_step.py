"""The estimate with equal weights on orthonormal instruments, for each replication. It needs no covariance."""

import numpy as np

from .._covariances.persistence import Persistence
from .._numerics.descent import Goal
from .._numerics.linalg import TINY
from .._numerics.search import STANDARD, search
from .._summaries.moment_source import MomentSource
from .._summaries.reparametrization import FAR_NUISANCE
from .._summaries.source import WHOLE
from .._types import Array


def first_step(source: MomentSource) -> Array:
    """Replications x parameters. Unlike a fit, it takes the best point found, even on a flat objective."""
    everyone, size = np.arange(source.replications), len(source.space)
    origins = np.tile(source.safe_point, (len(everyone), 1))
    if not source.space.bounded:
        mean, jacobian = source.map(
            lambda batch: (batch.stats(WHOLE).mean, batch.stats(WHOLE).jacobian), origins, everyone
        )
        lengths = np.linalg.norm(jacobian, axis=1, keepdims=True) + TINY
        return np.asarray(-(np.linalg.pinv(np.nan_to_num(jacobian / lengths)) @ mean)[:, :, 0] / lengths[:, 0])
    reparam = source.reparametrize(list(range(size)), origins, everyone, FAR_NUISANCE)
    # The search's tolerances suit a statistic, so the objective is given about that scale.
    scale = np.sqrt(np.mean(source.row_moments(origins, everyone) ** 2, axis=(1, 2)) / source.samples.whole.n) + TINY

    def objective(problem: Array, coordinates: Array) -> tuple[Array, ...]:
        points = reparam.place(problem, coordinates)
        return (
            source.map(lambda batch: (batch.stats(WHOLE).mean[:, :, 0],), points, problem)[0] / scale[problem, None],
        )

    minima = search(objective, reparam.locate(everyone, origins)[:, None], Goal(), STANDARD)
    return reparam.place(everyone, minima.points[:, 0])


def measure_persistence(source: MomentSource) -> list[Persistence]:
    """That of the moments at the first-step estimate, in each replication."""
    with np.errstate(all="ignore"):
        moments = source.row_moments(first_step(source), np.arange(source.replications))
        return Persistence.measure(moments, source.samples.whole.design.index.time)
