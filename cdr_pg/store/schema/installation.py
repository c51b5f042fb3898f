"""Installing the `cdr` schema, and checking that the installed one suits this package."""

from cdr_pg._version import __version__
from cdr_pg.errors import SchemaError, ServerError
from cdr_pg.store.connection.session import Session
from cdr_pg.store.schema import scripts

_FEATURE_NOT_SUPPORTED = "0A000"


def install(session: Session, *, plpython: bool = False) -> None:
    try:
        with session.transaction():
            session.rows(scripts.install_script())
            if plpython:
                session.rows(scripts.plpython_script())
    except ServerError as error:
        if error.sqlstate != _FEATURE_NOT_SUPPORTED:
            raise
        raise SchemaError(str(error)) from error.__cause__


def installed(session: Session) -> tuple[int, str, str] | None:
    """The installed format, release and digest."""
    if session.value("SELECT to_regclass('cdr._version') IS NULL"):
        return None
    return session.rows("SELECT format, release, digest FROM cdr._version")[0]


def _numbers(release: str) -> list[int]:
    return [int(part) for part in release.split(".")]


def require(session: Session) -> None:
    """A later release of the same format is fine: that is the state during a rolling upgrade."""
    state = installed(session)
    if state is None:
        raise SchemaError("cdr_pg is not installed in this database; run `cdr-pg install`")
    stored_format, release, _ = state
    if stored_format > scripts.format_version():
        raise SchemaError(
            f"the cdr schema is from cdr_pg {release} (format {stored_format}), "
            f"which is newer than {__version__}; upgrade the package"
        )
    if stored_format < scripts.format_version() or _numbers(release) < _numbers(__version__):
        raise SchemaError(f"the cdr schema is from cdr_pg {release}; run `cdr-pg install`")


def is_outdated(session: Session) -> bool:
    state = installed(session)
    return state is None or (
        state[2] != scripts.digest() and _numbers(state[1]) <= _numbers(__version__)
    )
