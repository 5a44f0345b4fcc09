"""Confidence sets whose ends are the real roots of polynomials, and so are exact."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from .._declaration.space import Space
from .._numerics.lines import union
from .._types import Array, Interval

# A polynomial's root counts as real if its imaginary part is below this share of its modulus. Rounding splits a double
# root by about the square root of the rounding error.
_REAL_ROOT = 1e-6
# A leading coefficient below this share of the largest is rounding, and would give a false end very far out.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class PolynomialLine:
    """The line of one coefficient, which is `centre + scale * t`. Polynomials are in t, lowest power first."""

    centre: float
    scale: float
    space: Space

    def where(self, holds: Callable[[Array], Array], polynomials: Sequence[Array]) -> list[Interval]:
        """Return the coefficient's values at which a condition on t holds. It may change only at the roots."""
        roots = np.concatenate(
            [polynomial.polyroots(polynomial.polytrim(each, _ROUNDING * np.abs(each).max())) for each in polynomials]
        )
        roots = np.unique(roots.real[np.abs(roots.imag) <= _REAL_ROOT * np.abs(roots)])
        padded = np.r_[-1, 1]
        if len(roots):
            padded = np.r_[roots[0] - 2 - 2 * abs(roots[0]), roots, roots[-1] + 2 + 2 * abs(roots[-1])]
        ends = self.centre + self.scale * np.r_[-np.inf, roots, np.inf]
        ends = np.clip(ends, self.space.low, self.space.high)
        stretches = np.sort(np.column_stack([ends[:-1], ends[1:]]))[holds((padded[1:] + padded[:-1]) / 2)]
        return union([(low, high) for low, high in stretches.tolist() if low < high])
