"""Numbers as people write them: 1.200,50 €, (3), 12 min. A whole column says how to read a cell."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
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


class Numbers:
    def __init__(self, sample: Sample, options: Namespace, note: Callable[[str], None]) -> None:
        self._note = note
        self._sample, self._source, self._given = sample, sample.source, options.decimal
        # The first cell of each column that proves a mark, and under "" the first that cannot.
        self._proofs: dict[str, dict[str, tuple[int, str]]] = {n: {} for n in sample.spellings}
        for name, spellings in sample.spellings.items():
            for place, cell, amount in spellings:
                digits = amount.digits + amount.exponent
                marks = [mark for mark, proof in _PROOFS.items() if proof.fullmatch(digits)]
                if _EITHER.fullmatch(digits):
                    marks = ["." if _DOLLARS.search(cell) else ""]
                for mark in marks:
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

    def reader(self, name: str) -> Callable[[Any], Any] | None:
        """What makes a column's cells plain numbers, or None if they are that already."""
        if (spellings := self._sample.spellings.get(name)) is None:
            return None
        decimal, untyped = self._given or self._decimal(name), self._source.untyped
        if decimal == "." and untyped and all(cells.is_plain(cell) for _, cell, _ in spellings):
            return None
        found = [cells.amount(cell) for _, cell in self._sample.cells(name)]
        units = Counter(a.unit for a in found if a and a.digits.strip("0.,"))
        signs = [a.unit for _, _, a in spellings if re.fullmatch(cells.CURRENCY, a.unit)]
        unit = max(units, key=units.__getitem__, default="") or next(iter(signs), "")
        read = partial(_plain, decimal, unit, str if untyped else float)
        for place, cell, _ in spellings:
            try:
                read(cell)
            except ValueError as error:
                cause = f'column "{name}" {error}. {cells.CORRECT_IT}'
                raise self._source.error(place, cause) from None
        return read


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
