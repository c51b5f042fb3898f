"""A space: several columns of a table, compared field by field."""

from typing import Any

from cdr_pg.sketch import layout
from cdr_pg.store.connection.session import Session
from cdr_pg.store.connection.steps import Steps
from cdr_pg.store.results import OnProgress
from cdr_pg.store.search import opening, space_embedding
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space_reader import SpaceReader
from cdr_pg.store.search.table import Table

_LIST = """
SELECT cdr._qualified(table_name), name FROM cdr.spaces
WHERE has_schema_privilege(cdr._schema_of(table_name), 'USAGE')
    AND has_any_column_privilege(table_name, 'SELECT')
ORDER BY 1, 2
"""
_UNMEASURED = """
SELECT key FROM cdr.spaces, json_each_text(spreads)
WHERE table_name = $1::regclass AND name = $2 AND value IS NULL AND cdr._owns_table(table_name)
"""
_MOST_IN_A_BATCH = 100_000


class Space(Searchable):
    """Get one from `Database.create_space` or `Database.space`."""

    _reader: SpaceReader

    def _open(self, table: Table, name: str) -> Steps[SpaceReader]:
        return opening.space(table, name, self._session.run)

    @property
    def name(self) -> str:
        return self._name

    @property
    def table(self) -> str:
        """The table's name, without its schema."""
        return self._table.own_name

    @property
    def definition(self) -> dict[str, dict[str, Any]]:
        """Each field's settings, such as `kind` and `column`. An unmeasured `scale` is None."""
        return {field: dict(declared) for field, declared in self._reader.definition.items()}

    def refit(self) -> None:
        """Measure the scales that were not given again, and rebuild the index and sketches."""
        self._call("refit_space")
        self._reload()

    def embed(self, *, batch_rows: int = 256, progress: OnProgress | bool | None = None) -> int:
        """Fill the fields that have a `model`, where the text is new; returns how many vectors.

        Each batch commits, so it can be stopped and run again. `progress` is a function, or says
        whether to draw a bar; by default a terminal gets one.
        """
        size = layout.whole_number("batch_rows", batch_rows, 1, _MOST_IN_A_BATCH)
        self._reload()
        definition = self._reader.definition
        with space_embedding.reporting(progress) as report:
            written = space_embedding.fill(self._session, self._table, definition, size, report)
        # A field whose column was empty has no scale yet, and no index can serve it.
        unmeasured = self._session.read(_UNMEASURED, self._table.name, self._name)
        if written and any(definition[field].get("model") for (field,) in unmeasured):
            self.refit()
        return written


def list_all(session: Session) -> list[Space]:
    return [Space(session, table, name) for table, name in session.read(_LIST)]
