"""Putting labelled values into the order of the coordinates, or refusing their labels."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdr_pg.errors import InvalidInputError
from cdr_pg.sketch import frames, inputs
from cdr_pg.sketch.coordinates import Coordinates, no_such_field
from cdr_pg.sketch.inputs import VectorsLike

# One value of a wide field: "title_3", "title.3", "title[3]" or "title3".
_NUMBERED = re.compile(r"(.*?)[_. \[]?(\d+)\]?", re.DOTALL)
# What polars calls the columns of an array, and the fields of a struct, that came without names.
_DEFAULT_LABEL = re.compile(r"(?:column_|field_)?(\d+)")


def arrange(
    values: VectorsLike, what: str, coordinates: Coordinates, *, gaps: bool = False
) -> VectorsLike:
    """One vector or a batch, without its labels. What has none is returned as it is.

    A field that the labels leave out is refused, or with `gaps` filled with NaN.
    """
    values = inputs.from_tensor(values)
    if (table := frames.as_table(values)) is not None:
        columns = [table.column(n) for n in range(len(table.labels))]
        return _join(table.labels, columns, what, coordinates, gaps)
    if (row := frames.as_row(values)) is not None:
        if isinstance(values, Mapping):
            _check_keys(row.labels, coordinates)
        if not _is_read_by_position(row, coordinates):
            columns = [_one_cell(value) for value in row.values]
            return _join(row.labels, columns, what, coordinates, gaps)[0]
        values = row.values
    elif hasattr(values, "__arrow_c_array__") or hasattr(values, "__arrow_c_stream__"):
        values = np.asarray(values)
    is_list = isinstance(values, list | tuple) or (
        isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    )
    if is_list and len(values) and _holds_several(values[0]):
        return [
            item if frames.as_row(item) is None else arrange(item, what, coordinates, gaps=gaps)
            for item in values
        ]
    return values


def _holds_several(value: object) -> bool:
    return not isinstance(value, str | bytes) and (
        hasattr(value, "__len__") or hasattr(value, "to_numpy")
    )


def _check_keys(keys: list[Any], coordinates: Coordinates) -> None:
    """A dict is never read by position."""
    fields = coordinates.fields
    for key in keys:
        if _place(key, fields) is None:
            raise no_such_field(coordinates, key)


def _is_read_by_position(row: frames.Row, coordinates: Coordinates) -> bool:
    fields = coordinates.fields
    if row.labels == list(range(len(row.labels))):
        return True
    if _holds_several(row.values[0]):
        # The labels of a data frame's column of vectors name rows, not coordinates.
        return not any(_place(label, fields) for label in row.labels)
    return not fields and _number(row.labels[0]) is None


def _one_cell(value: object) -> NDArray[Any]:
    cell = np.empty(1, object)
    cell[0] = inputs.from_tensor(value)
    return cell


def _as_block(column: NDArray[Any], what: str) -> NDArray[Any]:
    """A column of numbers, or of lists of numbers, with shape (rows, width)."""
    if column.dtype == object:
        cells = [inputs.unwrap(cell) for cell in column]
        # A missing list is as wide as the others.
        widths = {len(cell) for cell in cells if _holds_several(cell) and np.ndim(cell)}
        if widths:
            gap = np.full(max(widths), np.nan)
            cells = [gap if inputs.is_missing(cell) else cell for cell in cells]
        column = inputs.as_array(cells, what, gaps=True)
    if column.dtype.kind not in "biuf" or column.ndim > 2:
        raise InvalidInputError(f"{what} must hold real numbers")
    return column if column.ndim == 2 else column[:, None]


def _join(
    labels: list[Any], columns: list[NDArray[Any]], what: str, coordinates: Coordinates, gaps: bool
) -> NDArray[Any]:
    if not columns:
        inputs.check_length(what, 0, coordinates.dims, coordinates._label)
    fields = coordinates.fields
    places = [_place(label, fields) for label in labels]
    if all(places):
        blocks = [_as_block(column, what) for column in columns]
        return _join_fields([place for place in places if place], blocks, what, coordinates, gaps)
    stranger = labels[places.index(None)]
    numbers = [_number(label) for label in labels]
    is_numbered = None not in numbers
    # Where every coordinate has a name of its own, another name is a mistake.
    if len(fields) == coordinates.dims and not is_numbered and len(labels) > 1:
        raise no_such_field(coordinates, stranger)
    blocks = [_as_block(column, what) for column in columns]
    if is_numbered and not any(places):
        order = _numbered_order([number or 0 for number in numbers], what)
        blocks = [blocks[n] for n in order]
    elif any(places) and not _are_in_place(places, blocks, fields):
        raise no_such_field(coordinates, stranger)
    return np.hstack(blocks)


def _place(label: object, fields: dict[str, int]) -> tuple[str, int] | None:
    """The field that a label names, and its number within that field."""
    if not isinstance(label, str):
        return None
    if label in fields:
        return label, 0
    if numbered := _NUMBERED.fullmatch(label):
        name, number = numbered.groups()
        if fields.get(name, 0) > 1:
            return name, int(number)
    return None


def _number(label: object) -> int | None:
    if isinstance(label, Integral):
        return int(label)
    default = _DEFAULT_LABEL.fullmatch(label) if isinstance(label, str) else None
    return int(default[1]) if default else None


def _numbered_order(numbers: list[int], what: str) -> list[int]:
    order = sorted(range(len(numbers)), key=numbers.__getitem__)
    are_positions = sorted(numbers) == list(range(len(numbers)))
    if not are_positions and numbers != sorted(numbers):
        raise InvalidInputError(
            f"the labels of {what} are numbers that neither rise nor are the positions 0 to "
            f"{len(numbers) - 1}; sort them, or pass .to_numpy() to read them by position"
        )
    return order


def _are_in_place(
    places: list[tuple[str, int] | None], blocks: list[NDArray[Any]], fields: dict[str, int]
) -> bool:
    """Whether reading by position gives each label that names a field to that field."""
    owners = [name for name, size in fields.items() for _ in range(size)]
    start = 0
    for place, block in zip(places, blocks, strict=True):
        end = start + block.shape[1]
        if place and set(owners[start:end]) != {place[0]}:
            return False
        start = end
    return start == len(owners)


def _join_fields(
    places: list[tuple[str, int]],
    blocks: list[NDArray[Any]],
    what: str,
    coordinates: Coordinates,
    gaps: bool,
) -> NDArray[Any]:
    by_field: dict[str, list[NDArray[Any]]] = {name: [] for name in coordinates.fields}
    for position in sorted(range(len(places)), key=places.__getitem__):
        by_field[places[position][0]].append(blocks[position])
    ordered = []
    for name, size in coordinates.fields.items():
        parts = by_field[name]
        width = sum(part.shape[1] for part in parts)
        if width != size:
            if not all(np.isnan(part).all() for part in parts):
                field = f'field "{name}" of {coordinates._label}'
                inputs.check_length(f'"{name}" in {what}', width, size, field)
            if not gaps:
                raise InvalidInputError(f'{what} has no values for field "{name}"')
            parts = [np.full((len(blocks[0]), size), np.nan)]
        ordered += parts
    return np.hstack(ordered)
