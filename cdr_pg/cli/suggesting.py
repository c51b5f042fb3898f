"""Better ways to compare a file's columns: `load` names their options, and --guess takes them."""

import math
import re
import shlex
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from statistics import median, pstdev, quantiles
from typing import Any

from cdr_pg.cli import output
from cdr_pg.cli.files import cells, dates, guessing
from cdr_pg.cli.files.fields import FIELD_MARK
from cdr_pg.cli.files.numbers import Numbers
from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import Source
from cdr_pg.cli.kinds import MOST_FIELDS, Kind
from cdr_pg.errors import Error

# Files are often sorted, so at least half this many rows are judged, from all over the file.
_ROWS = 2000
# A column of text is a category if it has few values, and a value has some rows on average.
_MOST_CATEGORIES, _ROWS_PER_CATEGORY = 60, 3
# A few huge values make the standard deviation larger than the range of the middle half, which
# it is not even for an exponential distribution. A logarithm helps if they are multiples of most.
_HUGE = 5
# Below this, the logarithm changes too little to be worth it.
_LARGE_COUNT = 20
# With a smaller share of words among numbers, the words are more likely typing errors.
_MIXED = 0.05
# So many whole numbers in a row count the rows, unless they are years.
_COUNTER_ROWS, _YEARS = 5, range(1500, 2100)
_LONGEST_TAG = 40
_TRUTHS = [{"true", "false"}, {"yes", "no"}, {"y", "n"}, {"t", "f"}, {"ja", "nein"}, {"oui", "non"}]
_LATITUDE = re.compile(
    r"(?<![^\W_])lat(itude)?(?![^\W_])|(?-i:(?<=[a-z])Lat(itude)?$)", re.IGNORECASE
)
_LONGITUDES = ("longitude", "long", "lon", "lng")
_TOTAL = re.compile(
    r"\s*((grand )?totals?|totale|totaal|sum|summe|gesamt|all|合計|合计|итого)?:?\s*", re.IGNORECASE
)


@dataclass(frozen=True)
class Suggestion:
    """`value` is for one of the options that hold a list."""

    finding: str
    option: str
    value: Kind | str
    # The rest of the file leaves no doubt.
    certain: bool = False


def _kind(name: str, what: str, kind: str, *, certain: bool = False) -> Suggestion:
    return Suggestion(f'Column "{name}" {what}', "kind", Kind(name, kind, (name,)), certain)


def advise(source: Source, options: Namespace, *, is_new: bool) -> tuple[Sample, Namespace]:
    """The file and the options to load it with. An existing table has settled its kinds."""
    sample = Sample(source := _without_last(source, options.skip_last))
    # A file of embeddings is no table of facts, and is not worth reading once more.
    is_table = len(sample.names) <= 2 * MOST_FIELDS and not any(
        map(sample.holds_vectors, sample.names)
    )
    if not (is_table or options.guess):
        return sample, options
    survey = _Survey(sample, options := Namespace(**vars(options)))
    if not options.skip_last and survey.ends_in_totals():
        finding = f"{source.unit.title()} {survey.last[0]} looks like a row of totals"
        output.note(f"{finding}{_advice(['--skip-last', '1'], options.guess)}")
        if options.guess:
            return advise(source, Namespace(**vars(options) | {"skip_last": 1}), is_new=is_new)
    named = {sample.find(name) for kind in options.kinds for name in kind.columns}
    named |= set(map(sample.find, options.categories))
    for found in chain([*survey.kinds()] if is_new else [], survey.codes(is_new=is_new)):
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


def _without_last(source: Source, count: int) -> Source:
    if not count:
        return source
    kept = max(0, sum(1 for _ in source.rows()) - count)
    return replace(source, rows=lambda: islice(source.rows(), kept), column=None)


class _Survey:
    """Rows from all over a file, and what they suggest."""

    def __init__(self, sample: Sample, options: Namespace) -> None:
        self._sample, self._options = sample, options
        self._names = [name for name in sample.names if not sample.holds_vectors(name)]
        self._rows: list[dict[str, Any]] = []
        step = 1
        for number, (place, row) in enumerate(sample.source.rows()):
            self.last = place, row
            if number % step == 0:
                self._rows.append({name: row.get(name) for name in self._names})
                if len(self._rows) > _ROWS:
                    self._rows, step = self._rows[::2], 2 * step
        self._readers: dict[str, Callable[[Any], Any] | None] = {}
        notation = Numbers(sample, options, note=lambda _: None)
        for name in self._names:
            # A column that cannot be read gets no advice, and the load says why.
            with suppress(Error):
                if name in sample.spellings or sample.holds_numbers(name):
                    self._readers[name] = notation.reader(name)

    def _number(self, name: str, cell: Any) -> float | None:
        try:
            cell = read(cell) if (read := self._readers[name]) else cell
            return float(cells.numbers([cell], self._sample.source.untyped)[0])
        except (ValueError, KeyError):
            return None

    def _values(self, name: str) -> list[Any]:
        return [row[name] for row in self._rows if not cells.is_missing(row[name])]

    def _numbers(self, name: str) -> list[float]:
        return [n for cell in self._values(name) if (n := self._number(name, cell)) is not None]

    def ends_in_totals(self) -> bool:
        """The last row is called so, or has no name, and a number in it is its column's sum."""
        labels = [c for c in self.last[1].values() if isinstance(c, str) and _TOTAL.fullmatch(c)]
        last = {n: v for n in self._readers if (v := self._number(n, self.last[1].get(n)))}
        is_called_so = any(map(str.strip, labels))
        if not is_called_so and not (labels and len(last) > 1 and len(self._rows) > 3):
            return False
        sums = dict.fromkeys(last, 0.0)
        for _, row in self._sample.source.rows():
            for name in sums:
                sums[name] += self._number(name, row.get(name)) or 0
        # Each of the numbers may have been rounded.
        matches = sum(math.isclose(sums[n], 2 * last[n], rel_tol=1e-3) for n in sums)
        return matches >= (1 if is_called_so else 2)

    def _free(self) -> list[str]:
        sample, options = self._sample, self._options
        settled = [options.id_column or "id", "metadata", *options.metadata, *sample.source.index]
        settled += [name for kind in options.kinds if kind.name != "log" for name in kind.columns]
        taken, chosen = set(map(sample.find, settled)), set(map(sample.find, options.columns))
        free = [n for n in self._names if n not in taken and not n.startswith(FIELD_MARK)]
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
            if values := self._values(name):
                is_number = self._sample.holds_numbers(name) or self._unit(values)
                found = (self._of_numbers if is_number else self._of_text)(name, values)
                kind = found.value.name if found and isinstance(found.value, Kind) else None
                # The user has chosen, so only a choice that loses something is worth a word.
                mends = "tags" if name in categories else "count" if name in logs else kind
                if found and kind == mends:
                    yield found

    def _places(self, free: list[str]) -> Iterator[Kind]:
        folded = {name.casefold(): name for name in free}
        for latitude in filter(_LATITUDE.search, free):
            spellings = (_LATITUDE.sub(word, latitude).casefold() for word in _LONGITUDES)
            if longitude := next((folded[name] for name in spellings if name in folded), None):
                ranges = (self._numbers(latitude), 90), (self._numbers(longitude), 360)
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
        sample, found = self._sample, self._numbers(name)
        if not sample.holds_numbers(name) and not guessing.is_id_name(name):
            what = f"holds numbers in {self._unit(values)}"
            return _kind(name, what, "number", certain=self._has_signs())
        if guessing.doubt_number(sample, name, exported=False):
            return None
        has_lists = any(re.search(r"\d([;|]|, )\s*\d", str(value)) for value in values)
        if has_lists and (tags := self._of_text(name, values)):
            return tags
        first = sample.integers(name)
        if len(first) >= _COUNTER_ROWS and guessing.rises_by_one(first) and first[0] not in _YEARS:
            return self._leave_out(name, "rises by 1 in each row")
        words = sum(not cells.amount(v) for v in values if isinstance(v, str))
        if words and (category := _as_category(name, values)):
            return category
        is_padded = any(re.fullmatch(r"\s*0\d\d+\s*", str(value)) for value in values)
        if words > max(1, _MIXED * len(values)) or is_padded:
            return self._leave_out(name, "looks like a code")
        logs = [k for k in self._options.kinds if sample.find(k.field) == name]
        if found and min(found) == 0 and logs:
            return _kind(name, "has 0, which has no logarithm", "count")
        if len(set(found)) > 3 and min(found) >= 0 and _has_long_tail(found):
            if min(found) > 0:
                return _kind(name, "has a few very large values", "log")
            if max(found) >= _LARGE_COUNT:
                return _kind(name, "has zeros and a few very large values", "count")
        return None

    def _leave_out(self, name: str, why: str) -> Suggestion | None:
        asked = [*self._options.columns, *(kind.field for kind in self._options.kinds)]
        is_asked = name in map(self._sample.find, asked)
        return None if is_asked else Suggestion(f'Column "{name}" {why}', "metadata", name)

    def _of_text(self, name: str, values: list[Any]) -> Suggestion | None:
        if any(isinstance(value, dict | bytes) for value in values) or guessing.is_id_name(name):
            return None
        if all(cells.DATE.fullmatch(str(value)[:100]) and dates.orders(value) for value in values):
            return _kind(name, "looks like dates", "time")
        with suppress(ValueError):
            if _are_tags(values):
                return _kind(name, "looks like lists of tags", "tags")
        if any(isinstance(value, list) for value in values):
            return None
        return _as_category(name, values)

    def codes(self, *, is_new: bool) -> Iterator[Suggestion]:
        """NA among codes of two capitals is Namibia or North America, where it is compared."""
        options, sample = self._options, self._sample
        compared = [*options.categories, *(kind.field for kind in options.kinds)]
        seen = {name: {str(row[name]).strip() for row in self._rows} - {""} for name in self._names}
        # A writer who marks gaps with NA does so in other columns too.
        with_na = [name for name in seen if "NA" in seen[name]]
        for name in with_na * (len(with_na) == 1):
            is_code = len(seen[name]) > 1 and all(re.fullmatch("[A-Z]{2}", v) for v in seen[name])
            matters = not is_new or name in map(sample.find, compared)
            if is_code and matters and name not in map(sample.find, options.verbatim):
                yield Suggestion(f'In column "{name}", NA looks like a code', "verbatim", name)


def _as_category(name: str, values: list[Any]) -> Suggestion | None:
    distinct = {str(value).strip().casefold() for value in values}
    if distinct in _TRUTHS:
        return _kind(name, "holds yes and no", "category")
    if 1 < len(distinct) <= min(_MOST_CATEGORIES, len(values) / _ROWS_PER_CATEGORY):
        return _kind(name, f"has only {len(distinct)} different values", "category")
    return None


def _has_long_tail(values: list[float]) -> bool:
    low, middle, high = quantiles(values, method="inclusive")
    return pstdev(values) > high - low and max(values) > _HUGE * middle


def _are_tags(values: list[Any]) -> bool:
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
