"""Checks that rows which are treated as consecutive periods really are.

Without `time=`, the order of the rows is the order of time. A clock is any column, index or pair of columns that seems
to give the rows' times, and against which that order can be checked.
"""

import contextlib
import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import DataError
from .._types import Array
from . import dates
from .dates import Ticks
from .table import Table

ADVICE = "Lags, leads and HAC weights take consecutive rows to be consecutive periods."
_IN_A_PANEL = "For a panel, give entity= and time=."

_DATE_NAMES = ("date", "dates", "time", "period", "datetime", "observation_date", "yearq", "quarter", "month")
_YEAR = re.compile(r"(?:f|c|cal_?|fiscal_?|survey_?)?(?:year|yr)q?|yyyy|anno|jahr")
_PART_OF_YEAR = re.compile(r"(?:f|cal_?)?(?:month|mon|mo|mm|m|period|quarter|qtr|q|week|wk|half|semester)")
# Columns with these names may simply count the periods.
_COUNTER = re.compile(r"t|time|period|wave|round|trend|[qmw]?date|.*_date|sasdate|datadate|y[qm]|t[qm]|time_?id")
_UNNAMED = re.compile(r"column_1|unnamed: 0|index|")
_UNIT = re.compile(
    r"(?:\w+_)?id|(?:firm|country|state|county|unit|person|bank|household|hh)_?(?:code|name|id)?|gvkey|permno"
)
SEASON = re.compile(rf"{_PART_OF_YEAR.pattern}|{_YEAR.pattern}|season|weekday|day|dow|hour|decade|regime")


@dataclass(frozen=True)
class Clock:
    """One reading of the rows' times, with a `name` that tells the user where it comes from."""

    name: str
    ticks: Ticks
    is_calendar: bool = True
    """Whether the times are dates. Otherwise they are a count, which may be only the row's number."""

    @cached_property
    def _rows(self) -> Array:
        return np.flatnonzero(np.isfinite(self.ticks.values))

    @cached_property
    def steps(self) -> Array:
        """The change in time per row, between successive rows whose times are known."""
        return np.asarray(np.diff(self.ticks.values[self._rows]) / np.diff(self._rows))

    @property
    def rises(self) -> bool:
        return len(self.steps) > 1 and bool((self.steps > 0).all())

    @property
    def runs_backwards(self) -> bool:
        return bool((self.steps <= 0).all() and (self.steps < 0).any())

    def problem(self) -> str | None:
        """Return a warning of the first repeat, step back or gap in time, or None if there is none."""
        steps = self.steps
        rows = self._rows[1:]
        if (steps <= 0).any():
            return (
                f"The rows are not in strict time order: {self.name} repeats or steps back at row "
                f"{rows[steps <= 0][0]} (counting from 0). {ADVICE} Give time=, and for a panel entity= too."
            )
        gaps = steps > max(1.5 * steps.min(), self.ticks.longest_step)
        if not gaps.any():
            return None
        return (
            f"There is a gap in time, by {self.name}, before row {rows[gaps][0]} (counting from 0); "
            f"gaps in all: {gaps.sum()}. {ADVICE} Give time=, which respects gaps."
        )


class Timeline:
    """The dates that a table appears to carry, if any."""

    def __init__(self, table: Table) -> None:
        self._table = table

    @cached_property
    def _columns(self) -> dict[str, Any]:
        """The index's levels and then the columns, keyed by the words that describe them in a message."""
        import pandas as pd

        index = self._table.index
        found = {}
        for j in range(0 if index is None or isinstance(index, pd.RangeIndex) and not index.name else index.nlevels):
            assert index is not None
            level = pd.Series(index.get_level_values(j), name=str(index.names[j] or "").lower())
            found["the index" if index.nlevels == 1 else f"index level {index.names[j] or j!r}"] = level
        for name in self._table.names:
            with contextlib.suppress(DataError):
                found[f"column {name!r}"] = self._table.series(name).rename(name.lower())
        return found

    @cached_property
    def is_time_series(self) -> bool:
        """Whether the rows are dated as one time series.

        Only the plainest forms of dates count, since the answer sets the default split, and so a result's numbers.
        """
        import pandas as pd

        if isinstance(self._table.index, pd.DatetimeIndex | pd.PeriodIndex):
            return True
        return (ticks := next(filter(None, self._plainest_dates()), None)) is not None and Clock("", ticks).rises

    def _plainest_dates(self) -> Iterator[Ticks | None]:
        """Yield the readings of columns whose type, labels or name leave no doubt that they are dates."""
        named = {each.name: each for place, each in self._columns.items() if place.startswith("column")}
        for column in named.values():
            if _holds_dates(column) or (isinstance(column[0], str) and dates.PERIOD_LABEL.fullmatch(column[0])):
                yield _read(column)
        if "year" in named and _is_numeric(named["year"]):
            for part, per_year in (("month", 12), ("quarter", 4), ("qtr", 4)):
                if part in named and _is_numeric(named[part]):
                    yield dates.of_periods(_numbers(named["year"]), _numbers(named[part]), per_year)
            if not named.keys() & set(_DATE_NAMES):
                yield Ticks(_numbers(named["year"]))
        index = [
            each
            for place, each in self._columns.items()
            if place == "the index" and each.name in ("year", *_DATE_NAMES)
        ]
        for column in [*(named[name] for name in _DATE_NAMES if name in named), *index]:
            yield (
                (Ticks(_numbers(column)) if column.max() > 12 else None)
                if _is_numeric(column)
                else dates.of_text(column, plain=True)
            )

    def _clocks(self) -> Iterator[Clock]:
        """Yield every reading of the rows' times, finest first: whole dates, years with parts, years, and counts."""
        columns = self._columns
        for place, column in columns.items():
            if ticks := _read(column):
                yield Clock(place, ticks)
        for place, column in columns.items():
            if (years := _years(column, _YEAR)) is None:
                continue
            for other, part in columns.items():
                if _PART_OF_YEAR.fullmatch(part.name) and (parts := dates.parts_of_year(part)) is not None:
                    yield from self._with_days(
                        f"{place} and {other}".replace("column ", "columns ", 1).replace(" column ", " "), years, parts
                    )
            yield Clock(place, Ticks(years))
        for place, column in columns.items():
            if (years := _years(column, _UNNAMED)) is not None:
                yield Clock(place, Ticks(years))
            elif _counts_periods(column):
                yield Clock(place, Ticks(_numbers(column)), is_calendar=_years(column, _COUNTER) is not None)

    def _with_days(self, name: str, years: Array, parts: Array) -> Iterator[Clock]:
        """Yield the clock of years and months with any column of days, and then that of years and parts alone."""
        import pandas as pd

        for column in self._columns.values():
            if column.name == "day" and _is_numeric(column):
                whole = pd.DataFrame({"year": years, "month": parts, "day": _numbers(column)})
                yield Clock(f"{name}, with the day", dates.of_dates(pd.to_datetime(whole, errors="coerce")))
        yield Clock(name, dates.of_periods(years, parts))

    def problem(self, units: str | None) -> str | None:
        """Return a warning of any gaps, repeats or disorder, and raise an error if the dates run backwards.

        `units` names the units of a panel if the model itself suggests one. It is ignored if the dates show a single
        series.
        """
        clocks = [clock for clock in self._clocks() if len(clock.steps) > 1]
        calendars = [clock for clock in clocks if clock.is_calendar]
        # A count settles the order only where the calendar does not go back, as with a year and a quarter's number.
        if all((clock.steps >= 0).all() for clock in calendars) and not (calendars and self._units(units)):
            calendars = clocks
        if rising := [clock for clock in calendars if clock.rises and (clock.is_calendar or not self._units(None))]:
            problems = [clock.problem() for clock in rising if clock.is_calendar or not rising[0].is_calendar]
            return problems[0] if all(problems) else None
        for clock in calendars:
            if clock.runs_backwards:
                raise DataError(
                    f"The rows run backwards in time, by {clock.name}. {ADVICE} Sort them oldest first, or give time=."
                )
        # A date that never changes is that of a download, or of a cross-section.
        if varying := [clock for clock in calendars if clock.steps.any() and not clock.rises]:
            return varying[0].problem()
        units = self._units(units)
        return units and f"The rows look like a panel, so time would run across {units}. {ADVICE} {_IN_A_PANEL}"

    def _units(self, declared: str | None) -> str | None:
        """Return a description of the panel's units if the rows seem to have any, or else None."""
        if declared:
            return declared
        if self._table.index is not None and self._table.index.nlevels > 1:
            return "the units of the index, which has several levels"
        for place, column in self._columns.items():
            if _UNIT.fullmatch(column.name) and 1 < column.nunique() <= len(column) / 2:
                return f"the units of {place}"
        return None


def _is_numeric(column: Any) -> bool:
    return bool(column.dtype.kind in "iuf")


def _numbers(column: Any) -> Array:
    return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))


def _holds_dates(column: Any) -> bool:
    import pandas as pd

    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def _read(column: Any) -> Ticks | None:
    """Return the ticks of a column that spells whole dates, whatever it is called, or else None."""
    if _holds_dates(column):
        return dates.of_dates(column)
    if (position := column.first_valid_index()) is None:
        return None
    first = column[position]
    is_named = column.name in _DATE_NAMES or bool(_UNNAMED.fullmatch(column.name))
    if _is_numeric(column):
        # A few values of any quantity might spell dates by chance.
        is_telling = is_named or "date" in column.name or column[:100].nunique() >= 8
        return dates.of_calendar_numbers(_numbers(column)) if first > dates.YEARS[0] and is_telling else None
    is_dated = isinstance(first, datetime.date) or dates.LOOKS_LIKE_A_DATE.fullmatch(str(first).strip())
    return (
        dates.of_text(column) if is_dated or (column.name in _DATE_NAMES and re.search(r"\d{4}", str(first))) else None
    )


def _years(column: Any, names: re.Pattern[str]) -> Array | None:
    """Return a column's values if its name matches `names` and they can be years, or else None."""
    import pandas as pd

    if not names.fullmatch(column.name) or _holds_dates(column):
        return None
    values = _numbers(column if _is_numeric(column) else pd.to_numeric(column.astype(object), errors="coerce"))
    known = values[np.isfinite(values)]
    in_range = names is _YEAR or ((known > dates.YEARS[0]) & (known < dates.YEARS[1])).all()
    return values if len(known) and in_range else None


def _counts_periods(column: Any) -> bool:
    """Return whether a numeric column's name and values suggest that it counts the periods."""
    if not _is_numeric(column) or not (_COUNTER.fullmatch(column.name) or column.name in _DATE_NAMES):
        return False
    distinct = np.unique(_numbers(column.dropna()))
    if len(distinct) < 2:
        return False
    if column.name in _DATE_NAMES and distinct[-1] > 12:
        return True
    # The column must not be the month or quarter of an unnamed year, a treatment dummy or a rate.
    is_season = column.name in ("month", "quarter") or (column.name == "period" and distinct[-1] in (4, 12))
    is_dummy = column.name == "t" and distinct.tolist() == [0, 1]
    return not (is_season or is_dummy) and bool((distinct % 1 == 0).all() or distinct[0] > dates.YEARS[0])
