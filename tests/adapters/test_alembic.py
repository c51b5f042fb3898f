"""The example application, through Alembic's real command line."""

import os
import re
import shutil
import subprocess
import sys

import psycopg
import pytest

from tests.spaces.homes import Formula
from tests.support import ROOT, column, one, run_program

STOCK = (
    "import os, shop; from sqlalchemy import create_engine; from sqlalchemy.orm import Session;"
    "shop.stock(Session(create_engine(os.environ['DATABASE_URL'])))"
)


class App:
    def __init__(self, folder, dsn):
        self.folder, self.dsn = shutil.copytree(ROOT / "examples" / "catalogue", folder), dsn
        self.models = self.folder / "models.py"
        self.original = self.models.read_text()

    def run(self, *arguments):
        url = self.dsn.replace("postgresql:", "postgresql+psycopg:")
        result = subprocess.run(
            [sys.executable, "-B", *arguments],
            cwd=self.folder,
            env=os.environ | {"DATABASE_URL": url},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def alembic(self, *arguments):
        return self.run("-m", "alembic", *arguments)

    def migrate(self, name, models):
        """Autogenerate and apply a revision, and return its text."""
        self.models.write_text(models)
        self.alembic("revision", "--autogenerate", "--rev-id", name, "-m", name)
        self.alembic("upgrade", "head")
        return (self.folder / "migrations" / "versions" / f"{name}_{name}.py").read_text()


@pytest.fixture
def app(tmp_path, new_database):
    return App(tmp_path / "app", new_database())


def operations(script):
    return re.findall(r"op\.(\w+)\(", script.split("def downgrade")[0])


def expected_output(conn):
    """What shop.py must print, by the formula of a space."""
    fields = {"look": "cosine", "description": "cosine", "price": "log", "brand": "category"}
    stored = "SELECT look::real[], description::real[], price, brand_id FROM products ORDER BY id"
    rows = [dict(zip(fields, row, strict=True)) for row in conn.execute(stored)]
    eligible = column(
        conn,
        "SELECT p.id FROM products p JOIN brands b ON b.id = brand_id"
        " WHERE b.ships_abroad AND p.in_stock AND p.id <> 1",
    )
    formula, lines = Formula(rows, fields), []
    for weights in column(conn, "SELECT weights FROM shoppers ORDER BY id"):
        best = sorted(eligible, key=formula.distances(rows[1], weights).__getitem__)[:5]
        lines.append(f"{weights} {best}")
    return lines


def test_an_existing_table_gains_search_and_loses_nothing(app):
    with psycopg.connect(app.dsn, autocommit=True) as conn:
        conn.execute("CREATE EXTENSION vector")
        without = re.sub(r"    alike = Space\(.*?index=True,\s*\)\n", "", app.original, flags=re.S)
        assert "import pgvector.sqlalchemy" in app.migrate("tables", without)
        app.run("-c", STOCK)
        everything = "SELECT array_agg(p::text ORDER BY id) FROM products p"
        before = one(conn, everything)

        script = app.migrate("search", app.original)
        assert operations(script) == ["cdr_install", "cdr_create_space", "cdr_create_index"]
        assert "import cdr_pg.alembic" in script
        app.alembic("check")
        assert app.run("shop.py").splitlines() == expected_output(conn)

        app.alembic("downgrade", "tables")
        assert one(conn, everything) == before
        assert one(conn, "SELECT to_regnamespace('cdr')") is None


def test_a_new_application_offline(app, new_database):
    app.alembic("revision", "--autogenerate")
    script = app.alembic("upgrade", "head", "--sql")
    app.dsn = new_database()
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", app.dsn, input=script)
    printed = app.run("shop.py").splitlines()
    with psycopg.connect(app.dsn, autocommit=True) as conn:
        assert printed == expected_output(conn)
        app.alembic("downgrade", "base")
        assert one(conn, "SELECT to_regnamespace('cdr')") is None
