import shutil

import pytest

import cdr_pg
from cdr_pg.store.embedded import binaries
from tests.upgrade import RELEASES, checks


@pytest.fixture(scope="session", params=RELEASES, ids=lambda release: release.version)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def old_template(release, lasting_database):
    """The name of a database that an earlier release filled."""
    dsn = lasting_database()
    release.populate(dsn)
    with cdr_pg.connect(dsn) as db:
        return db.connection.info.dbname


@pytest.fixture
def old_db(new_database, old_template):
    with cdr_pg.connect(new_database(old_template)) as db:
        yield db


@pytest.fixture(scope="session")
def fresh_schema(lasting_database, template):
    with cdr_pg.connect(lasting_database(template)) as db:
        return checks.schema(db.connection)


@pytest.fixture
def extension_folder(open_folder, monkeypatch):
    """The extension folder of a private copy of the server, which data folders then use."""
    home = shutil.copytree(binaries.bin_folder().parent, open_folder / "server", symlinks=True)
    monkeypatch.setenv("CDR_PG_BIN", str(home / "bin"))
    return next(home.glob("**/vector.control")).parent
