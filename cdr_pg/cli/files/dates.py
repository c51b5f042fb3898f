"""Dates and times in their common spellings. A whole column says whether the day comes first."""

import re
import shlex
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from functools import cache
from typing import Any

from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import library, shown

ORDERS = ("DMY", "MDY", "YMD")
_LANGUAGES = ("en", "de", "es", "fr", "it", "nl", "pt")
# Three numbers whose order is open, as they do not begin with a whole year.
_OPEN = re.compile(r"(?<![\d:./-])(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)(?![\d:])")
# A time of day and its offset, with any name of a zone before or after that.
_OFFSET = re.compile(
    r"(?P<time>\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\b\.?)?|\d ?[ap]m) ?\(?"
    r"(?:(?P<zone>[a-z]{1,5}) ?)?(?P<sign>[-+−])(?(zone) ?)(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?"
    r"(?!\d)\)?(?: \(.*\)| (?-i:[A-Z]{3,5})$)?",
    re.IGNORECASE,
)
# How a spreadsheet shows a month: Jan-24. It shows a day as 24-Jan.
_MONTH_AND_YEAR = re.compile(r"([^\W\d]+)\.?(?:-| ?['’])(\d\d)")
# Dates that are nothing but digits, by their length. Days may have lost their leading zero.
_DIGITS = {
    14: {"YMD": "%Y%m%d%H%M%S"},
    12: {"YMD": "%Y%m%d%H%M"},
    10: {"YMD": "%Y%m%d%H"},
    8: {"YMD": "%Y%m%d", "DMY": "%d%m%Y", "MDY": "%m%d%Y"},
    6: {"YM": "%Y%m", "YMD": "%y%m%d", "DMY": "%d%m%y", "MDY": "%m%d%y"},
}
_YEARS = range(1900, 2100)


def orders(cell: Any) -> set[str]:
    """Those in which a cell can be read."""
    if not (match := _OPEN.search(str(cell))):
        return set(ORDERS)
    parts = {order: dict(zip(order, map(int, match.groups()), strict=True)) for order in ORDERS}
    return {order for order, part in parts.items() if 0 < part["M"] <= 12 and 0 < part["D"] <= 31}


def may_be_day_first(text: str) -> bool:
    match = _OPEN.search(text)
    return match is not None and "DMY" in orders(text) and int(match[1]) != int(match[2])


def _column_orders(sample: Sample, name: str) -> set[str]:
    possible = set(ORDERS)
    if any(_OPEN.search(str(cell)) for _, cell in sample.cells(name)):
        for _, row in sample.source.rows():
            if len(possible := possible & orders(row.get(name)) or possible) == 1:
                break
    return possible


@cache
def _parser() -> Any:
    dateutil = library("dateutil.parser", "Dates that are not written like 2024-01-31")
    names = library("babel.dates", "Dates that are not written like 2024-01-31").get_month_names
    months = [names(width, locale=code) for code in _LANGUAGES for width in ("wide", "abbreviated")]
    words = {
        "MONTHS": [
            ("Sept",) * (n == 9) + tuple(m[n].rstrip(".") for m in months) for n in range(1, 13)
        ],
        "JUMP": [*dateutil.parserinfo.JUMP, "de"],
    }
    return dateutil.parser(type("Words", (dateutil.parserinfo,), words)())


def _digits(cell: Any) -> str:
    text = str(cell).strip().removesuffix(".0")
    return text.zfill(len(text) + len(text) % 2) if text.isdecimal() else ""


def digit_patterns(values: list[Any]) -> dict[str, str]:
    """For dates like 20231231, the orders that fit all the values, each with its pattern."""

    def fits(text: str, pattern: str) -> bool:
        with suppress(ValueError):
            moment = datetime.strptime(text, pattern)
            return moment.year in _YEARS and moment.strftime(pattern) == text
        return False

    candidates = _DIGITS.get(len(_digits(values[0])), {}) if values else {}
    found = {o: p for o, p in candidates.items() if all(fits(_digits(v), p) for v in values)}
    return {"YM": found["YM"]} if "YM" in found else found


def _only_utc(zone: str | None, seconds: int | None) -> int | None:
    if seconds or (zone and seconds is None):
        raise ValueError("a name such as CST stands for several zones")
    return seconds


def _without_offset(text: str) -> tuple[str, timezone | None]:
    """dateutil would drop the offset of GMT +2, and reverse those of GMT+2 and CEST+0200."""
    if not (match := _OFFSET.search(text)):
        return text, None
    if not match["minutes"] and (match["zone"] or "UTC").upper() not in ("UTC", "GMT"):
        raise ValueError("POSIX writes CET-1 for an hour ahead")
    offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
    return _OFFSET.sub(r"\g<time>", text), timezone(offset if match["sign"] == "+" else -offset)


def _moment(text: str, patterns: list[str], order: set[str]) -> datetime:
    for pattern in patterns:
        with suppress(ValueError, re.error):
            return datetime.strptime(text, pattern)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    text, zone = _without_offset(text)
    if month := _MONTH_AND_YEAR.fullmatch(text):
        text = f"{month[1]} 1, {month[2]}"
    # Left to itself, dateutil swaps day and month where it must, and takes any number for a date.
    order = order & orders(text) if _OPEN.search(text) else {"MDY"}
    if len(order) != 1 or not re.fullmatch(r"\d{4}|.*[^\d.,].*|.*\..*\..*", text):
        raise ValueError
    first, no_year = {"dayfirst": "DMY" in order, "yearfirst": "YMD" in order}, datetime.min
    moment: datetime = _parser().parse(text, no_year, tzinfos=_only_utc, **first)
    if moment.year == no_year.year:
        raise ValueError
    return moment.replace(tzinfo=zone) if zone else moment


def in_utc(moment: datetime) -> datetime:
    """A time without a zone is UTC already."""
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def typed(text: str) -> tuple[datetime, datetime | None]:
    """A time that stands alone, and the end of it if it is a whole day, month or year."""
    start = _moment(" ".join(text.split()), [], {"MDY"})
    if re.search(r"\d(:\d|T\d| ?[ap]\.?m|h)", text, re.IGNORECASE):
        return start, None
    parts = len(re.findall(r"\d{1,4}|[^\W\d]{3,}", text))
    if parts > 2 or re.search(r"\d{8}", text):
        return start, start + timedelta(days=1)
    return start, (start + timedelta(days=31 if parts == 2 else 366)).replace(day=1)


def _order(sample: Sample, name: str, possible: set[str]) -> set[str]:
    """What the other columns agree on, where a column leaves the order of day and month open."""
    others = [_column_orders(sample, n) for n in sample.names if sample.holds_dates(n)]
    if len(agreed := possible.intersection(*others)) == 1:
        return agreed
    found = sample.cells(name)
    place, cell = next((c for c in found if _OPEN.search(str(c[1]))), found[0])
    choices = " or ".join(f"--date-format {choice}" for choice in sorted(possible))
    cause = f'column "{name}" has {shown(cell)}, whose day and month may be swapped'
    raise sample.source.error(place, f"{cause}; pass {choices}")


def _whole_column_digits(sample: Sample, name: str) -> dict[str, str]:
    """The first rows of a sorted file may all be from the start of one month."""
    found = digit_patterns([cell for _, cell in sample.cells(name)])
    if len(found) > 1:
        values = {str(v) for _, row in sample.source.rows() if _digits(v := row.get(name))}
        return digit_patterns(list(values)) or found
    return found


def reader(
    sample: Sample, name: str, options: Namespace, note: Callable[[str], None]
) -> Callable[[Any], datetime]:
    """What reads a column's cells, in UTC."""
    patterns = [text for text in options.date_format if text not in ORDERS]
    given = set(options.date_format) & set(ORDERS)
    digits = _whole_column_digits(sample, name)
    order = given & set(digits) or set(digits) or given or _column_orders(sample, name)
    is_open = digits or any(_OPEN.search(str(cell)) for _, cell in sample.cells(name))
    if len(order) > 1 and is_open and not patterns:
        order = _order(sample, name, order)
    patterns += [digits[only] for only in order if len(order) == 1 and digits]
    is_past, this_year = name in map(sample.require, options.past), datetime.now(UTC).year
    first_future: list[str] = []

    def read(cell: Any) -> datetime:
        text = (digits and _digits(cell)) or " ".join(str(cell).split())
        try:
            moment = _moment(text, patterns, order)
            if moment.year > this_year and str(moment.year) not in text:
                if is_past:
                    return in_utc(moment.replace(year=moment.year - 100))
                if not first_future:
                    first_future.append(text)
                    note(
                        f'In column "{name}", {shown(cell)} is taken for the year {moment.year}; '
                        f"--past {shlex.quote(name)} makes it {moment.year - 100}."
                    )
            return in_utc(moment)
        except (ValueError, ArithmeticError):
            advice = "--date-format takes a pattern such as '%d.%m.%Y %H:%M' or '%b %y'"
            raise ValueError(f"has {shown(cell)}, which is no time; {advice}") from None

    return read
