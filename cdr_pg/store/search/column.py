"""A vector column of any table, with or without sketches."""

from collections.abc import Mapping

from cdr_pg.store.connection.session import Session
from cdr_pg.store.connection.steps import Steps
from cdr_pg.store.results import OnProgress
from cdr_pg.store.search import opening
from cdr_pg.store.search.column_reader import ColumnReader
from cdr_pg.store.search.options import Arguments
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.table import Table


class Column(Searchable):
    """Get one from `Database.column` or `Database.attach`."""

    _reader: ColumnReader

    def __init__(
        self, session: Session, table: Table, name: str, fields: Mapping[str, int] | None = None
    ) -> None:
        opening.check_fields(table, name, fields)
        self._own_fields = dict(fields) if isinstance(fields, Mapping) else fields
        super().__init__(session, table, name)

    def _open(self, table: Table, name: str) -> Steps[ColumnReader]:
        return opening.column(table, name, self._session.run, self._own_fields)

    def _build_index(
        self, settings: Arguments, concurrently: bool, progress: OnProgress | None
    ) -> None:
        super()._build_index(self._reader.own_fields_argument() | settings, concurrently, progress)
