"""The operations that lead from what the database holds to what the models declare."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from alembic.operations import MigrateOperation

from cdr_pg.alembic import operations
from cdr_pg.alembic.state import Place, State, TableKey
from cdr_pg.orm.definitions import IndexOptions, columns_of


@dataclass
class Changes:
    """`schemas` has the tables that autogenerate compares, each with the schema that its model
    names. `retyped` has the columns whose type Alembic changes: what stands on such a column is
    taken down before, and built again after.
    """

    wanted: State
    found: State
    schemas: dict[TableKey, str | None]
    retyped: set[Place]

    def before(self) -> Iterator[MigrateOperation]:
        """What goes before Alembic's own operations."""
        for place, indexes in self._in_scope(self.found.indexes):
            if not self._keeps_indexes(place):
                # The first drops them all, but each one's reverse builds one again.
                yield from (self._on(place, operations.DropIndex, index) for index in indexes)
        for place, attachment in self._in_scope(self.found.attachments):
            if not self._keeps_attachment(place):
                yield self._on(place, operations.Detach, attachment.matrix)
        for place, definition in self._in_scope(self.found.spaces):
            if not self._keeps_space(place):
                yield self._on(place, operations.DropSpace, definition)

    def after(self) -> Iterator[MigrateOperation]:
        for name, matrix in self.wanted.matrices.items():
            if name not in self.found.matrices:
                yield operations.CreateMatrix(matrix)
        for place in self.wanted.attachments:
            yield from self._attach(place)
        for place, definition in self.wanted.spaces.items():
            if not self._keeps_space(place):
                yield self._on(place, operations.CreateSpace, definition)
        for place, indexes in self.wanted.indexes.items():
            if not self._keeps_indexes(place):
                yield from (self._on(place, operations.CreateIndex, index) for index in indexes)
        for name in self._matrices_left_unused():
            yield operations.DropMatrix(name, self.found.matrices[name])

    def _attach(self, place: Place) -> Iterator[MigrateOperation]:
        new = self.wanted.attachments[place]
        if not self._keeps_attachment(place):
            yield self._on(place, operations.Attach, new.matrix)
            return
        old, (key, _) = self.found.attachments[place], place
        # The sketch columns follow a vector column that an earlier revision renamed.
        for old_name, new_name in zip(old.column_names, new.column_names, strict=True):
            if old_name != new_name:
                yield operations.RenameColumn(
                    key[1], old_name, modify_name=new_name, schema=self.schemas[key]
                )
        if old.matrix != new.matrix:
            yield self._on(place, operations.Move, new.matrix, old.matrix)

    def _matrices_left_unused(self) -> list[str]:
        """Those that this migration takes the last column from."""
        attachments = self.found.attachments.items()
        ours = {old.matrix for (key, _), old in attachments if key in self.schemas}
        others = {old.matrix for (key, _), old in attachments if key not in self.schemas}
        return sorted(ours - others - self.found.pinned - self.wanted.matrices.keys())

    def _keeps_attachment(self, place: Place) -> bool:
        is_in_both = place in self.found.attachments and place in self.wanted.attachments
        return is_in_both and place not in self.retyped

    def _keeps_space(self, place: Place) -> bool:
        old, new = self.found.spaces.get(place, {}), self.wanted.spaces.get(place, {})
        columns = {(place[0], name) for field in old.values() for name in columns_of(field)}
        return list(old.items()) == list(new.items()) and not columns & self.retyped

    def _keeps_indexes(self, place: Place) -> bool:
        old, new = self.found.indexes.get(place, []), self.wanted.indexes.get(place, [])
        return (
            place not in self.retyped
            and self._keeps_space(place)
            and all(any(self._serves(index, asked) for index in old) for asked in new)
            and all(any(self._serves(index, asked) for asked in new) for index in old)
        )

    def _serves(self, index: IndexOptions, asked: IndexOptions) -> bool:
        """A setting that the model leaves open may have any value."""
        index = replace(index, compact=bool(index.compact))
        if not self.found.has_native:  # every index is then portable, whatever is asked
            asked = replace(asked, portable=None)
        return (
            (index.source == "originals") == (asked.source == "originals")
            and list((index.fields or {}).items()) == list((asked.fields or {}).items())
            and all(getattr(index, name) == value for name, value in asked.given().items())
        )

    def _in_scope(self, things: dict[Place, Any]) -> list[tuple[Place, Any]]:
        return [(place, thing) for place, thing in things.items() if place[0] in self.schemas]

    def _on(self, place: Place, operation: Any, *more: object) -> MigrateOperation:
        key, name = place
        made: MigrateOperation = operation(key[1], name, *more, schema=self.schemas[key])
        return made
