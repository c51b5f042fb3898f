"""Import this in Alembic's env.py. It adds the `op.cdr_*` operations and autogenerates them."""

from cdr_pg.alembic import autogenerate as _autogenerate  # noqa: F401
