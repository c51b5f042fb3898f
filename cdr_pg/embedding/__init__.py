"""Turning text into vectors, for the fields of a space that name a `model` (docs/spaces.md)."""

from cdr_pg.embedding.digests import is_digest_column
from cdr_pg.embedding.models import DEFAULT_MODEL, Model, load, register_model

__all__ = ["DEFAULT_MODEL", "Model", "is_digest_column", "load", "register_model"]
