"""A space: several columns of a table, compared field by field."""

from typing import Any

from cdr_pg.store.connection.session import Session
from cdr_pg.store.connection.steps import Steps
from cdr_pg.store.search import opening
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space_reader import SpaceReader
from cdr_pg.store.search.table import Table

_LIST = """
SELECT cdr._qualified(table_name), name FROM cdr.spaces
WHERE has_schema_privilege(cdr._schema_of(table_name), 'USAGE')
    AND has_any_column_privilege(table_name, 'SELECT')
ORDER BY 1, 2
"""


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


def list_all(session: Session) -> list[Space]:
    return [Space(session, table, name) for table, name in session.read(_LIST)]
