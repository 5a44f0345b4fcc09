"""Reading dates, in the many ways that data files write them, as numbers that rise evenly.

Such numbers are called ticks. A part of a year is a half, a quarter, a month or a week.
"""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from .calendars import fall_monthly

STATA_DATES = "stata_dates"
"""The key, in a frame's `attrs`, of the unit in which Stata counted each date column."""

PERIOD_LABEL = re.compile(r"\s*(?P<year>\d{4})\s*[-:/]?\s*(?P<unit>[qQmM])\s*(?P<part>\d{1,2})\s*")
_OTHER_LABELS = (
    r"\s*(?P<year>\d{4})\s*[-:/_. ]?\s*(?P<unit>[qQmMhHsSwW]?)(?<!\d)\s*(?P<part>\d{1,2}|I{1,3}|IV)\s*",
    r"\s*(?P<unit>[qQhH])(?P<part>\d)\s*[-:/_ ]?\s*(?P<year>\d{4})\s*",
)
_FISCAL_YEAR = r"(?:FY ?)?(\d{4}) ?[-/] ?(\d\d|\d{4})"
_ZONE = r"(:\d\d(?:\.\d+)?) ?[-+]\d\d:?(?:\d\d)?$"
_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTH_NAMES)})[a-z]*\.?"
LOOKS_LIKE_A_DATE = re.compile(
    "|".join(
        [
            r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[ T][\d:.]+\S*)?",
            r"\d{4}\s*(?:[-:/_ ]|[-:/_ ]?[qmhsw])\s*(?:\d\d?|i{1,3}|iv)",
            r"(?:[qh]\d|\d\d?/)[-:/_ ]?\d{4}",
            rf"(?:\d{{1,4}}[- ]?)?{_MONTH}(?:[-, ]*\d{{1,4}}){{1,2}}|\d{{4}}[- ]?{_MONTH}",
        ]
    ),
    re.IGNORECASE,
)
_PARTS = {name: j for names in (_MONTH_NAMES, ["i", "ii", "iii", "iv"]) for j, name in enumerate(names, 1)}
_PER_YEAR = {"q": 4, "m": 12, "h": 2, "s": 2, "w": 53}
_UNITS = {2: "half-year", 4: "quarter", 12: "month", 53: "week"}
# A number is taken for a year only if it lies between these.
YEARS = (1500, 2500)
# This is the longest step, in days, that daily data may take without a gap: from the Thursday before Easter to the
# Tuesday after it.
_LONGEST_HOLIDAY = 5.0
# A century has this number of days.
_CENTURY = 36525
# A change of the clocks moves a time by at most this number of hours.
_CLOCK_CHANGE = 1.0
# Years of two digits that all lie up to this one are taken to be in the present century.
_LAST_RECENT_YEAR = 35
# Excel and Stata count days from these dates.
_FIRST_DAYS = ("1899-12-30", "1960-01-01")
# Counts of days are read as monthly dates only if they lie at least this far apart. First or last working days can be
# closer together than a month is long.
_SHORTEST_MONTH = 25
# Larger numbers are not read as counts of days, since they would lie centuries after either first day.
_MOST_DAYS = 100_000
_SHORT_MONTHS: tuple[dict[str, Any], ...] = ({"format": "%b-%y"}, {"format": "%b %y"})


@dataclass(frozen=True)
class Ticks:
    """Times as numbers, with NaN for a missing time. A step of up to `longest_step` is never a gap."""

    values: Array
    longest_step: float = 0.0
    origin: Any = None
    """The date at zero if the values count days, and otherwise None."""
    guessed_unit: str = ""
    """The unit that a step of one was taken to be, where the data do not say."""


def of_dates(dates: Any, local: Any = None) -> Ticks:
    """Return dates as days from the earliest, by the local calendar.

    `local` gives the local times of `dates` that have lost their time zone. If a day has several times, they are taken
    as instants, unless they are more regular by the local clock.
    """
    import pandas as pd

    dates = dates.dt.to_timestamp() if isinstance(dates.dtype, pd.PeriodDtype) else pd.Series(pd.DatetimeIndex(dates))
    clock = dates.dt.tz_localize(None) if local is None else local
    calendar = _days_of(clock)
    is_daily = calendar.nunique() == dates.nunique()
    dates = calendar if is_daily else clock if _common_step(clock) > _common_step(dates) else dates
    days = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
    # Daily data that never falls on a Sunday skips weekends and holidays by design.
    return Ticks(days, _LONGEST_HOLIDAY * (is_daily and not (dates.dt.day_of_week == 6).any()), dates.min())


def _days_of(clock: Any) -> Any:
    """Return each time's day. Times that a change of the clocks moves across midnight all go to that midnight."""
    import pandas as pd

    midnight = clock.dt.round("D")
    hours = ((clock - midnight) / pd.Timedelta(hours=1)).dropna()
    crosses = hours.min() < 0 <= hours.max() and hours.max() - hours.min() <= _CLOCK_CHANGE
    return midnight if crosses else clock.dt.normalize()


def _common_step(times: Any) -> int:
    """Return the largest number of seconds that divides every distance between the times."""
    elapsed = (times.dropna() - times.min()).dt.total_seconds()
    return int(np.gcd.reduce(elapsed.to_numpy().astype(np.int64)))


def of_periods(years: Array, parts: Array, per_year: int | None = None) -> Ticks:
    """Return the ticks of years and their parts.

    By default `per_year` is the least of 2, 4, 12 and 53 that holds the parts. Most years lack a 53rd week, so a step
    of two weeks is not a gap.
    """
    count = per_year or next((count for count in (2, 4, 12) if np.nanmax(parts) <= count), 53)
    return Ticks(years * count + parts, 2.0 * (count == 53), guessed_unit="" if per_year else _UNITS[count])


def stated_per_year(column: Any) -> int | None:
    """Return the number of parts in a year, if the parts' labels or their column's name say so."""
    label = str(column.dropna().iloc[0]).strip().lower()
    if label[:3] in _MONTH_NAMES:
        return 12
    if found := re.match(r"([qmhw])[a-z]* ?\d", label) or re.search(
        r"(?:^|_)([qmhw])(?:m|q|w|o|on|onth|tr|uarter|k|eek|alf)?$", str(column.name).lower()
    ):
        return _PER_YEAR[found[1]]
    return None


def parts_of_year(column: Any) -> Array | None:
    """Return the numbers of quarters or months written as 1, Q1, M01, Jan or II, or None if the column is not such."""
    import pandas as pd

    codes, distinct = pd.factorize(column)
    parts = []
    for label in (str(each).strip().lower() for each in distinct[:400]):
        digits = re.fullmatch(r"(?:[a-z]+ ?)?(\d{1,2})(?:\.0|q|st|nd|rd|th)?(?: quarter)?", label)
        parts.append(int(digits[1]) if digits else _PARTS.get(label, _PARTS.get(label[:3], np.nan)))
    if not 0 < len(distinct) <= 54 or np.isnan(parts).any():
        return None
    return np.array([*parts, np.nan])[codes]


def of_calendar_numbers(values: Array, weeks: bool = False) -> Ticks | None:
    """Return the ticks of numbers that spell dates, or None if they do not.

    The spellings are 19601, 196001, 19600131, 1960.1 and 1960.01, and with `weeks` also 196052.
    """
    import pandas as pd

    known = np.isfinite(values)
    if not known.any() or values[known].min() < YEARS[0]:
        return None
    for shift, base, most in (
        (1, 10, 4),
        (1, 100, 53 if weeks else 12),
        (10, 10, 4),
        (100, 100, 12),
        (1, 10_000, 1231),
    ):
        whole = np.round(values * shift)
        years, parts = np.divmod(whole, base)
        # Single precision holds 1960.01 to about 1e-4.
        is_spelled = (np.abs(values * shift - whole) < 0.02) & (parts >= 1) & (parts <= most)
        if (is_spelled & (years > YEARS[0]) & (years < YEARS[1]))[known].all():
            if base < 10_000:
                return of_periods(years, parts)
            dates = pd.to_datetime(pd.Series(whole).astype("Int64").astype("string"), format="%Y%m%d", errors="coerce")
            return of_dates(dates) if (dates.notna() == known).all() else None
    return None


def of_day_counts(values: Array) -> Ticks | None:
    """Return the dates if the numbers count days, as Excel's and Stata's do, and all fall on one day of the month."""
    import pandas as pd

    steps = np.diff(np.unique(values))
    are_days = np.abs(values).max() < _MOST_DAYS and np.ptp(values % 1) < 1 / 24
    if not are_days or len(set(steps)) < 2 or steps.min() < _SHORTEST_MONTH:
        return None
    for first in _FIRST_DAYS:
        dates = pd.Series(np.datetime64(first) + np.floor(values).astype("m8[D]"))
        if fall_monthly(pd.DatetimeIndex(dates)):
            return of_dates(dates)
    return None


def of_short_years(column: Any) -> Ticks | None:
    """Return the ticks of distinct dates whose years have two digits, as in 12 Jan 26, Jan-26 or 26/01/12.

    The year may come last or first, and the reading with the more even steps is taken.
    """
    text = column.astype("string").str.strip()
    readings = []
    for pattern in (r"^(.*[^\d:])(\d\d)()$", r"^()(\d\d)(\D.*)$"):
        parts = text.str.extract(pattern)
        if parts[1].isna().any() or (years := _with_century(parts[1].to_numpy(dtype=int))) is None:
            continue
        if (ticks := of_text(parts[0] + years.astype(str) + parts[2], in_order=False)) is not None:
            readings.append(ticks)
    return min(readings, key=lambda ticks: np.nanstd(np.diff(np.sort(ticks.values))), default=None)


def _with_century(years: Array) -> Array | None:
    """Return years of two digits in full, or None if their order is unclear.

    The series is taken to begin after the longest stretch of absent years, which must be twice as long as any other.
    """
    seen = np.unique(years)
    gaps = np.diff(seen, prepend=seen[-1] - 100)
    if len(gaps) > 1 and gaps.max() < 2 * np.sort(gaps)[-2]:
        return None
    first = seen[gaps.argmax()]
    if first == seen[0]:
        return years + (2000 if seen[-1] <= _LAST_RECENT_YEAR else 1900)
    return years + np.where(years >= first, 1900, 2000)


def of_text(column: Any, plain: bool = False, in_order: bool = True) -> Ticks | None:
    """Return the ticks of labels such as 1960Q1 and Q1 1960, or of dates in any one format, or else None.

    `plain` leaves out the rarer formats. `in_order` says that the rows are meant to be in the order of time.
    """
    import pandas as pd

    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct.astype(object)).astype("string").str.strip()
    text = text.str.replace(r"(?i)(sep)t\b", r"\1", regex=True)
    if not len(text):
        return None

    def by_row(ticks: Ticks) -> Ticks:
        return replace(ticks, values=np.r_[ticks.values, np.nan][codes])

    if not plain and (years := _fiscal_years(text)) is not None:
        return by_row(Ticks(years))
    for pattern in (PERIOD_LABEL.pattern, *(() if plain else _OTHER_LABELS)):
        if re.fullmatch(pattern, text[0]):
            found = text.str.extract(f"^{pattern}$")
            if found["year"].notna().all() and (parts := parts_of_year(found["part"])) is not None:
                if parts.max() > 53:
                    return None
                years = found["year"].to_numpy(dtype=float)
                return by_row(of_periods(years, parts, _PER_YEAR.get(found["unit"][0].lower())))
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Otherwise pandas would warn of each guess of a format.
        # A date that starts with its year goes on with its month.
        orders = (False,) if re.match(r"\d{4}", text[0]) else (False, True)
        for options in (*({"dayfirst": each} for each in orders), *(() if plain else _SHORT_MONTHS)):
            if _parsed(text[:20], options).notna().all():
                dates = _parsed(text, options)
                if dates.notna().all():
                    bare = text.str.replace(_ZONE, r"\1", regex=True)
                    local = dates if bare.equals(text) else _parsed(bare, options)
                    ticks = of_dates(dates, local.dt.tz_localize(None) if local.notna().all() else None)
                    readings.append(ticks if plain or not in_order else _across_centuries(ticks))
    # A date such as 01/02/2024 is ambiguous, so the reading with the more even steps is taken.
    arrange = np.asarray if in_order else np.sort
    return min(map(by_row, readings), key=lambda ticks: np.nanstd(np.diff(arrange(ticks.values))), default=None)


def _parsed(text: Any, options: Mapping[str, Any]) -> Any:
    """Return the dates, with NaT for any that lack the format of the first one that is not in May.

    pandas guesses a format from one date, and "May" does not show whether the months' names are shortened.
    """
    import pandas as pd

    telling = text[~text.str.contains("may", case=False)][:1]
    return pd.to_datetime(pd.concat([telling, text]), errors="coerce", utc=True, **options)[len(telling) :]


def _fiscal_years(text: Any) -> Array | None:
    """Return the first years of labels such as 1995-96 and 1995/1996, or None for other text."""
    if len(text) < 2 or not re.fullmatch(_FISCAL_YEAR, text[0]):
        return None
    first, second = text.str.extract(f"^{_FISCAL_YEAR}$").astype(float).to_numpy().T
    return first if ((second - first) % 100 == 1).all() else None


def _across_centuries(ticks: Ticks) -> Ticks:
    """Remove the jumps of a hundred years that arise when years of two digits are all read into one century."""
    steps = np.diff(ticks.values, prepend=ticks.values[0])
    jumps = np.where(np.abs(np.abs(steps) - _CENTURY) < 400, np.sign(steps), 0)
    return Ticks(ticks.values - _CENTURY * np.cumsum(jumps), max(ticks.longest_step, _LONGEST_HOLIDAY * jumps.any()))


def in_stata_units(dates: Any, unit: str) -> Array:
    """Return dates as Stata counts them: the year itself, or else periods since the start of 1960."""
    import pandas as pd

    years = dates.dt.year - 1960
    months = dates.dt.month - 1
    if unit in ("td", "tc"):
        elapsed = dates - np.datetime64("1960-01-01", "s")
        counts = elapsed / pd.Timedelta(**{"days" if unit == "td" else "milliseconds": 1})
    elif unit == "tw":
        counts = 52 * years + ((dates.dt.day_of_year - 1) // 7).clip(upper=51)
    else:
        per_year = {"ty": 1, "th": 2, "tq": 4, "tm": 12}[unit]
        counts = per_year * years + months * per_year // 12 + 1960 * (unit == "ty")
    return np.array(counts.to_numpy(dtype=float, na_value=np.nan))


STATA_UNITS = ("ty", "th", "tq", "tm", "tw", "td", "tc")
