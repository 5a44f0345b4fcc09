"""Checks that rows which are treated as consecutive periods really are."""

import re
import warnings
from typing import Any

import numpy as np

from .._errors import DataError
from .._types import Array
from .table import Table

_DATE_NAMES = ("date", "dates", "time", "period", "datetime", "observation_date", "yearq", "quarter", "month")
_PERIOD_LABEL = re.compile(r"\s*(\d{4})\s*[-:/]?\s*([qQmM])\s*(\d{1,2})\s*")
ADVICE = "Lags, leads and HAC weights take consecutive rows to be consecutive periods."


class Timeline:
    """The dates that a table appears to carry, if any."""

    def __init__(self, table: Table) -> None:
        self._name, ticks, self._longest_step = _find_clock(table) or ("", np.empty(0), 0.0)
        self._rows = np.flatnonzero(np.isfinite(ticks))
        self._steps = np.diff(ticks[self._rows]) / np.diff(self._rows)
        self.found = len(self._rows) > 2
        self.is_time_series = _has_time_index(table) or (self.found and bool((self._steps > 0).all()))

    def problem(self) -> str | None:
        """Raise if the dates run backwards; describe any gaps, repeats or disorder."""
        name, steps, rows = self._name, self._steps, self._rows[1:]
        if not self.found:
            return None
        if (steps <= 0).all() and (steps < 0).any():
            raise DataError(f"The rows run backwards in time, by {name}. {ADVICE} Sort them oldest first.")
        if (steps <= 0).any():
            return (
                f"The rows are not in strict time order: {name} repeats or steps back at row {rows[steps <= 0][0]} "
                f"(counting from 0). {ADVICE} Sort a time series first; in a panel, build lags within each unit."
            )
        gaps = steps > max(1.5 * steps.min(), self._longest_step)
        if not gaps.any():
            return None
        return (
            f"There is a gap in time, by {name}, before row {rows[gaps][0]} (counting from 0); "
            f"gaps in all: {gaps.sum()}. {ADVICE} Insert a row of missing values for each absent period."
        )


def _has_time_index(table: Table) -> bool:
    import pandas as pd

    return isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)


def _find_clock(table: Table) -> tuple[str, Array, float] | None:
    """A description of the table's dates, their values as numbers, and a step that is never a gap."""
    import pandas as pd

    if _has_time_index(table):
        return "the index", *_date_ticks(pd.Series(table.index))
    names = {name.lower(): name for name in table.names}
    for name in names.values():
        try:
            column = table.series(name)
        except DataError:
            continue
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            return f"column {name!r}", *_date_ticks(column)
        if isinstance(column[0], str) and _PERIOD_LABEL.fullmatch(column[0]) and (reading := _label_ticks(column)):
            return f"column {name!r}", *reading
    if "year" in names and pd.api.types.is_numeric_dtype(table.series(names["year"])):
        years = table.numeric(names["year"])
        for part, per_year in (("month", 12), ("quarter", 4), ("qtr", 4)):
            if part in names and pd.api.types.is_numeric_dtype(table.series(names[part])):
                ticks = years * per_year + table.numeric(names[part])
                return f"columns {names['year']!r} and {names[part]!r}", ticks, 0.0
        if not any(key in names for key in _DATE_NAMES):
            return f"column {names['year']!r}", years, 0.0
    candidates = [(f"column {names[key]!r}", table.series(names[key])) for key in _DATE_NAMES if key in names]
    if table.index is not None and str(table.index.name).lower() in ("year", *_DATE_NAMES):
        candidates.append(("the index", pd.Series(table.index)))
    for description, column in candidates:
        reading = _label_ticks(column)
        if reading is not None:
            return description, *reading
    return None


def _date_ticks(dates: Any) -> tuple[Array, float]:
    import pandas as pd

    if isinstance(dates.dtype, pd.PeriodDtype):
        dates = dates.dt.to_timestamp()
    days = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
    # Daily data that never falls on a Sunday skips weekends and holidays by design.
    return days, 4.0 if not (dates.dt.day_of_week == 6).any() and (days[np.isfinite(days)] % 1 == 0).all() else 0.0


def _label_ticks(column: Any) -> tuple[Array, float] | None:
    """Read dates written as numbers (1960, 196001, 19600131) or as text (1960Q1, 1960-01-31)."""
    import pandas as pd

    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        known = values[np.isfinite(values)]
        if not known.size or known.max() <= 12:
            return None  # a month or quarter of an unnamed year
        if known.min() > 150000 and known.max() < 250000:
            return values // 100 * 12 + values % 100, 0.0
        if known.min() < 15000000 or known.max() > 25000000:
            return values, 0.0
        column = column.astype("Int64")
    text = column.astype("string")
    parts = text.str.extract(f"^{_PERIOD_LABEL.pattern}$")
    if parts[0].notna().sum() == text.notna().sum() > 0:
        per_year = 4 if parts[1].dropna().iloc[0].lower() == "q" else 12
        return (parts[0].astype(float) * per_year + parts[2].astype(float)).to_numpy(), 0.0
    readings = []
    for day_first in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas comments on each guess of a format
            dates = pd.to_datetime(text, errors="coerce", dayfirst=day_first, utc=True)
        if dates.notna().sum() == text.notna().sum() > 0:
            readings.append(_date_ticks(dates))
    # 01/02/2024 is ambiguous, so the reading with the more even steps is taken.
    return min(readings, key=lambda reading: np.nanstd(np.diff(reading[0])), default=None)
