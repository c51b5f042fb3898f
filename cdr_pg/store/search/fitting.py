"""Fitting the weights of fields to a log of searches and clicks."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch import inputs
from cdr_pg.sketch.choices import Choices
from cdr_pg.sketch.inputs import Floats, VectorsLike
from cdr_pg.store.connection.session import quote
from cdr_pg.store.connection.steps import Steps, read
from cdr_pg.store.results import OnProgress, Progress, WeightFit
from cdr_pg.store.search.options import SearchOptions, spelled_key
from cdr_pg.store.search.reader import Reader
from cdr_pg.store.search.table import Table

# For each search: its query, the id that was chosen or None, and the ids that were shown.
Log: TypeAlias = Iterable[tuple[VectorsLike, Any, Iterable[Any]]]

_FOLDS = 5
# Standard errors that a gain must exceed. Random clicks pass this in about one log of a hundred.
_NOISE = 2.5


def fit_weights(reader: Reader, log: Log, progress: OnProgress | None = None) -> Steps[WeightFit]:
    """The weights of the fields that best explain which of the rows shown were chosen.

    Rows are read as they are now. A search is passed over if its chosen row is gone, or if no other
    row is left to compare that with.
    """
    table, fields = reader.table, list(reader.fields)
    if len(fields) < 2:
        raise ConflictError(
            f'fit_weights needs at least two fields, but "{reader.name}" has {len(fields)}'
        )
    if not table.keeps_originals:
        raise ConflictError(f"{table.name} keeps no originals, so its fields cannot be compared")
    entries = list(log)
    usable = []
    for number, entry in enumerate(entries, start=1):
        with _naming_search(number):
            parts = yield from _parts(reader, entry)
        if parts is not None:
            usable.append(parts)
        if progress:
            progress(Progress("reading the log", number, len(entries)))
    if len(usable) < 2:
        raise InvalidInputError(
            "fit_weights needs at least two searches whose chosen row, and another that was shown,"
            f" are still in {table.name}; the log has {len(usable)} of {len(entries)}"
        )
    choices = Choices.of(usable)
    before, after = choices.reciprocal_ranks(np.ones(len(fields))), _held_out_ranks(choices)
    gains = after - before
    return WeightFit(
        weights=dict(zip(fields, np.sqrt(choices.fit()).tolist(), strict=True)),
        before=float(before.mean()),
        after=float(after.mean()),
        # If neither set of weights were better, each gain could as well have had the other sign.
        within_noise=bool(gains.sum() <= _NOISE * np.linalg.norm(gains)),
        searches=len(usable),
        skipped=len(entries) - len(usable),
    )


def _held_out_ranks(choices: Choices) -> Floats:
    """Each search's reciprocal rank, under shares that were fitted without it."""
    folds = np.arange(len(choices)) % _FOLDS
    ranks = np.empty(len(choices))
    for fold in np.unique(folds):
        held_out = folds == fold
        ranks[held_out] = choices[held_out].reciprocal_ranks(choices[~held_out].fit())
    return ranks


@contextmanager
def _naming_search(number: int) -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(f"search {number} of the log: {error}") from error


def _parts(reader: Reader, entry: Any) -> Steps[Floats | None]:
    """A row of parts for each row that was shown, the chosen one first."""
    if isinstance(entry, str | Mapping) or not isinstance(entry, Collection) or len(entry) != 3:
        raise InvalidInputError("it must be a query, the id chosen, and the ids shown")
    query, chosen, shown = entry
    if isinstance(shown, str | bytes | Mapping) or not isinstance(shown, Iterable):
        raise InvalidInputError(f"the rows shown must be a list of ids, not {shown!r}")
    if inputs.is_missing(chosen):
        return None
    table = reader.table
    keys = [spelled_key(table, id) for id in (chosen, *inputs.unwrap(shown))]
    keys = json.loads(json.dumps(keys, default=str))
    options: SearchOptions = {
        "where": f"({', '.join(map(quote, table.key_types))}) IN (SELECT * FROM {_keys(table)})",
        "where_args": {"keys": keys},
        "exact": True,
        "parts": True,
    }
    hits = yield from reader.search(query, None, len(keys), options)
    if not any(hit.id == chosen for hit in hits):
        chosen = yield from _as_hits_spell_it(table, keys[0])
    hits.sort(key=lambda hit: hit.id != chosen)
    if len(hits) < 2 or hits[0].id != chosen:
        return None
    parts = np.array([[hit.parts.get(field, 0) for field in reader.fields] for hit in hits], float)
    return parts if np.isfinite(parts).all() else None


def _as_hits_spell_it(table: Table, key: dict[str, Any]) -> Steps[Any]:
    """A date, for one, is text in a hit."""
    [(row,)] = yield from read(
        f"SELECT to_jsonb(cdr_key)::text FROM {_keys(table)}",
        json.dumps({"keys": [key]}),
    )
    return table.key(table.read_rows([row])[0])


def _keys(table: Table) -> str:
    typed = ", ".join(f"{quote(name)} {table.columns[name].sql}" for name in table.key_types)
    return f"jsonb_to_recordset($1::jsonb -> 'keys') AS cdr_key ({typed})"
