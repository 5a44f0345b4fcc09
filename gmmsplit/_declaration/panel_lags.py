"""The declaration of Arellano and Bond's (1991) instruments."""

from __future__ import annotations

from dataclasses import dataclass

from .._errors import SpecificationError, check_count


@dataclass(frozen=True)
class PanelLags:
    """Arellano and Bond's (1991) instruments: lags of a variable within a panel, with zero for a missing lag.

    Parameters
    ----------
    column : str
        A column, or an expression such as ``"diff(y)"``.
    first : int, default 2
        The shortest lag.
    last : int, optional
        The longest lag. By default every lag in the data is used.
    collapse : bool, default False
        Make one instrument of each lag, instead of one for each pair of a lag and a period.

    Examples
    --------
    >>> import numpy as np
    >>> import gmmsplit as gs
    >>> firm, year = np.divmod(np.arange(500), 5)
    >>> data = {"firm": firm, "year": year, "y": np.random.default_rng(0).standard_normal(500)}
    >>> panel = {"entity": "firm", "time": "year", "instruments": [gs.PanelLags("y")]}
    >>> gs.GMM("diff(y - rho * lag(y))", data, ["rho"], **panel).provenance.moments
    6
    """

    column: str
    first: int = 2
    last: int | None = None
    collapse: bool = False

    _HOW_TO_CUT = "PanelLags gives far fewer with collapse=True, with last=, or with both."

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecificationError(f"PanelLags takes one column or expression, as a string, not {self.column!r}.")
        check_count("first", self.first, 0)
        if self.last is not None:
            check_count("last", self.last, self.first)
