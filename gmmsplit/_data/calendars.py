"""The calendar on which some dates fall, and so the number of its steps from each to the next."""

from typing import Any

import numpy as np

from .._types import Array

_SECONDS = 86_400
_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
# A day of the week that never occurs in a span of this number of days is taken not to be a working day.
_DAYS_TO_SHOW_THE_WEEK = 28
# A holiday may move a weekly date by up to this number of days.
_MOVED_DAYS = 3
# A step of a longer period may be off by this share of the typical step, and still count as one period.
_MOVED_SHARE = 0.25


def calendar_steps(days: Array, origin: Any) -> tuple[Array, str]:
    """Return the steps between some ascending, distinct dates, and their unit. `days` count from the `origin`.

    The calendar is the coarsest on which every date falls: months, a common step, or working days. Dates that fall on
    none, as fiscal quarters and the dates of surveys do, are put on the one that leaves fewest gaps.
    """
    import pandas as pd

    if (days % 1).any() or origin != origin.normalize():
        return np.round(np.diff(days) * _SECONDS), "second"
    dates = pd.DatetimeIndex(np.datetime64(origin.date()) + days.astype("m8[D]"))
    steps = np.diff(days).astype(int)
    months = np.diff(12 * np.asarray(dates.year) + np.asarray(dates.month))
    if fall_monthly(dates):
        return months, "month"
    if (common := np.gcd.reduce(steps)) == steps.min() > 2 and len(steps) > 1:
        return (steps // 7, "week") if common % 7 == 0 else (steps, "day")
    typical = int(np.median(steps))
    nearly = np.maximum(np.round(steps / typical), 1).astype(int)
    is_near = np.abs(steps - typical)[nearly == 1] <= min(max(_MOVED_DAYS, _MOVED_SHARE * typical), 0.45 * typical)
    candidates = [
        *([(months, "month")] if months.all() and steps.min() >= 20 else []),
        (steps, "day"),
        *_working_steps(dates),
        *([(nearly, "week") if typical == 7 else (nearly * typical, "day")] if typical > 4 and is_near.all() else []),
    ]
    return min(candidates, key=lambda each: np.sum(each[0] > np.gcd.reduce(each[0])))


def fall_monthly(dates: Any) -> bool:
    """Return whether all dates have one place in their months: a day, the end, or the first or last working day."""
    import pandas as pd

    if len(set(dates.day)) == 1 or dates.is_month_end.all():
        return True
    return any(all(map(each.is_on_offset, dates)) for each in (pd.offsets.BMonthBegin(), pd.offsets.BMonthEnd()))


def _working_steps(dates: Any) -> list[tuple[Array, str]]:
    """Return the steps between the dates in working days, with their unit, for each plausible working calendar.

    Working days are the days of the week that occur. If the dates skip most American holidays, a second calendar leaves
    those out. Any other day that is missing may be a lost observation, and so is a gap.
    """
    from pandas.tseries.holiday import GoodFriday, USFederalHolidayCalendar

    days = dates.to_numpy().astype("M8[D]")
    week = np.isin(np.arange(7), dates.day_of_week)
    if (dates[-1] - dates[0]).days < _DAYS_TO_SHOW_THE_WEEK:
        week = np.arange(7) < (7 if week[5:].any() else 5)
    known = USFederalHolidayCalendar().holidays(dates[0], dates[-1]).union(GoodFriday.dates(dates[0], dates[-1]))
    known = np.asarray(known, dtype="M8[D]")
    known = known[np.is_busday(known, week)]
    skipped = np.setdiff1d(known, days)
    holidays = [skipped[:0], *([skipped] if len(skipped) > max(len(known) / 2, 1) else [])]
    names = "" if week.tolist() == 5 * [True] + 2 * [False] else f" ({', '.join(_WEEKDAYS[week])})"
    return [(np.busday_count(days[:-1], days[1:], week, each), f"working day{names}") for each in holidays]
