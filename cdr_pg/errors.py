"""The exceptions that cdr_pg raises."""

# Added to PostgreSQL's message when a statement needs a library that the server does not have.
WITHOUT_NATIVE = (
    "this database uses the extension cdr_native, which the server lacks. No data is lost:"
    " install the extension there, or run `cdr-pg install --portable` to do without it"
)


class Error(Exception):
    """The base of every cdr_pg exception. `sqlstate` is set when PostgreSQL raised it."""

    sqlstate: str | None = None


class InvalidInputError(Error, ValueError):
    """An argument is malformed or past a limit. Nothing was written."""


class NotFoundError(Error, LookupError):
    """A matrix, collection, column, space or row does not exist."""


class ConflictError(Error):
    """The request contradicts what the database holds, such as a name that is taken."""


class SchemaError(Error):
    """The `cdr` schema or an extension is missing, or its version is unsuitable."""


class ServerError(Error):
    """PostgreSQL could not be started or reached, or refused a statement."""
