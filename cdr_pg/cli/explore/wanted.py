"""The values that a person typed for a space's fields, read as --query reads them."""

from datetime import timedelta
from typing import Any

from cdr_pg.cli import spelling
from cdr_pg.store.search.space import Space


class Wanted:
    """`values` are ready for a query. `notes` say, by field, where no row has what was typed.

    The `whole_tags` are stored ones, which stay in one piece even if they hold a comma.
    """

    def __init__(self, space: Space, typed: dict[str, Any], whole_tags: set[str]) -> None:
        self._space, self._whole_tags = space, whole_tags
        self.notes: dict[str, str] = {}
        self.values = {field: self._read(field, value) for field, value in typed.items()}
        self.tags = {f: v for f, v in self.values.items() if self._kind(f) == "tags"}

    def _kind(self, field: str) -> str:
        return str(self._space.definition[field]["kind"])

    def _read(self, field: str, typed: Any) -> Any:
        def note(text: str) -> None:
            self.notes[field] = f"{self.notes.get(field, '')} {text}".strip()

        if isinstance(typed, str):
            return spelling.value(self._space, field, typed, note)
        if isinstance(typed, dict):
            return {side: self._bound(field, side, value) for side, value in typed.items()}
        if isinstance(typed, list) and self._kind(field) == "tags":
            read = ([t] if t in self._whole_tags else self._read(field, t) for t in map(str, typed))
            return list(dict.fromkeys(tag for tags in read for tag in tags)) or None
        return typed

    def _bound(self, field: str, side: str, typed: Any) -> Any:
        """A bound of "until" a day includes that day."""
        if side == "at_most" and self._kind(field) == "time" and isinstance(typed, str):
            _, end = spelling.period(typed, f'field "{field}" of the query') or (None, None)
            column = self._space._table.columns[self._space.definition[field]["column"]]
            if end:
                last = end - (timedelta(1) if column.name == "date" else timedelta(microseconds=1))
                return spelling.spelled_time(last, column.name)
        return self._read(field, typed)
