"""The table that is searched, as a statement sees it: plain, aliased or through a model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, ColumnElement, FromClause, Select, Table, UniqueConstraint

from cdr_pg.errors import InvalidInputError


@dataclass(frozen=True, eq=False)
class Target:
    """`entity` is the mapper of a model, or what `inspect` gives for an aliased one."""

    table: Table
    alias: FromClause | None = None
    entity: Any = None

    def own(self, column: Column[Any]) -> ColumnElement[Any]:
        """One of the table's columns, as the statement must name it."""
        found = (self.table if self.alias is None else self.alias).corresponding_column(column)
        if found is None:
            raise InvalidInputError(f'this is not an alias of table "{self.table.name}"')
        if self.entity is None:
            return found
        # These marks are how the ORM knows whose column it is, and so which loader criteria
        # and which joins of an inheritance apply. A mapped attribute carries the same ones.
        marked = found._annotate({"parententity": self.entity, "parentmapper": self.entity.mapper})
        return marked._set_propagate_attrs(
            {"compile_state_plugin": "orm", "plugin_subject": self.entity}
        )

    def check_read_by(self, statement: Select[Any]) -> None:
        """Otherwise every row of the statement would be paired with every hit."""
        (wanted,) = self.own(self.key()[0])._from_objects

        def is_among(sources: Iterable[FromClause]) -> bool:
            return any(wanted in source._from_objects for source in sources)

        # Asking for all of the sources compiles the statement, so it comes second.
        if not is_among(statement.columns_clause_froms):
            sources = statement.get_final_froms()
            if sources and not is_among(sources):
                raise InvalidInputError(
                    f'the statement does not read table "{self.table.name}" as this search names'
                    " it; join the table, or search through the alias that the statement uses"
                )

    def column_named(self, name: str) -> Column[Any]:
        for column in self.table.columns:
            if column.name == name:
                return column
        raise InvalidInputError(f'table "{self.table.name}" has no column "{name}"')

    def key(self) -> list[Column[Any]]:
        """The primary key, or else unique columns that cannot be NULL."""
        if self.table.primary_key:
            return list(self.table.primary_key)
        if self.entity is not None:
            mapped = self.entity.mapper.primary_key
            if all(column.table is self.table for column in mapped):
                return list(mapped)
        unique = [list(c) for c in self.table.constraints if isinstance(c, UniqueConstraint)]
        for index in self.table.indexes:
            is_whole = index.dialect_options["postgresql"]["where"] is None
            if index.unique and is_whole and all(isinstance(e, Column) for e in index.expressions):
                unique.append(list(index.columns))
        keys = [key for key in unique if not any(column.nullable for column in key)]
        if not keys:
            raise InvalidInputError(
                f'table "{self.table.name}" has no primary key and no unique NOT NULL one, '
                "which search needs"
            )
        return min(keys, key=lambda key: (len(key), [column.name for column in key]))
