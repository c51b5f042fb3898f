"""The statements of migrations. Each has literal values, so that it also works offline."""

from cdr_pg.store.connection.session import literal
from cdr_pg.store.schema import native

# The extension needs pgvector, but nothing of the schema cdr.
INSTALL_NATIVE = f"""DO $both$
BEGIN
    CREATE EXTENSION IF NOT EXISTS vector;
    EXECUTE $script${native.ADD_SCRIPT}$script$;
END $both$"""
UNINSTALL_NATIVE = "DROP EXTENSION IF EXISTS cdr_native"


def call(function: str, *values: object, named: str = "") -> str:
    """`named` holds further arguments as SQL, each after a comma."""
    return f"SELECT cdr.{function}({', '.join(map(literal, values))}{named})"
