"""How strongly the moments are autocorrelated, which decides how far a long-run covariance must look."""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import eigenvalues, eigh, transpose
from .._types import Array

# A combination of moments with less than this share of the largest variance is rounding.
_NO_VARIANCE = 1e-12
# Estimated autocorrelations are capped at this size. They can reach one, at which no long-run covariance exists.
_HIGHEST = 0.99


@dataclass(frozen=True)
class Persistence:
    """The mean and the largest of the moments' first-order autocorrelations.

    Those are the eigenvalues of the whitened moments' symmetrised first autocorrelation matrix.
    """

    mean: float
    largest: float
    """The largest eigenvalue, less what chance adds to the largest among this number of moments, and at least 0."""
    moments: int
    rows: int

    @classmethod
    def measure(cls, moments: Array, time: Array) -> list["Persistence"]:
        """Return the persistence of each entry of a batch x k x n array. Only rows adjacent in `time` are paired."""
        _, k, n = moments.shape
        moments = moments - moments.mean(axis=2, keepdims=True)
        moments /= np.linalg.norm(moments, axis=2, keepdims=True)
        values, vectors = eigh(moments @ transpose(moments))
        values = np.where(values > _NO_VARIANCE * values[:, -1:], values, np.inf)
        whitened = transpose(vectors / np.sqrt(values)[:, None]) @ moments
        adjacent = np.diff(time) == 1
        lagged = (whitened[:, :, 1:] * adjacent) @ transpose(whitened[:, :, :-1]) * (n - 1) / max(adjacent.sum(), 1)
        roots = np.clip(eigenvalues(lagged + transpose(lagged)) / 2, -_HIGHEST, _HIGHEST)
        largest = np.maximum(roots[:, -1] - np.sqrt(2 * (k - 1) / n), 0)
        return [cls(float(mean), float(top), k, n) for mean, top in zip(roots.mean(axis=1), largest, strict=True)]

    @property
    def is_measured(self) -> bool:
        return bool(np.isfinite(self.mean))

    @property
    def worst(self) -> float:
        return max(self.mean, self.largest)

    @property
    def is_significant(self) -> bool:
        """Whether `worst` is positive beyond chance, at about the 1% level."""
        return bool(self.worst > 2.5 / np.sqrt(self.rows))

    def spectrum(self, frequencies: Array) -> Array:
        """Return the spectrum of an AR(1) with the `worst` autocorrelation, relative to its value at frequency zero."""
        r = self.worst
        return np.asarray((1 - r) ** 2 / (1 - 2 * r * np.cos(frequencies) + r**2))
