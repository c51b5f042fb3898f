"""Helpers that the adapters' tests share."""

import sqlalchemy as sa


def url(dsn, driver="psycopg"):
    return dsn.replace("postgresql:", f"postgresql+{driver}:")


def engine_of(dsn, **options):
    return sa.create_engine(url(dsn), poolclass=sa.NullPool, **options)
