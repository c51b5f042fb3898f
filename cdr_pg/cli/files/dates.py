"""Dates and times in their common spellings. A whole column says whether the day comes first."""

import re
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from typing import Any

from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import library, shown

ORDERS = ("DMY", "MDY", "YMD")
_LANGUAGES = ("en", "de", "es", "fr", "it", "nl", "pt")
# Three numbers whose order is open, as they do not begin with a whole year.
_OPEN = re.compile(r"(?<![\d:./-])(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)(?![\d:])")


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


def _offset(zone: str | None, seconds: int | None) -> int | None:
    if zone and seconds is None:
        raise ValueError("a name such as CST stands for several zones")
    return seconds


def _moment(text: str, patterns: list[str], order: set[str]) -> datetime:
    for pattern in patterns:
        with suppress(ValueError, re.error):
            return datetime.strptime(text, pattern)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    # Left to itself, dateutil swaps day and month where it must, and takes any number for a date.
    order = order & orders(text) if _OPEN.search(text) else {"MDY"}
    if len(order) != 1 or not re.fullmatch(r"\d{4}|.*[^\d.,].*|.*\..*\..*", text):
        raise ValueError
    # It would also read GMT+1 as POSIX does, an hour behind.
    text, no_year = re.sub(r"(GMT|UTC)(?=[-+])", "", text), datetime.min
    first = {"dayfirst": "DMY" in order, "yearfirst": "YMD" in order}
    moment: datetime = _parser().parse(text, no_year, tzinfos=_offset, **first)
    if moment.year == no_year.year:
        raise ValueError
    return moment


def reader(sample: Sample, name: str, options: Namespace) -> Callable[[Any], datetime]:
    """What reads a column's cells. A time without a zone is UTC."""
    patterns = [text for text in options.date_format if text not in ORDERS]
    order = set(options.date_format) & set(ORDERS) or _column_orders(sample, name)
    if len(order) > 1 and not patterns:
        for place, cell in [c for c in sample.cells(name) if _OPEN.search(str(c[1]))][:1]:
            others = [_column_orders(sample, n) for n in sample.names if sample.holds_dates(n)]
            if len(agreed := order.intersection(*others)) != 1:
                choices = " or ".join(f"--date-format {choice}" for choice in sorted(order))
                cause = f'column "{name}" has {shown(cell)}, whose day and month may be swapped'
                raise sample.source.error(place, f"{cause}; pass {choices}")
            order = agreed

    def read(cell: Any) -> datetime:
        try:
            moment = _moment(" ".join(str(cell).split()), patterns, order)
            return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        except (ValueError, ArithmeticError):
            advice = "--date-format takes a pattern such as '%d.%m.%Y %H:%M'"
            raise ValueError(f"has {shown(cell)}, which is no time; {advice}") from None

    return read
