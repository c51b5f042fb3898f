"""The example application, through Alembic's real command line."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import psycopg
import pytest

import cdr_pg
from tests.support import ROOT, assert_in_step, column, nearest, one, run_program

STOCK = (
    "import os, shop; from sqlalchemy import create_engine; from sqlalchemy.orm import Session;"
    "shop.stock(Session(create_engine(os.environ['DATABASE_URL'])))"
)


class App:
    def __init__(self, folder, dsn):
        self.folder, self.dsn = shutil.copytree(ROOT / "examples" / "catalogue", folder), dsn
        self.models = self.folder / "models.py"
        self.original = self.models.read_text()

    def run(self, *arguments, check=True):
        url = self.dsn.replace("postgresql:", "postgresql+psycopg:")
        result = subprocess.run(
            [sys.executable, "-B", *arguments],
            cwd=self.folder,
            env=os.environ | {"DATABASE_URL": url},
            capture_output=True,
            text=True,
        )
        assert (result.returncode == 0) == check, result.stdout + result.stderr
        return result.stdout if check else result.stdout + result.stderr

    def alembic(self, *arguments, check=True):
        return self.run("-m", "alembic", *arguments, check=check)

    def migrate(self, name, models):
        """Autogenerate and apply a revision; a second comparison must then find nothing."""
        self.models.write_text(models)
        self.alembic("revision", "--autogenerate", "--rev-id", name, "-m", name)
        self.alembic("upgrade", "head")
        self.alembic("check")
        return (self.folder / "migrations" / "versions" / f"{name}_{name}.py").read_text()


@pytest.fixture
def app(tmp_path, new_database):
    return App(tmp_path / "app", new_database())


def operations(script):
    return re.findall(r"op\.(\w+)\(", script.split("def downgrade")[0])


def test_an_existing_table_gains_search_and_loses_nothing(app):
    with psycopg.connect(app.dsn, autocommit=True) as conn:
        conn.execute("CREATE EXTENSION vector")
        without = re.sub(r"    sketch = Sketch\(.*?index=True\s*\)\n", "", app.original, flags=re.S)
        assert "import pgvector.sqlalchemy" in app.migrate("tables", without)
        app.run("-c", STOCK)
        everything = "SELECT array_agg(p::text ORDER BY id) FROM products p"
        before = one(conn, everything)

        script = app.migrate("search", app.original)
        assert operations(script) == [
            "cdr_install",
            "cdr_create_matrix",
            "cdr_attach",
            "cdr_create_index",
        ]
        assert "seed=0" in script
        assert "import cdr_pg.alembic" in script

        rows = np.array(column(conn, "SELECT embedding::real[] FROM products ORDER BY id"))
        eligible = np.array([n for n in range(0, 1000, 2) if n % 100 < 50])
        expected = [
            f"{weights} {eligible[nearest(rows[eligible], rows[1], w, 5)].tolist()}"
            for weights, w in (
                ({"look": 4}, np.repeat([4, 1, 1], [16, 24, 8])),
                ({"specs": 4}, np.repeat([1, 1, 4], [16, 24, 8])),
            )
        ]
        assert app.run("shop.py").splitlines() == expected

        app.models.write_text(app.original.replace("compression=2", "compression=4"))
        assert "give the changed matrix a new name" in app.alembic("check", check=False)
        smaller = app.models.read_text().replace('name="products"', 'name="smaller"')
        script = app.migrate("move", smaller)
        assert operations(script) == ["cdr_create_matrix", "cdr_move", "cdr_drop_matrix"]
        assert_in_step(conn, "products", cdr_pg.connect(conn).matrix("smaller"))
        assert one(conn, "SELECT count(*) FROM cdr.indexes") == 1

        script = app.migrate("remove", without)
        assert operations(script) == ["cdr_drop_index", "cdr_detach", "cdr_drop_matrix"]
        app.alembic("downgrade", "search")
        assert column(conn, "SELECT matrix FROM cdr.attachments") == ["products"]
        app.alembic("downgrade", "tables")
        assert one(conn, everything) == before
        assert one(conn, "SELECT to_regnamespace('cdr')") is None


def test_a_new_application_also_offline(app, new_database):
    script = app.migrate("all", app.original)
    assert "embedding_re" not in script
    expected = app.run("shop.py")
    offline = app.alembic("upgrade", "head", "--sql")

    dropped = app.migrate("drop", app.original.split("class Product")[0])
    assert "embedding_re" not in dropped
    app.alembic("downgrade", "all")
    app.alembic("downgrade", "base")

    app.models.write_text(app.original)
    app.dsn = new_database()
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", app.dsn, input=offline)
    assert app.run("shop.py") == expected
