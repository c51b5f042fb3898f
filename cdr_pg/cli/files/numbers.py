"""Numbers as people write them: 1.200,50 €, (3), 12 min. A whole column says how to read a cell."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any

from cdr_pg.cli.files import cells
from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import library, shown

# A thousand in some countries, and a little more than one in the others.
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# Where these signs come first, no price has three decimals after a comma.
_DOLLARS = re.compile(r"(?<!R)[$£¥₹]\s*-?\d+,")
# Otherwise, a number that fits one of these proves its decimal mark.
_PROOFS = {
    ".": re.compile(r"[\d,'’\s]*\.\d+(e.*)?|\d+(,\d\d\d?)+,\d{3}", re.IGNORECASE),
    ",": re.compile(r"[\d.'’\s]*,\d+(e.*)?|\d+(\.\d{3}){2,}", re.IGNORECASE),
}
# Between them, these group digits in both ways that are in use: 1,234,567 and 12,34,567.
_GROUPINGS = ("en", "en_IN")
# The powers of ten in 80K and $1.2bn. Without a currency, a small m is more likely metres.
_POWERS = {"": 0, "k": 3, "m": 6, "mn": 6, "mio": 6, "b": 9, "bn": 9}
_SUFFIXED = re.compile(rf"({cells.CURRENCY})?(|[kKMB]|bn|mn|Mio|(?<=\W)[mb])({cells.CURRENCY})?")
# 1:23:45, 58:10.5, "2 days, 3:00:00" or 1h 23m. The groups count days, hours, minutes and seconds.
_DAYS = r"(?:(\d+) ?d(?:ays?)?,? ?)?"
_DURATIONS = (
    re.compile(_DAYS + r"(?:(\d+):)?(\d+):([0-5]\d(?:\.\d+)?)"),
    re.compile(
        rf"(?=\d){_DAYS}(?:(\d+) ?h(?:rs?|ours?)? ?)?(?:(\d+) ?m(?:ins?|inutes?)? ?)?"
        r"(?:(\d+) ?s(?:ecs?|econds?)?)?"
    ),
)
_SECONDS = (86400, 3600, 60, 1)


class Numbers:
    def __init__(self, sample: Sample, options: Namespace, note: Callable[[str], None]) -> None:
        self._note = note
        self._sample, self._source, self._given = sample, sample.source, options.decimal
        # The first cell of each column that proves a mark, and under "" the first that cannot.
        self._proofs: dict[str, dict[str, tuple[int, str]]] = {n: {} for n in sample.spellings}
        for name, spellings in sample.spellings.items():
            for place, cell, amount in spellings:
                for mark in _marks(cell, amount):
                    self._proofs[name].setdefault(mark, (place, cell))
        unwanted = set(map(sample.find, options.metadata))
        self._marks = {m for n, ms in self._proofs.items() if n not in unwanted for m in ms if m}
        self._all_marks = {mark for marks in self._proofs.values() for mark in marks if mark}

    def _decimal(self, name: str) -> str:
        """A column's own cells decide, and failing that the other columns, if they agree."""
        source, proofs = self._source, self._proofs[name]
        if own := next(filter(None, proofs), None):
            if own == source.delimiter and "." not in proofs:
                lists = f"if it holds lists, pass --kind {name}=tags or --metadata {name}"
                if "." in self._marks:
                    cause = f'column "{name}" has {shown(proofs[own][1])} beside decimal points'
                    raise source.error(proofs[own][0], f"{cause}; {lists}")
                self._note(f'Decimal commas are assumed in column "{name}"; {lists}.')
            return own
        place, cell = proofs.get("", (0, ""))
        must_ask = bool(cell) and (not cells.is_plain(cell) or source.delimiter == ";")
        marks = self._marks or (self._all_marks if must_ask else set())
        if len(marks) == 1 or not cell:
            return max(marks, default=".")
        [(whole, mark, rest)] = re.findall(r"(\d+)([.,])(\d+)", cell)
        advice = (
            f"--decimal {',.'.replace(mark, '')} reads it as {whole}{rest}, "
            f"and --decimal {mark} as {float(f'{whole}.{rest}')}"
        )
        cause = f'has {shown(cell)}, where "{mark}" may mark decimals or thousands'
        if marks or must_ask:
            raise source.error(place, f'column "{name}" {cause}; {advice}')
        self._note(f'Column "{name}" {cause}. It is taken for decimals; {advice}.')
        return "."

    def holds_durations(self, name: str) -> bool:
        """A column that is all in minutes, say, is just numbers with a unit."""
        if not self._sample.mostly(name, _duration):
            return False
        found = [cells.amount(cell) for _, cell in self._sample.cells(name) if _duration(cell)]
        return None in found or len({amount.unit[:1] for amount in found if amount}) > 1

    def has_suffixes(self, name: str) -> bool:
        """Whether a column mixes powers of ten, as 80K and 1.2M do. Flats 12 and 12B do not."""
        spellings = self._sample.spellings.get(name, ())
        found = [_SUFFIXED.fullmatch(a.unit) for _, _, a in spellings if a.digits.strip("0.,")]
        powers = {_POWERS[match[2].lower()] for match in found if match}
        return all(found) and len(powers) > 1 and powers != {0, 9}

    def example(self, name: str) -> str:
        """The cell that shows most of how a column is written."""
        if self.holds_durations(name):
            return max((str(c) for _, c in self._sample.cells(name) if _duration(c)), key=len)
        return max((cell for _, cell, _ in self._sample.spellings[name]), key=len, default="0")

    def reader(self, name: str) -> Callable[[Any], Any] | None:
        """What makes a column's cells plain numbers, or None if they are that already."""
        if self.holds_durations(name):
            return partial(_seconds, str if self._source.untyped else float)
        if (spellings := self._sample.spellings.get(name)) is None:
            return None
        decimal, untyped = self._given or self._decimal(name), self._source.untyped
        if decimal == "." and untyped and all(cells.is_plain(cell) for _, cell, _ in spellings):
            return None
        found = [cells.amount(cell) for _, cell in self._sample.cells(name)]
        units = Counter(a.unit for a in found if a and a.digits.strip("0.,"))
        signs = [a.unit for _, _, a in spellings if re.fullmatch(cells.CURRENCY, a.unit)]
        unit = max(units, key=units.__getitem__, default="") or next(iter(signs), "")
        plain = _multiplied if self.has_suffixes(name) else _plain
        read = partial(plain, decimal, unit, str if untyped else float)
        for place, cell, _ in spellings:
            try:
                read(cell)
            except ValueError as error:
                cause = f'column "{name}" {error}. {cells.CORRECT_IT}'
                raise self._source.error(place, cause) from None
        return read


def _marks(cell: str, amount: cells.Amount) -> list[str]:
    """The decimal marks that a cell proves, or "" if its mark may as well group thousands."""
    if _EITHER.fullmatch(digits := amount.digits + amount.exponent):
        return ["." if _DOLLARS.search(cell) else ""]
    return [mark for mark, proof in _PROOFS.items() if proof.fullmatch(digits)]


def typed(text: str) -> str:
    """One number, with no column to say how it is written, as the text of a plain one."""
    if not (amount := cells.amount(text)) or not cells.looks_like_number(text, untyped=True):
        raise ValueError(f"has {shown(text)}, which is not a number")
    if cells.is_plain(text):
        return text.strip().replace("−", "-")
    if (marks := _marks(text, amount)) == [""]:
        raise ValueError(f"has {shown(text)}, whose mark may be for decimals or thousands")
    return str(_plain(max(marks, default="."), amount.unit, str, text))


def _duration(cell: Any) -> re.Match[str] | None:
    text = cell.strip() if isinstance(cell, str) and len(cell) < 40 else ""
    return _DURATIONS[0].fullmatch(text) or _DURATIONS[1].fullmatch(text)


def _seconds(as_type: type, cell: Any) -> Any:
    if match := _duration(cell):
        parts = zip(match.groups(), _SECONDS, strict=True)
        return as_type(sum(float(part or 0) * seconds for part, seconds in parts))
    if cells.is_missing(cell) or cell == "0":
        return cell
    raise ValueError(f"has {shown(cell)}, which is no duration like 1:23:45")


def _multiplied(decimal: str, unit: str, as_type: type, cell: Any) -> Any:
    amount = cells.amount(cell)
    found, usual = amount and _SUFFIXED.fullmatch(amount.unit), _SUFFIXED.fullmatch(unit)
    if not (found and usual) or (found[1] or found[3]) not in (None, usual[1] or usual[3]):
        return _plain(decimal, unit, as_type, cell)
    return as_type(Decimal(_plain(decimal, found[0], str, cell)).scaleb(_POWERS[found[2].lower()]))


def _ungrouped(digits: str) -> str:
    """The marks between the groups must stand where some locale puts them."""
    if len(marks := set(re.findall(r"\D", digits))) == 1 and digits[-3:].isdigit():
        babel, grouped = (
            library("babel.numbers", "Grouped thousands"),
            digits.replace(min(marks), ","),
        )
        for locale in _GROUPINGS:
            with suppress(ValueError):
                return str(babel.parse_decimal(grouped, locale, strict=True))
    raise ValueError


def _plain(decimal: str, unit: str, as_type: type, cell: Any) -> Any:
    # Most cells need no more than this, which is many times quicker.
    if not unit and type(cell) is str and cell.replace(decimal, "", 1).lstrip("-").isdecimal():
        return cell.replace(",", ".") if as_type is str else float(cell.replace(",", "."))
    if not (amount := cells.amount(cell)):
        return cell
    if isinstance(cell, cells.Exact):
        decimal = "," if "," in cell else "."
    whole, _, fraction = amount.digits.partition(decimal)
    try:
        whole = whole if whole.isdigit() or not whole else _ungrouped(whole)
        value = float(f"{amount.sign}{whole}.{fraction}{amount.exponent}")
    except ValueError:
        cause = f'which is no number with "{decimal}" as the decimal mark'
        raise ValueError(f"has {shown(cell)}, {cause}") from None
    # A bare 5 beside $5 is plain enough, but not 0.95 beside 95%, or 950 beside 1.2k.
    if value and amount.unit != unit and (amount.unit or not re.fullmatch(cells.CURRENCY, unit)):
        raise ValueError(f"has {shown(cell)}, which is not a finite number{unit and ' in '}{unit}")
    return as_type(value)
