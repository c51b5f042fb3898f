"""Installing the `cdr` schema, and checking that the installed one suits this package."""

from cdr_pg._version import __version__
from cdr_pg.errors import InvalidInputError, SchemaError, ServerError
from cdr_pg.store.connection.session import Session
from cdr_pg.store.connection.steps import Steps, read
from cdr_pg.store.schema import native as cdr_native
from cdr_pg.store.schema import notices, scripts

_FEATURE_NOT_SUPPORTED = "0A000"


def prepare_folder(session: Session) -> None:
    """A folder follows the package. Only a new one gets cdr_native without being asked."""
    if is_outdated(session):
        available, has_it = cdr_native.state(session)
        install(session, native=available and (has_it or installed(session) is None))


def install(
    session: Session, *, plpython: bool = False, native: bool = False, portable: bool = False
) -> None:
    if native and portable:
        raise InvalidInputError("native adds cdr_native and portable removes it; ask for one")
    try:
        # The script warns of work that is left to the user.
        with session.transaction(), notices.logged(session, "WARNING"):
            session.rows(scripts.install_script())
            if plpython:
                session.rows(scripts.plpython_script())
            if native:
                session.rows(cdr_native.ADD_SCRIPT)
            if portable:
                cdr_native.remove(session)
    except ServerError as error:
        if error.sqlstate != _FEATURE_NOT_SUPPORTED:
            raise
        raise SchemaError(str(error)) from error.__cause__


def installed(session: Session) -> tuple[int, str, str] | None:
    return session.run(_installed())


def _installed() -> Steps[tuple[int, str, str] | None]:
    """The installed format, release and digest."""
    [(is_absent, has_release)] = yield from read(
        "SELECT to_regclass('cdr._version') IS NULL, to_regclass('cdr._release') IS NOT NULL"
    )
    if is_absent:
        return None
    rows = yield from read("SELECT format, release, digest FROM cdr._version")
    # A dump of the schema alone leaves that table empty.
    if not rows and has_release:
        rows = yield from read("SELECT format, release, digest FROM cdr._release")
    return rows[0] if rows else None


def _numbers(release: str) -> list[int]:
    return [int(part) for part in release.split(".")]


def require(session: Session) -> None:
    session.run(check())


def check() -> Steps[None]:
    """A later release of the same format is fine: that is the state during a rolling upgrade."""
    state = yield from _installed()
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
