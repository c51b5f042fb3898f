"""The earlier place of `cdr_pg.store.values`."""

from cdr_pg.store.values import *  # noqa: F403
