"""The index that a declaration asks for."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from cdr_pg.store.connection.session import literal


@dataclass(frozen=True)
class IndexOptions:
    """Arguments of `cdr.create_index`. None leaves the choice to the database."""

    source: str | None = None
    fields: dict[str, int] | None = None
    dims: int | None = None
    field_graphs: bool | None = None
    m: int | None = None
    ef_construction: int | None = None
    compact: bool | None = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def as_sql(self) -> str:
        """The given arguments, each after a comma."""
        return "".join(
            f", {name} => {literal(json.dumps(value) if name == 'fields' else value)}"
            for name, value in self.given().items()
        )
