"""What vectors and weights are checked against: a width, and names for its parts."""

from collections.abc import Mapping

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import layout

_FIELDS_SHOWN = 20


class Coordinates:
    """`fields` names consecutive runs of the `dims` coordinates.

    `label` is what error messages call their owner, such as 'column "embedding"'.
    """

    def __init__(self, dims: int, fields: Mapping[str, int] | None, label: str) -> None:
        self.dims = layout.whole_number("dims", dims, 1, layout.MAX_DIMS)
        self._fields = layout.checked_fields(fields, self.dims)
        self._label = label

    @property
    def fields(self) -> dict[str, int]:
        """Each field's size, in order."""
        return dict(self._fields)


def no_such_field(coordinates: Coordinates, name: object) -> InvalidInputError:
    known = ", ".join(list(coordinates.fields)[:_FIELDS_SHOWN]) or "none"
    return InvalidInputError(f'{coordinates._label} has no field "{name}"; its fields are: {known}')
