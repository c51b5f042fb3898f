"""Attaching a matrix to a space. A lossless sketch must give the space's own distances."""

import numpy as np
import psycopg
import pytest

from tests.spaces import homes
from tests.support import column, one

# Without categories, whose codes only approximate their distance.
FIELDS = {name: kind for name, kind in homes.FIELDS.items() if kind != "category"}
ROWS = homes.make_rows(np.random.default_rng(0), 60)
QUERY = {name: homes.make_rows(np.random.default_rng(1), 1, 0)[0][name] for name in FIELDS}
WEIGHTS = {"photo": 2, "price": 0.5}
TRUSTED = "SELECT (cdr._current_attachment('homes', 'alike')).filled"
FINDINGS = "SELECT remedy FROM cdr._attachment_findings('homes', 'alike', true)"


def assert_distances(conn, fitted_on, rows, table="homes"):
    found = column(
        conn,
        f"SELECT cdr.distance(alike_re, alike_im, p) FROM {table},"
        " cdr.space_probe(%s, 'alike', %s, %s) p ORDER BY id",
        *(table, homes.as_json(QUERY), homes.as_json(WEIGHTS)),
    )
    terms = homes.Formula(fitted_on, FIELDS).parts(QUERY, WEIGHTS, rows)
    np.testing.assert_allclose(found, np.sqrt(sum(terms.values())), rtol=1e-4)


@pytest.fixture(params=["plain", "partitioned"])
def space(request, conn):
    partitioned = request.param == "partitioned"
    conn.execute(f"CREATE TABLE homes ({homes.COLUMNS})" + partitioned * "PARTITION BY RANGE (id)")
    if partitioned:
        conn.execute("CREATE TABLE first PARTITION OF homes FOR VALUES FROM (0) TO (40)")
    homes.insert(conn, ROWS[:40])
    homes.create_space(conn, FIELDS)
    conn.execute("SELECT cdr.create_space_matrix('homes', 'alike', 'm', compression => 1)")
    conn.execute("SELECT cdr.attach('homes', 'alike', 'm', fill => false)")
    conn.execute("CALL cdr.backfill('homes', 'alike')")
    if partitioned:
        conn.execute("CREATE TABLE second PARTITION OF homes DEFAULT")


def test_writes_a_refit_a_move_and_a_detach(conn, space):
    homes.insert(conn, ROWS[40:], first=40)
    conn.execute("UPDATE homes SET price = 5, photo = NULL WHERE id = 0")
    rows = [ROWS[0] | {"price": 5, "photo": None}, *ROWS[1:]]
    assert_distances(conn, ROWS[:40], rows)

    conn.execute("SELECT cdr.refit_space('homes', 'alike')")
    assert_distances(conn, rows, rows)
    assert (one(conn, TRUSTED), column(conn, FINDINGS)) == (True, [])

    conn.execute("SELECT cdr.create_space_matrix('homes', 'alike', 'n', 1, seed => 1)")
    conn.execute("SELECT cdr.move('homes', 'alike', 'n')")
    assert_distances(conn, rows, rows)
    listed = "SELECT column_name, matrix, has_originals FROM cdr.attachments"
    assert conn.execute(listed).fetchall() == [("alike", "n", True)]

    conn.execute("SELECT cdr.detach('homes', 'alike'); SELECT cdr.drop_space('homes', 'alike')")
    assert column(conn, "SELECT proname FROM pg_proc WHERE proname ~ '^cdr_[a-z]+_'") == []


def test_renames_and_a_writer_who_may_only_insert(conn, space, new_role):
    writer = new_role()
    conn.execute(f"""
        CREATE SCHEMA s; GRANT USAGE ON SCHEMA s TO {writer}; GRANT INSERT ON homes TO {writer};
        ALTER TABLE homes SET SCHEMA s; ALTER TABLE s.homes RENAME price TO cost;
        ALTER TABLE s.homes RENAME rooms TO price; SET ROLE {writer};
        INSERT INTO s.homes (id, cost, price) VALUES (40, 1000, 3); RESET ROLE""")
    added = dict.fromkeys(FIELDS) | {"price": 1000, "rooms": 3}
    assert_distances(conn, ROWS[:40], [*ROWS[:40], added], "s.homes")
    with pytest.raises(psycopg.errors.DependentObjectsStillExist):
        conn.execute("ALTER TABLE s.homes DROP cost")


def test_a_fit_that_lapses(conn):
    conn.execute("""
        CREATE TYPE mood AS ENUM ('calm', 'loud');
        CREATE TABLE homes (id int PRIMARY KEY, source mood, renamed int);
        INSERT INTO homes
        SELECT i, ('{calm,loud}'::mood[])[1 + i % 2], i FROM generate_series(1, 40) i""")
    homes.create_space(conn, {"source": "category", "renamed": "number"})
    conn.execute("SELECT cdr.create_space_matrix('homes', 'alike', 'm', 1)")
    conn.execute("SELECT cdr.attach('homes', 'alike', 'm')")
    conn.execute("ALTER TYPE mood RENAME VALUE 'calm' TO 'quiet'")
    assert not one(conn, TRUSTED)
    conn.execute(one(conn, FINDINGS))
    assert (one(conn, TRUSTED), column(conn, FINDINGS)) == (True, [])


def test_spaces_that_cannot_be_sketched(conn):
    conn.execute("""
        CREATE TABLE homes (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (2 * id) STORED);
        INSERT INTO homes SELECT generate_series(1, 40); SELECT cdr.create_matrix('m', 7)""")
    homes.create_space(conn, {"id": "number"})
    homes.create_space(conn, {"twice": "number"}, name="derived")
    for call, message in [
        ("attach('homes', 'alike', 'm')", "does not fit space"),
        ("attach('homes', 'derived', 'm')", "is generated"),
        ("add_sketch_columns('homes', 'alike', 'm')", "has a space"),
    ]:
        with pytest.raises(psycopg.Error, match=message):
            conn.execute(f"SELECT cdr.{call}")


def test_the_index_of_the_sketches_follows_a_refit_and_a_move(conn, space):
    conn.execute("SELECT cdr.create_index('homes', 'alike', source => 'sketches')")
    homes.insert(conn, ROWS[40:], first=40)
    conn.execute("SELECT cdr.refit_space('homes', 'alike')")
    conn.execute("SELECT cdr.create_space_matrix('homes', 'alike', 'n', 1, seed => 1)")
    conn.execute("SELECT cdr.move('homes', 'alike', 'n')")
    assert column(conn, "SELECT source FROM cdr.indexes") == ["sketches"]
    call = "('homes', 'alike', %s::jsonb, %s::jsonb, 5, candidates => 30)"
    question = homes.as_json(QUERY), homes.as_json(WEIGHTS)
    assert one(conn, f"SELECT path FROM cdr.explain{call}", *question) == "index"
    squares = sum(homes.Formula(ROWS, FIELDS).parts(QUERY, WEIGHTS).values())
    found = column(conn, f"SELECT id::int FROM cdr.search{call}", *question)
    assert found == np.argsort(squares)[:5].tolist()
