"""The example project and the samples of docs/django.md, through Django's own command line."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import psycopg

from tests.adapters.support import has_native
from tests.spaces.homes import Formula
from tests.support import ROOT, one

PROJECT = ROOT / "examples" / "lettings"
PAGE = (ROOT / "docs" / "django.md").read_text()
MODEL, MIGRATION, COMMANDS, SEARCHES, OPERATOR = re.findall(
    r"^```\w+\n(.*?)^```", PAGE, re.S | re.M
)
LATER = """
from django.db import migrations
from cdr_pg.django import CreateIndex, Install

class Migration(migrations.Migration):
    atomic = False
    dependencies = [("homes", "0002_alike")]
    operations = [Install(upgrade=True), CreateIndex("home", "photo", concurrently=True, m=8)]
"""
# One process does it all, since Django is slow to start.
VISIT = """
from django.core.management import call_command
from django.test import Client
call_command("makemigrations", "--check", "--dry-run")
wishes = {"rent": 900, "area": 60, "city": "Lyon", "pets": "on", "thrift": 3, "page": 2}
print(Client(SERVER_NAME="localhost").get("/homes/", wishes).text)
"""


def test_the_page_quotes_the_project():
    assert MODEL in (PROJECT / "homes" / "models.py").read_text()
    assert MIGRATION in (PROJECT / "homes" / "migrations" / "0002_alike.py").read_text()


def test_from_the_migrations_to_a_paged_list_and_back(tmp_path, new_database):
    dsn, folder = new_database(), shutil.copytree(PROJECT, tmp_path / "examples" / "lettings")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run(*command, cwd=folder):
        settings = os.environ | {"DATABASE_URL": dsn, "PATH": path}
        result = subprocess.run(command, cwd=cwd, env=settings, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    (folder / "homes" / "migrations" / "0003_later.py").write_text(LATER)
    run("sh", "-ec", COMMANDS, cwd=tmp_path)
    with psycopg.connect(dsn, autocommit=True) as conn:
        assert one(conn, "SELECT fitted FROM cdr.spaces")
        indexes = conn.execute("SELECT column_name, valid, m = 8 FROM cdr.indexes ORDER BY 1")
        assert indexes.fetchall() == [("alike", True, False), ("photo", True, True)]

        script = SEARCHES + "assert len(page) == 20 and len(like_it) == len(cheapest_of_50) == 5\n"
        if has_native(conn):
            conn.execute("CREATE EXTENSION cdr_native")
            script += OPERATOR
        output = run("python", "manage.py", "shell", "-c", script + VISIT)
        page = json.loads(output.splitlines()[-1])

        homes = conn.execute(
            "SELECT h.id, rent, area, city = 'Lyon' AND takes_pets"
            " FROM homes_home h JOIN homes_agency a ON a.id = agency_id"
        ).fetchall()
        rows = [{"rent": rent, "area": area} for _, rent, area, _ in homes]
        formula = Formula(rows, {"rent": "log", "area": "number"})
        gaps = formula.distances({"rent": 900, "area": 60}, {"rent": 3})
        expected = [homes[n][0] for n in np.argsort(gaps) if homes[n][3]]
        assert page["count"] == len(expected) == 80
        assert [home["id"] for home in page["homes"]] == expected[10:20]

        run("python", "manage.py", "migrate", "homes", "zero")
        assert one(conn, "SELECT to_regnamespace('cdr')") is None
