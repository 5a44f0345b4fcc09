"""Restrictions on estimates that have a known covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from .._build.distance import build_distance, build_distance_on_rows
from .._build.options import Starts
from .._build.prepared import Prepared
from .._declaration.estimates import Estimates
from .._types import Array, Data, Expression, Expressions, Frame, Parameters
from .model import Model


class MinimumDistance(Model):
    """A model given by restrictions on some estimates whose covariance is known, as in impulse-response matching.

    It has every test that does not need the rows: S, K, CLR, KJ and LC.

    Parameters
    ----------
    restrictions : str, list of str, or callable
        Expressions in the estimates and the parameters that are zero at the truth. A callable
        ``f(theta, estimates)`` gets the estimates as a pandas Series, and returns a vector.
    estimates : pandas Series or mapping
        The estimates, by name.
    covariance : frame, mapping or array
        The covariance of the estimates themselves, with their squared standard errors on its diagonal. A frame is
        matched by name, and an array follows the order of `estimates`.
    params : mapping or list
        Each parameter's name with the ``(low, high)`` that is searched. If the model is linear in its parameters, a
        list of names searches the whole real line.
    strong : str or list of str, optional
        Parameters that you know to be well identified. They are concentrated out of every test.
    start : list of mappings, optional
        Points, from names to values, from which every estimate and search also starts.

    Attributes
    ----------
    params : tuple of str
        The names of the parameters that can be tested.
    provenance : Provenance
        The covariance, the split, the rows and moments in use, and what was dropped.

    Examples
    --------
    >>> import numpy as np
    >>> import gmmsplit as gs
    >>> responses = {"r0": 1.0, "r1": 0.6, "r2": 0.3}
    >>> model = gs.MinimumDistance(["r1 - a * r0", "r2 - a * r1"], responses, 0.01 * np.eye(3), ["a"])
    >>> round(model.fit("cue").params["a"], 2)
    0.57
    """

    _build = build_distance

    def __init__(
        self,
        restrictions: Expressions | Callable[[Array, Any], ArrayLike],
        estimates: Mapping[str, float] | Any,
        covariance: Frame | Mapping[str, Mapping[str, float]] | ArrayLike,
        params: Parameters,
        *,
        strong: Expression | Iterable[Expression] = (),
        start: Starts | None = None,
    ) -> None:
        self._declare(
            restrictions=restrictions,
            estimates=estimates,
            covariance=covariance,
            params=params,
            strong=strong,
            start=start,
        )

    def _for_simulation(self) -> tuple[Callable[[Any], Data], Callable[..., Prepared]]:
        """Return a function from a simulation's draw to artificial rows, and one that builds the model on those rows.

        A draw is a set of estimates, or a pair of estimates and their covariance.
        """
        others = dict(self._arguments)
        own = Estimates.read(others.pop("estimates"), others.pop("covariance"))

        def as_rows(drawn: Any) -> Data:
            return (Estimates.read(*drawn) if isinstance(drawn, tuple) else own.with_values(drawn)).rows()

        return as_rows, partial(build_distance_on_rows, **others)
