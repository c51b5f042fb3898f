"""Finding the labels in pandas, polars and Arrow objects, without importing those libraries."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdr_pg.errors import InvalidInputError


@dataclass(frozen=True)
class Row:
    """Values that each have a label. A value is a number, or all the numbers of a field."""

    labels: list[Any]
    values: list[Any]


@dataclass(frozen=True)
class Table:
    """Labelled columns. `column` reads one by its position."""

    labels: list[Any]
    column: Callable[[int], NDArray[Any]]

    def rows(self) -> list[Row]:
        columns = [self.column(n) for n in range(len(self.labels))]
        return [Row(self.labels, list(values)) for values in zip(*columns, strict=True)]


def _is_pandas(values: object) -> bool:
    return hasattr(type(values), "iloc")


def as_row(values: Any) -> Row | None:
    """A dict, a named tuple or a pandas Series, or None for anything else."""
    if isinstance(values, Row):
        return values
    if isinstance(values, Mapping):
        return Row(list(values), list(values.values()))
    if isinstance(values, tuple) and hasattr(values, "_fields"):
        return Row(list(values._fields), list(values))
    if _is_pandas(values) and values.ndim == 1:
        return Row(values.index.tolist(), list(values.to_numpy()))
    return None


def as_table(values: Any) -> Table | None:
    """A data frame, an Arrow table or an array of structs, or None for anything else."""
    if isinstance(values, np.ndarray):
        if values.ndim != 1 or not (names := values.dtype.names):
            return None
        return Table(list(names), lambda n: values[names[n]])
    if _is_pandas(values):
        if values.ndim != 2:
            return None
        return Table(list(values.columns), lambda n: np.asarray(values.iloc[:, n]))
    if hasattr(values, "column_names"):  # an Arrow table or record batch
        return Table(list(values.column_names), lambda n: np.asarray(values.column(n)))
    if hasattr(values, "to_series") and hasattr(values, "columns"):  # a polars frame
        return Table(list(values.columns), lambda n: np.asarray(values.to_series(n)))
    if hasattr(values, "struct") and hasattr(values.dtype, "fields"):  # polars structs
        return as_table(values.struct.unnest())
    return None


def check_same_order(**arguments: Any) -> None:
    """Refuse pandas objects that are paired by position, and hold the same rows in other orders.

    The default index 0, 1, 2… says nothing about a row, so it is never compared.
    """
    indexes = [
        (name, values.index)
        for name, values in arguments.items()
        if _is_pandas(values) and not np.array_equal(values.index, np.arange(len(values)))
    ]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            raise InvalidInputError(
                f"{first_name} and {name} have the same row labels in different orders; "
                "align them, or pass .to_numpy() to pair them by position"
            )
