"""JSON Lines, and a JSON array of rows."""

import json
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from cdr_pg.cli.files import text
from cdr_pg.cli.files.source import File, Row, Source
from cdr_pg.store.values import MAX_NESTING

_TOO_DEEP = f"the JSON is nested more than {MAX_NESTING} levels deep"
_ARRAY_OF_ROWS = re.compile(r"\s*\[\s*[\[{\]]")
_NOT_SPACE = re.compile(r"\S")
_PIECE = 2**18


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f'the key "{key}" appears twice')
    return result


def parse_json(document: str) -> Any:
    try:
        return json.loads(document, object_pairs_hook=_object)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"this is not one JSON value: {error.msg} at column {error.colno}"
        ) from None


def _lines(file: File, encoding: str | None) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(text.lines(file, encoding), start=1):
        if line.strip():
            try:
                yield number, parse_json(line)
            except ValueError as error:
                advice = "; write one row on each line, or an array of rows"
                raise file.error(number, f"{error}{advice * (line.strip() == '{')}") from None


class _Array:
    """Decodes the items of a JSON array one by one, holding little more than one in memory."""

    def __init__(self, file: File, encoding: str | None) -> None:
        self._file, self._pieces = file, text.pieces(file, encoding, _PIECE)
        self._decoder = json.JSONDecoder(object_pairs_hook=_object)
        self._text, self._position, self._row = "", 0, 0

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        self._take("[")
        if not self._take("]"):
            while True:
                self._row += 1
                yield self._row, self._item()
                if self._take("]"):
                    break
                if not self._take(","):
                    raise self._file.error(self._row, 'a "," or "]" must follow it', "row")
        if self._next_character():
            raise self._file.error(self._row, "there is more text after the array", "row")

    def _read_on(self) -> bool:
        """Doubles the text in hand, so that a long item is decoded only a few times."""
        parts, size = [self._text[self._position :]], 0
        for piece in self._pieces:
            parts.append(piece)
            size += len(piece)
            if size > max(_PIECE, len(parts[0])):
                break
        self._text, self._position = "".join(parts), 0
        return size > 0

    def _next_character(self) -> str:
        while not (found := _NOT_SPACE.search(self._text, self._position)):
            if not self._read_on():
                return ""
        self._position = found.start()
        return found[0]

    def _take(self, character: str) -> bool:
        found = self._next_character() == character
        self._position += found
        return found

    def _item(self) -> Any:
        self._next_character()
        while True:
            try:
                value, self._position = self._decoder.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                if len(self._text) > text.MAX_LINE or not self._read_on():
                    cause = f"this is not one JSON value: {error.msg}"
                    raise self._file.error(self._row, cause, "row") from None
            except (RecursionError, ValueError) as error:
                cause = _TOO_DEEP if isinstance(error, RecursionError) else str(error)
                raise self._file.error(self._row, cause, "row") from None
            else:
                return value


def read(file: File, options: Namespace) -> Source:
    is_array = _ARRAY_OF_ROWS.match(text.beginning(file.path, options.encoding))
    unit = "row" if is_array else "line"

    def rows() -> Iterator[Row]:
        for number, value in (_Array if is_array else _lines)(file, options.encoding):
            if not isinstance(value, dict | list):
                cause = f"a {unit} must hold a JSON object or an array of numbers"
                raise file.error(number, cause, unit)
            yield number, value if isinstance(value, dict) else {"embedding": value}

    if file.format == "json" and not is_array:
        head = list(islice(rows(), 2))
        # One object may as well be a table by columns, or a wrapper around the rows.
        if len(head) == 1:
            raise file.error(
                head[0][0],
                "this is one object, and no array of rows. From pandas, save with "
                'orient="records"; if it is a single row, pass --format jsonl',
            )
    return Source(file, rows, unit, open_ended=True)
