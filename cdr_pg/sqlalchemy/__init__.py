"""Weighted search for SQLAlchemy 2: declare a `Sketch` on a model, or add one to a table."""

from cdr_pg.sqlalchemy.declaration import Sketch
from cdr_pg.sqlalchemy.expressions import Probe, SketchColumns
from cdr_pg.sqlalchemy.reflection import reflect

__all__ = ["Probe", "Sketch", "SketchColumns", "reflect"]
