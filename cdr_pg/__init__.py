"""Nearest-neighbour search in PostgreSQL where every query brings its own weights."""

from cdr_pg._version import __version__
from cdr_pg.embedding import register_model
from cdr_pg.errors import (
    ConflictError,
    Error,
    InvalidInputError,
    NotFoundError,
    SchemaError,
    ServerError,
)
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.sketch.sizing import Diagnostics, Sizing, diagnose, size_for_ratio, size_for_sample
from cdr_pg.store.aio.client import AsyncDatabase, AsyncSearchable, connect_async
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.database import Database, connect
from cdr_pg.store.results import (
    Explanation,
    Finding,
    Hit,
    Measurement,
    Progress,
    Record,
    Taste,
    WeightFit,
)
from cdr_pg.store.search.column import Column
from cdr_pg.store.search.searchable import Searchable
from cdr_pg.store.search.space import Space
from cdr_pg.store.upkeep.evaluation import evaluate
from cdr_pg.store.upkeep.maintain import Repair
from cdr_pg.store.upkeep.tuning import Tuning, tune

# The name from when only a column with sketches could be searched.
SketchedColumn = Searchable

__all__ = [
    "AsyncDatabase",
    "AsyncSearchable",
    "Collection",
    "Column",
    "ConflictError",
    "Database",
    "Diagnostics",
    "Error",
    "Explanation",
    "Finding",
    "Hit",
    "InvalidInputError",
    "Matrix",
    "Measurement",
    "NotFoundError",
    "Progress",
    "Record",
    "Repair",
    "SchemaError",
    "Searchable",
    "ServerError",
    "Sizing",
    "SketchedColumn",
    "Space",
    "Taste",
    "Tuning",
    "WeightFit",
    "__version__",
    "connect",
    "connect_async",
    "diagnose",
    "evaluate",
    "register_model",
    "size_for_ratio",
    "size_for_sample",
    "tune",
]
