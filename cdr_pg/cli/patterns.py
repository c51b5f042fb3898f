"""Patterns in a column's values that tell what it holds: dates, a counter, a long tail, tags."""

import re
from collections import Counter
from itertools import pairwise
from statistics import pstdev, quantiles
from typing import Any

from cdr_pg.cli.files import cells, dates, guessing
from cdr_pg.cli.files.source import shown

# A few huge values make the standard deviation larger than the range of the middle half, which
# it is not even for an exponential distribution. A logarithm helps if they are multiples of most.
_HUGE = 5
# So many whole numbers in a row count the rows, unless they are years.
_COUNTER_ROWS, _YEARS = 5, range(1500, 2100)
# A counter that restarts or jumps still takes half of its steps by 1, and at least so many.
_COUNTER_STEPS = 6
# These run round or rise by 1 in a file that is sorted by them, and still measure something.
_CYCLE_NAME = re.compile(
    r"year|quarter|month|week|day|hour|minute|(?<![a-z])(age|yr|hr)", re.IGNORECASE
)
_SERIAL_NAME = re.compile(
    r"(.*[\W_])?([cgopsu]id|serial|key|no\.?|nr\.?|number)|.*#|(?-i:.*[a-z](No|Nr|Number|Key))",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(
    r"dat[eu]|day|month|period|time|born|birth|dob|ymd|yy|(?<![a-z])dt", re.IGNORECASE
)
# So many different numbers rarely all spell a date, or a time of day, by chance.
_DATE_ROWS = 4
_CLOCK, _CLOCK_ROWS = re.compile(r"\d|([01]?\d|2[0-4])?[0-5]\d"), 12
_LONGEST_TAG = 40


def are_digit_dates(name: str, values: list[Any]) -> bool:
    """Many a price would spell a date of six digits, so there the name must agree."""
    patterns = dates.digit_patterns(values).values()
    is_plain = len(set(map(str, values))) >= _DATE_ROWS and any(
        "%Y" in pattern for pattern in patterns
    )
    return is_plain or bool(patterns and _DATE_NAME.search(name))


def doubt_time_digits(name: str, values: list[Any]) -> str | None:
    if not _DATE_NAME.search(name):
        return None
    texts = list(dict.fromkeys(str(value).strip() for value in values))
    if (
        len(texts) >= _CLOCK_ROWS
        and all(map(_CLOCK.fullmatch, texts))
        and len(max(texts, key=len)) > 2
    ):
        return "it looks like times of day, where 759 is a minute from 800"
    odd = [text for text in texts if len(text) < 8 or not dates.digit_patterns([text])]
    if odd and 2 * len(odd) < len(texts):
        return f"it looks like dates but for {shown(odd[0])}; empty such cells to compare dates"
    return None


def why_a_counter(name: str, values: list[int]) -> str | None:
    if len(values) < _COUNTER_ROWS or (values[0] in _YEARS and max(values) in _YEARS):
        return None
    if guessing.rises_by_one(values):
        return "rises by 1 in each row"
    steps = Counter(after - before for before, after in pairwise(values))
    is_unique = len(set(values)) == len(values)
    # Its first rows may be gone, so a counter starts again at about its lowest value.
    restarts = all(
        after <= min(values) + 2 for before, after in pairwise(values) if after <= before
    )
    by_one = max(steps[1] * (is_unique or restarts), steps[-1] * is_unique)
    if by_one >= max(_COUNTER_STEPS, steps.total() / 2) and not _CYCLE_NAME.search(name):
        return "counts the rows"
    is_serial = _SERIAL_NAME.fullmatch(name) and (is_unique or 2 * by_one > steps.total())
    return "looks like a serial number" if is_serial else None


def has_long_tail(values: list[float]) -> bool:
    low, middle, high = quantiles(values, method="inclusive")
    return pstdev(values) > high - low and max(values) > _HUGE * middle


def are_tags(values: list[Any]) -> bool:
    """Tags recur, and in any position, which "Lyon, France" and sentences do not."""
    lists = [cells.tags(value) for value in values]
    counts = Counter(tag for tags in lists for tag in tags)
    if not counts or max(map(len, counts)) > _LONGEST_TAG:
        return False
    if all(isinstance(value, list) or str(value).startswith("[") for value in values):
        return True
    later = Counter(tag for tags in lists for tag in tags[1:])
    movable = sum(counts[tag] for tag in later if later[tag] < counts[tag])
    return 3 * movable >= counts.total() and 3 * len(counts) <= 2 * counts.total()
