"""Reading attachments back from a database."""

from sqlalchemy import Connection, Table, Text, literal, literal_column, select, text

from cdr_pg.errors import NotFoundError
from cdr_pg.sqlalchemy.elements import TableName
from cdr_pg.sqlalchemy.expressions import SketchColumns
from cdr_pg.store.schema import registry


def reflect(connection: Connection, table: Table, column: str) -> SketchColumns:
    """The sketches of a reflected table's column."""
    matrix = literal_column("matrix", Text)
    found = connection.execute(
        select(literal_column("re_column", Text), literal_column("im_column", Text), matrix)
        .select_from(text("cdr.attachments"))
        .where(
            literal_column("table_name") == TableName(table),
            literal_column("column_name") == literal(column),
            text("NOT is_move_target"),
        )
    ).first()
    if found is None:
        raise NotFoundError(f'column "{column}" of table "{table.name}" has no sketches')
    re, im, name = found
    row = connection.execute(text(f"{registry.SELECT_MATRICES} WHERE name = :name"), {"name": name})
    return SketchColumns(table, column, (re, im), registry.matrix_from_row(*row.one()))
