"""Every database test gets a database of its own, on a real server."""

import os
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psycopg
import pytest
from hypothesis import HealthCheck, settings

import cdr_pg
from tests.support import ROOT, needs, one, with_parts

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--test-dsn", help="a superuser's DSN, to use in place of the embedded server")
    parser.addoption("--test-docker", action="store_true", help="build and use docker/Dockerfile")
    parser.addoption("--citus-dsn", help="a superuser's DSN for a Citus coordinator")


def pytest_report_header(config):
    with ExitStack() as stack:
        if config.getoption("--test-docker"):
            return "server: docker/Dockerfile"
        with psycopg.connect(start_server(config, stack)) as conn:
            query = "SELECT default_version FROM pg_available_extensions WHERE name = 'vector'"
            version = conn.info.parameter_status("server_version")
            return f"server: PostgreSQL {version}, pgvector {conn.execute(query).fetchone()[0]}"


def start_server(config, stack):
    if dsn := config.getoption("--test-dsn"):
        return dsn
    if config.getoption("--test-docker"):
        from testcontainers.community.postgres import PostgresContainer
        from testcontainers.core.image import DockerImage

        image = DockerImage(ROOT, tag="cdr-pg:test", dockerfile_path="docker/Dockerfile")
        container = PostgresContainer(str(stack.enter_context(image)), driver=None)
        return stack.enter_context(container).get_connection_url()
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    return stack.enter_context(cdr_pg.connect(folder)).dsn


@pytest.fixture(scope="session")
def admin(request):
    with ExitStack() as stack:
        yield stack.enter_context(cdr_pg.connect(start_server(request.config, stack)))


@pytest.fixture(scope="session", autouse=True)
def _without_advice_on_an_early_pgvector(request):
    """Another server may have one, and `doctor` would say so everywhere. Ours must not."""
    if not (request.config.getoption("--test-dsn") or os.environ.get("CDR_PG_BIN")):
        yield
        return
    doctor = cdr_pg.Database.doctor

    def is_on_own_pgvector(db, finding):
        version = "SELECT extversion FROM pg_extension WHERE extname = 'vector'"
        return "known faults" in finding.problem and one(db.connection, version) in finding.problem

    def other_findings(db, *arguments, **options):
        findings = doctor(db, *arguments, **options)
        return [found for found in findings if not is_on_own_pgvector(db, found)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cdr_pg.Database, "doctor", other_findings)
        yield


def _databases(admin):
    names = []

    def create(template="template0"):
        names.append(f"cdr_test_{uuid.uuid4().hex[:12]}")
        admin.connection.execute(f"CREATE DATABASE {names[-1]} TEMPLATE {template}")
        return with_parts(admin.dsn, dbname=names[-1])

    yield create
    for name in names:
        admin.connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(scope="session")
def lasting_database(admin):
    yield from _databases(admin)


@pytest.fixture
def new_database(admin, new_role):
    """Makes empty databases. They go before the roles, which may own objects in them."""
    yield from _databases(admin)


@pytest.fixture
def new_role(admin):
    names = []

    def create():
        names.append(f"cdr_role_{uuid.uuid4().hex[:12]}")
        admin.connection.execute(f"CREATE ROLE {names[-1]}")
        return names[-1]

    yield create
    for name in names:
        admin.connection.execute(f"DROP ROLE {name}")


@pytest.fixture(scope="session")
def template(lasting_database):
    with cdr_pg.connect(lasting_database()) as db:
        db.install()
        return db.connection.info.dbname


@pytest.fixture(scope="session")
def native_template(lasting_database, template):
    with cdr_pg.connect(lasting_database(template)) as db:
        _install(db, native=True)
        return db.connection.info.dbname


@pytest.fixture(scope="module")
def path(request):
    """Whether `db` and `shared_db` have cdr_native. `both_paths` and `native_path` choose it."""
    return getattr(request, "param", "portable")


def _template_of(request, path):
    return request.getfixturevalue("native_template" if path == "native" else "template")


@pytest.fixture
def db(request, new_database, path):
    with cdr_pg.connect(new_database(_template_of(request, path))) as database:
        yield database


@pytest.fixture
def conn(db):
    return db.connection


@pytest.fixture(scope="module")
def shared_db(request, lasting_database, path):
    with cdr_pg.connect(lasting_database(_template_of(request, path))) as database:
        yield database


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def _install(db, **parts):
    try:
        db.install(**parts)
    except cdr_pg.SchemaError as error:
        needs(False, str(error))


@pytest.fixture
def plpython(db):
    _install(db, plpython=True)


@pytest.fixture
def native(db):
    _install(db, native=True)


@pytest.fixture
def open_folder():
    """A scratch folder that another account can enter, unlike pytest's."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)
