"""An embedding's `model`, and the column that it is `of`."""

import psycopg
import pytest

from tests.spaces.homes import create_space
from tests.support import one

MEANING = {"kind": "cosine", "column": "embedding", "model": "o'clock/mini", "of": "body"}


@pytest.fixture
def conn(shared_db):
    with shared_db.connection.transaction(force_rollback=True):
        shared_db.connection.execute(
            "CREATE TABLE notes (id int PRIMARY KEY, body text, embedding vector(2), stars int)"
        )
        yield shared_db.connection


def test_both_are_kept_and_the_column_can_be_renamed(conn):
    create_space(conn, {"meaning": MEANING, "stars": "number"}, "notes", "find")
    conn.execute("ALTER TABLE notes RENAME body TO words")
    fields = one(conn, "SELECT fields FROM cdr.spaces")
    assert fields == {
        "meaning": MEANING | {"of": "words"},
        "stars": {"kind": "number", "column": "stars"},
    }
    create_space(conn, fields, "notes", "find")
    with pytest.raises(psycopg.errors.DuplicateObject):
        create_space(
            conn, fields | {"meaning": fields["meaning"] | {"model": "b"}}, "notes", "find"
        )


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (MEANING | {"of": "bdy"}, 'is of the column "bdy", which table notes does not have'),
        (MEANING | {"model": 7}, 'has 7 as its "model"'),
        ({"kind": "number", "column": "stars", "model": "a"}, 'has the option "model"'),
    ],
)
def test_bad_options_are_named(conn, field, message):
    with pytest.raises(psycopg.Error, match=message):
        create_space(conn, {"meaning": field}, "notes", "find")


def test_sql_says_that_it_takes_the_vector(conn):
    create_space(conn, {"meaning": MEANING}, "notes", "find")
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=r"takes the vector.*clock/mini"):
        conn.execute("""SELECT cdr.search('notes', 'find', '{"meaning": "spare parts"}'::jsonb)""")
