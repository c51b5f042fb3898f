"""Better ways to compare a file's columns: `load` names their options, and --guess takes them."""

import re
import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from statistics import median
from typing import Any

from cdr_pg.cli import output, patterns
from cdr_pg.cli.files import cells, dates, guessing, margins
from cdr_pg.cli.files.fields import FIELD_MARK
from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import Source, shown
from cdr_pg.cli.files.survey import Survey
from cdr_pg.cli.kinds import MOST_FIELDS, Kind
from cdr_pg.errors import Error

# A column of text is a category if it has few values, and a value has some rows on average.
_MOST_CATEGORIES, _ROWS_PER_CATEGORY = 60, 3
# Below this, the logarithm changes too little to be worth it.
_LARGE_COUNT = 20
# With a smaller share of words among numbers, the words are more likely typing errors.
_MIXED = 0.05
# Numbers in mixed units, ranges and the like: 5 kg, 10-20, <5 or 5'11".
_MEASURE = re.compile(r"\W{0,2}(\d[\d.,]*+ ?[^\d\s]{0,8} ?){1,3}")
# Texts of this many words are sentences, and no names.
_PROSE_WORDS = 5
_TRUTHS = [{"true", "false"}, {"yes", "no"}, {"y", "n"}, {"t", "f"}, {"ja", "nein"}, {"oui", "non"}]
_LATITUDE = re.compile(
    r"(?<![^\W_])lat(itude)?(?![^\W_])|(?-i:(?<=[a-z])Lat(itude)?$)", re.IGNORECASE
)
_LONGITUDES = ("longitude", "long", "lon", "lng")


@dataclass(frozen=True)
class Suggestion:
    """`value` is for one of the options that hold a list. Without an option, it is only a note."""

    finding: str
    option: str = ""
    value: Kind | str = ""
    # The rest of the file leaves no doubt.
    certain: bool = False


def _kind(name: str, what: str, kind: str, *, certain: bool = False) -> Suggestion:
    return Suggestion(f'Column "{name}" {what}', "kind", Kind(name, kind, (name,)), certain)


def advise(source: Source, options: Namespace, *, is_new: bool) -> tuple[Sample, Namespace]:
    """The file and the options to load it with. An existing table has settled its kinds."""
    sample = Sample(margins.without(source, options.skip_first, options.skip_last))
    # A file of embeddings is no table of facts, and is not worth reading once more.
    is_table = len(sample.names) <= 2 * MOST_FIELDS and not any(
        map(sample.holds_vectors, sample.names)
    )
    if not (is_table or options.guess):
        return sample, options
    survey = Survey(sample, options := Namespace(**vars(options)))
    for place, what, end, count in _margins(survey, options):
        finding = f"{source.unit.title()} {place} looks like a row of {what}"
        output.note(f"{finding}{_advice([f'--skip-{end}', str(count)], options.guess)}")
        if options.guess:
            setattr(options, f"skip_{end}", count)
            return advise(source, options, is_new=is_new)
    for label in margins.subtotals(survey):
        output.note(f"Rows such as {shown(label)} look like subtotals, but are loaded as data.")
    adviser = _Adviser(survey, options)
    named = {sample.find(name) for kind in options.kinds for name in kind.columns}
    named |= set(map(sample.find, options.categories))
    for found in chain([*adviser.kinds()] if is_new else [], adviser.codes(is_new=is_new)):
        if not found.option:
            output.note(f"{found.finding}.")
            continue
        is_open = not (isinstance(found.value, Kind) and named.intersection(found.value.columns))
        taken = is_open and (options.guess or (found.certain and options.scale))
        words = ["--scale"] * (is_new and not options.scale) + [
            f"--{found.option}",
            str(found.value),
        ]
        output.note(f"{found.finding}{_advice(words, taken)}")
        if taken:
            destination = {"kind": "kinds"}.get(found.option, found.option)
            setattr(options, destination, [*getattr(options, destination), found.value])
    return sample, options


def _advice(words: list[str], taken: bool) -> str:
    return f": using {shlex.join(words)}." if taken else f"; try {shlex.join(words)}."


def _margins(survey: Survey, options: Namespace) -> Iterator[tuple[int, str, str, int]]:
    """Where rows that are no data start, what they hold, their end of the file and their number."""
    if not options.skip_first and margins.starts_with_units(survey):
        yield survey.first[0], "units", "first", 1
    if not options.skip_last and (rows := margins.summaries_at_end(survey)):
        yield rows[0][0], "totals or averages", "last", len(rows)
    if not options.skip_first and margins.starts_with_summary(survey):
        yield survey.first[0], "totals or averages", "first", 1


class _Adviser:
    """What a survey suggests for each column."""

    def __init__(self, survey: Survey, options: Namespace) -> None:
        self._survey, self._sample, self._options = survey, survey.sample, options

    def _free(self) -> list[str]:
        sample, options = self._sample, self._options
        settled = [options.id_column or "id", "metadata", *options.metadata, *sample.source.index]
        settled += options.embed
        settled += [name for kind in options.kinds if kind.name != "log" for name in kind.columns]
        taken, chosen = set(map(sample.find, settled)), set(map(sample.find, options.columns))
        free = [n for n in self._survey.names if n not in taken and not n.startswith(FIELD_MARK)]
        return [name for name in free if name in chosen or not chosen]

    def kinds(self) -> Iterator[Suggestion]:
        free = self._free()
        for place in self._places(free):
            free = [name for name in free if name not in place.columns]
            finding = 'Columns "{}" and "{}" look like a place'.format(*place.columns)
            yield Suggestion(finding, "kind", place)
        categories = set(map(self._sample.find, self._options.categories))
        logs = {self._sample.find(kind.field) for kind in self._options.kinds}
        for name in free:
            if values := self._survey.values(name):
                found = self._of_column(name, values)
                kind = found.value.name if found and isinstance(found.value, Kind) else None
                # The user has chosen, so only a choice that loses something is worth a word.
                mends = "tags" if name in categories else "count" if name in logs else kind
                if found and kind == mends:
                    yield found

    def _of_column(self, name: str, values: list[Any]) -> Suggestion | None:
        is_number = self._sample.holds_numbers(name)
        found = self._of_notation(name) if not is_number else None
        is_amount = is_number or self._unit(values)
        found = found or (self._of_numbers if is_amount else self._of_text)(name, values)
        kind = found.value.name if found and isinstance(found.value, Kind) else None
        # Its gaps would stop the load, cost most of the rows, or set equal rows apart.
        is_sparse = 2 * len(values) < len(self._survey.rows)
        if not is_sparse or kind == "tags" or name in self._asked():
            return found
        if not is_number:
            return (
                Suggestion(f'Column "{name}" is mostly empty, so it is not compared')
                if kind
                else found
            )
        if self._options.missing == "keep" or guessing.doubt_number(
            self._sample, name, exported=False
        ):
            return found
        return self._leave_out(name, "is mostly empty")

    def _of_notation(self, name: str) -> Suggestion | None:
        notation = self._survey.notation
        if name not in self._survey.readers or guessing.is_id_name(name):
            return None
        if notation.holds_durations(name) or notation.has_suffixes(name):
            what = f"holds amounts such as {shown(notation.example(name))}"
            return _kind(name, what, self._tail_kind(name) or "number")
        return None

    def _places(self, free: list[str]) -> Iterator[Kind]:
        folded = {name.casefold(): name for name in free}
        for latitude in filter(_LATITUDE.search, free):
            spellings = (_LATITUDE.sub(word, latitude).casefold() for word in _LONGITUDES)
            if longitude := next((folded[name] for name in spellings if name in folded), None):
                ranges = (
                    (self._survey.numbers(latitude), 90),
                    (self._survey.numbers(longitude), 360),
                )
                if all(found and median(map(abs, found)) <= most for found, most in ranges):
                    field = _LATITUDE.sub("place", latitude) if latitude[0].islower() else ""
                    field = field or _LATITUDE.sub("Place", latitude)
                    field = f"{latitude}_{longitude}" if self._sample.find(field) else field
                    yield Kind(field, "geo", (latitude, longitude))

    def _unit(self, values: list[Any]) -> str | None:
        """The unit in letters that all the values share."""
        units = {amount.unit if (amount := cells.amount(v)) else "" for v in values}
        return min(units) if len(units) == 1 < len(set(map(str, values))) else None

    def _has_signs(self) -> bool:
        """Whether the writer puts currency or percent signs beside numbers."""
        spellings = self._sample.spellings
        return any(
            amount.unit
            for name in self._free()
            if self._sample.holds_numbers(name)
            for _, _, amount in spellings.get(name, ())
        )

    def _of_numbers(self, name: str, values: list[Any]) -> Suggestion | None:
        sample, found = self._sample, self._survey.numbers(name)
        if not sample.holds_numbers(name) and not guessing.is_id_name(name):
            what = f"holds numbers in {self._unit(values)}"
            return _kind(name, what, "number", certain=self._has_signs())
        if guessing.doubt_number(sample, name, exported=False):
            return None
        has_lists = any(re.search(r"\d([;|]|, )\s*\d", str(value)) for value in values)
        if has_lists and (tags := self._of_text(name, values)):
            return tags
        if patterns.are_digit_dates(name, values):
            return _kind(name, "looks like dates", "time")
        if doubt := patterns.doubt_time_digits(name, values):
            return Suggestion(f'Column "{name}" is compared as numbers, though {doubt}')
        if why := patterns.why_a_counter(name, sample.integers(name)):
            return self._leave_out(name, why)
        words = sum(not cells.amount(v) for v in values if isinstance(v, str))
        if words and (category := self._as_category(name, values)):
            return category
        is_padded = any(re.fullmatch(r"\s*0\d\d+\s*", str(value)) for value in values)
        if words > max(1, _MIXED * len(values)) or is_padded:
            return self._leave_out(name, "looks like a code")
        logs = [k for k in self._options.kinds if sample.find(k.field) == name]
        if found and logs and self._survey.lowest(name) == 0:
            return _kind(name, "has 0, which has no logarithm", "count")
        if kind := self._tail_kind(name):
            return _kind(
                name, f"has {'zeros and ' * (kind == 'count')}a few very large values", kind
            )
        return None

    def _tail_kind(self, name: str) -> str | None:
        found = self._survey.numbers(name)
        if len(set(found)) <= 3 or min(found) < 0 or not patterns.has_long_tail(found):
            return None
        if (lowest := self._survey.lowest(name)) > 0:
            return "log"
        return "count" if lowest == 0 and max(found) >= _LARGE_COUNT else None

    def _asked(self) -> set[str | None]:
        options = self._options
        asked = [*options.columns, *options.categories, *(kind.field for kind in options.kinds)]
        return set(map(self._sample.find, asked))

    def _leave_out(self, name: str, why: str) -> Suggestion | None:
        is_asked = name in self._asked()
        return None if is_asked else Suggestion(f'Column "{name}" {why}', "metadata", name)

    def _of_text(self, name: str, values: list[Any]) -> Suggestion | None:
        if any(isinstance(value, dict | bytes) for value in values) or guessing.is_id_name(name):
            return None
        days = [v for v in values if cells.DATE.fullmatch(str(v)[:100]) and dates.orders(v)]
        if 2 * len(days) > len(values):
            return self._as_time(name, values)
        with suppress(ValueError):
            if patterns.are_tags(values):
                return _kind(name, "looks like lists of tags", "tags")
        if any(isinstance(value, list) for value in values):
            return None
        if (category := self._as_category(name, values)) or self._sample.holds_numbers(name):
            return category
        if median(len(str(value).split()) for value in values) >= _PROSE_WORDS:
            how = shlex.join(["--kind", f"{name}=text", "--embed", name])
            return Suggestion(f'Column "{name}" holds prose; {how} searches its words and meaning')
        measures = [value for value in values if _MEASURE.fullmatch(str(value)[:100])]
        if self._options.scale and 2 * len(measures) > len(values) > 1:
            what = f"has values such as {shown(measures[0])}, which are not numbers in one unit"
            return Suggestion(f'Column "{name}" {what}, so it is not compared')
        return None

    def _as_time(self, name: str, values: list[Any]) -> Suggestion:
        try:
            # Where day and month may be swapped, the load asks which comes first.
            with suppress(Error):
                list(map(dates.reader(self._sample, name, self._options, lambda _: None), values))
        except ValueError as error:
            return Suggestion(f'Column "{name}" is not compared, as it {error}')
        return _kind(name, "looks like dates", "time")

    def _as_category(self, name: str, values: list[Any]) -> Suggestion | None:
        found = self._survey.different.get(name, ())
        distinct = {cells.folded(value) for value in found if not cells.is_missing(value)}
        if distinct in _TRUTHS:
            return _kind(name, "holds yes and no", "category")
        if 1 < len(distinct) <= min(_MOST_CATEGORIES, len(values) / _ROWS_PER_CATEGORY):
            return _kind(name, f"has only {len(distinct)} different values", "category")
        return None

    def codes(self, *, is_new: bool) -> Iterator[Suggestion]:
        """NA among codes of two capitals is Namibia or North America, where it is compared."""
        options, sample = self._options, self._sample
        compared = [*options.categories, *(kind.field for kind in options.kinds)]
        seen = {
            name: {str(row[name]).strip() for row in self._survey.rows} - {""}
            for name in self._survey.names
        }
        # A writer who marks gaps with NA does so in other columns too.
        with_na = [name for name in seen if "NA" in seen[name]]
        for name in with_na * (len(with_na) == 1):
            is_code = len(seen[name]) > 1 and all(re.fullmatch("[A-Z]{2}", v) for v in seen[name])
            matters = not is_new or name in map(sample.find, compared)
            if is_code and matters and name not in map(sample.find, options.verbatim):
                yield Suggestion(f'In column "{name}", NA looks like a code', "verbatim", name)
