"""Weighted search for SQLAlchemy 2: declare `Weighted`, `Space` or `Sketch` on a model."""

from cdr_pg.sqlalchemy.columns import WeightedColumn, weighted_distance
from cdr_pg.sqlalchemy.declaration import Sketch, Space, Weighted
from cdr_pg.sqlalchemy.expressions import Probe, SketchColumns
from cdr_pg.sqlalchemy.reflection import reflect
from cdr_pg.sqlalchemy.spaces import SpaceColumns

__all__ = [
    "Probe",
    "Sketch",
    "SketchColumns",
    "Space",
    "SpaceColumns",
    "Weighted",
    "WeightedColumn",
    "reflect",
    "weighted_distance",
]
