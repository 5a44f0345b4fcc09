"""Turning the column that `time=` names into a whole number for each row, which rises by one in each period.

The times are first read as ticks, which are numbers that rise evenly with time.
"""

import re
from typing import Any

import numpy as np

from .._errors import DataError
from .._types import Array
from . import dates
from .calendars import calendar_steps
from .dates import Ticks

# The times may span at most this number of periods, because long-run covariances hold a number for every period,
# observed or not.
_MOST_PERIODS = 20_000_000
# A step may be off a whole number of periods by this share of one, since times such as 1960.08, for the month that
# starts at 1960 + 1/12, are rounded.
_OFF_GRID = 0.1
_HOW = "Give whole numbers, dates, labels such as 1960Q1, or two columns: the year and its quarter or month."


def read_periods(columns: list[Any], name: str) -> tuple[Array, str]:
    """Return each row's period, counted from 0 with -1 for a missing time, and the length of a period in words.

    A period is the longest step that divides every distance between two times.
    """
    import pandas as pd

    if len(columns) == 2:
        parts = dates.parts_of_year(columns[1])
        if parts is None or np.nanmax(parts) > 53 or columns[0].dtype.kind not in "iuf":
            raise DataError(f"Two time columns must be the year and its part, and {name} are not. {_HOW}")
        per_year = dates.stated_per_year(columns[1])
        per_year = per_year if per_year and np.nanmax(parts) <= per_year else None
        counts, unit = _count(dates.of_periods(_floats(columns[0]), parts, per_year), name)
        return _from_zero(counts, name), unit
    codes, distinct = pd.factorize(columns[0])
    counts, unit = _count(_ticks(pd.Series(distinct), name), name)
    return _from_zero(np.r_[counts, np.nan], name)[codes], unit


def _from_zero(counts: Array, name: str) -> Array:
    if np.isnan(counts).all():
        raise DataError(f"The time, {name}, is missing in every row.")
    counts = counts - np.nanmin(counts)
    if np.nanmax(counts) > _MOST_PERIODS:
        raise DataError(
            f"The times in {name} are too irregular: they span {np.nanmax(counts):,.0f} of their steps. {_HOW}"
        )
    return np.nan_to_num(counts, nan=-1).astype(np.int64)


def _floats(column: Any) -> Array:
    return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))


def _ticks(times: Any, name: str) -> Ticks:
    """Read distinct times of any type as numbers that rise evenly."""
    import pandas as pd

    if isinstance(times.dtype, pd.CategoricalDtype):
        try:
            return _ticks(pd.Series(times.to_numpy()), name)
        except DataError:
            if not times.cat.ordered:
                raise
            return Ticks(_floats(times.cat.codes))
    if isinstance(times.dtype, pd.PeriodDtype) and times.dtype != pd.PeriodDtype("D"):
        return Ticks(np.array([period.ordinal for period in times], dtype=float))
    if times.dtype.kind == "M" or isinstance(times.dtype, pd.PeriodDtype):
        return dates.of_dates(times)
    if times.dtype.kind == "m":
        return Ticks(_floats(times.dt.total_seconds()), guessed_unit="second")
    numbers = _floats(pd.to_numeric(times, errors="coerce"))
    if np.isfinite(numbers).all():
        # Plain counts, such as Stata's days, are not mistaken for dates spelled as 19604, because they pass through
        # values that such a spelling skips.
        return dates.of_calendar_numbers(numbers, weeks=True) or dates.of_day_counts(numbers) or Ticks(numbers)
    has_years = all(re.search(r"\d{4}", str(each)) for each in times)
    ticks = dates.of_text(times, in_order=False) if has_years else dates.of_short_years(times)
    if ticks is None:
        stray = times[np.argmin(np.isfinite(numbers))]
        century = "" if has_years else " Years of two digits must span less than a century."
        raise DataError(f"Cannot read the times in {name}, such as {stray!r}. {_HOW}{century}")
    return ticks


def _count(ticks: Ticks, name: str) -> tuple[Array, str]:
    """Return the number of each tick's period, with NaN for a missing tick, and the length of a period in words."""
    known = np.isfinite(ticks.values)
    values, place = np.unique(ticks.values[known], return_inverse=True)
    steps = np.diff(values)
    unit = ticks.guessed_unit
    if not len(steps):
        return 0 * ticks.values, unit
    if ticks.origin is not None:
        steps, unit = calendar_steps(values, ticks.origin)
    elif ticks.longest_step:  # The ticks are weeks, and most years lack a 53rd.
        steps = steps - (values[1:] - 1) // 53 + values[:-1] // 53
    if (steps % 1 == 0).all():
        length = float(np.gcd.reduce(steps.astype(np.int64)))
    else:
        length = float(np.mean(steps[steps < 1.5 * steps.min()]))
        if np.abs(steps / length - np.round(steps / length)).max() > _OFF_GRID:
            raise DataError(f"The times in {name} are not a whole number of periods apart. {_HOW}")
    counts = np.full(len(known), np.nan)
    counts[known] = np.r_[0, np.cumsum(np.round(steps / length))][place]
    unit = unit if length == 1 else re.sub(r"^[^(]*\w", r"\g<0>s", unit)
    return counts, "" if length == 1 and not unit else f"{length:g} {unit}".strip()
