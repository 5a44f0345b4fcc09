"""The declaration of Arellano and Bond's (1991) instruments."""

from dataclasses import dataclass

from .._errors import SpecificationError, check_count


@dataclass(frozen=True)
class PanelLags:
    """Lags `first` to `last` of a column or expression, as instruments for a panel. A missing lag counts as zero.

    Each pair of a period and a lag is an instrument of its own. With `collapse`, each lag is one for all periods.
    `last=None` takes every lag that the data has.
    """

    column: str
    first: int = 2
    last: int | None = None
    collapse: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecificationError(f"PanelLags takes one column or expression, as a string, not {self.column!r}.")
        check_count("first", self.first, 0)
        if self.last is not None:
            check_count("last", self.last, self.first)
