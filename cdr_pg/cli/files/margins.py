"""Rows that a spreadsheet puts around its data: units above it, and totals or averages below."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from cdr_pg.cli.files import cells
from cdr_pg.cli.files.source import Row, Source
from cdr_pg.cli.files.survey import Survey

_SUMMARY = re.compile(
    r"((grand|overall|weighted|column) )?(averages?|avg|mean|median|std\.? ?(dev)?|stdev|sd"
    r"|standard deviation|minimum|maximum|durchschnitt|mittelwert|moyenne|promedio|m[eé]dia"
    r"|gemiddelde?|среднее|平均值?)\.?( \(.*\)| of all.*)?|(grand total|total g[eé]n[eé]ral)",
    re.IGNORECASE,
)
# These may also name a firm or a person, so the numbers or a neighbour must bear them out.
_TOTAL = re.compile(
    r"(totals?|totale|totaal|sum|summe|gesamt\w*|insgesamt|all|overall|合計|合计|итого)( \(.*\))?",
    re.IGNORECASE,
)
_STATISTIC = re.compile(r"min|max|count|n|range|variance|\d\d%", re.IGNORECASE)
_SUBTOTAL = re.compile(r"(.* )?(sub-?)?total|zwischensumme|sous-total", re.IGNORECASE)


def without(source: Source, first: int, last: int) -> Source:
    if not (first or last):
        return source
    end = max(0, sum(1 for _ in source.rows()) - last) if last else None
    return replace(source, rows=lambda: islice(source.rows(), first, end), column=None)


def _label(row: dict[str, Any]) -> str:
    """A row's first text."""
    texts = (cell for cell in row.values() if isinstance(cell, str) and not cells.is_missing(cell))
    return next(
        (text.strip(" :*") for text in texts if not cells.looks_like_number(text, True)), ""
    )


def _is_summary(survey: Survey, found: Row, beside: list[Row]) -> bool:
    """`beside` are the rows that are no data either, if this one is not."""
    row, label = found[1], _label(found[1])
    numbers = {n: value for n in survey.readers if (value := survey.number(n, row.get(n)))}
    if _SUMMARY.fullmatch(label):
        # "Average" is also a grade, which other rows then have too.
        return bool(numbers) and sum(_label(other) == label for other in survey.rows) <= 1
    is_nameless = not label and any(map(cells.is_blank, row.values())) and len(survey.rows) > 3
    if not (_TOTAL.fullmatch(label) or (is_nameless and len(numbers) > 1)):
        return False
    sums, count = dict.fromkeys(numbers, 0.0), 0
    for other in survey.sample.source.rows():
        if other[0] not in (place for place, _ in [found, *beside]):
            count += 1
            for name in sums:
                sums[name] += survey.number(name, other[1].get(name)) or 0
    # Each of the numbers may have been rounded.
    matches = sum(
        any(math.isclose(sums[name], times * numbers[name], rel_tol=1e-3) for times in (1, count))
        for name in sums
    )
    return count > 1 and matches >= (1 if label else 2)


def summaries_at_end(survey: Survey) -> list[Row]:
    block: list[Row] = []
    for found in reversed(survey.last):
        label = _label(found[1])
        is_named = any(word.fullmatch(label) for word in (_SUMMARY, _TOTAL, _STATISTIC))
        if not is_named and (label or block):
            break
        block.insert(0, found)
    # Someone called Max may stand above the totals, but hardly beside a Min or a Count.
    if sum(bool(_STATISTIC.fullmatch(_label(row))) for _, row in block) > 1:
        return block if any(_is_summary(survey, found, block) for found in block) else []
    starts = (n for n, found in enumerate(block) if _is_summary(survey, found, block[n:]))
    return block[next(starts, len(block)) :]


def starts_with_summary(survey: Survey) -> bool:
    return bool(_label(survey.first[1])) and _is_summary(survey, survey.first, [])


def starts_with_units(survey: Survey) -> bool:
    """The first row has no number, and above most columns of numbers a word that no other has."""
    row, names = survey.first[1], [n for n in survey.readers if survey.sample.holds_numbers(n)]
    units = [
        n for n in names if not cells.is_missing(row.get(n)) and survey.values(n).count(row[n]) == 1
    ]
    has_digits = any(re.match(r"\W*\d", str(row[name])) for name in units)
    is_bare = units and all(cells.is_missing(cell) for n, cell in row.items() if n not in units)
    return (
        len(survey.rows) > 2
        and not has_digits
        and bool(is_bare or 2 * len(units) >= max(3, len(names)))
    )


def subtotals(survey: Survey) -> Iterator[str]:
    """The labels of those among the data. One row called Total is more likely a firm."""
    labels = [label for row in survey.rows[:-1] if _SUBTOTAL.fullmatch(label := _label(row))]
    if len(labels) < len(survey.rows) / 2 and labels != ["Total"]:
        yield from labels[:1]
