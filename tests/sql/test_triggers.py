"""The trigger that is written for a table, and the writes that could once go round it."""

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg import Matrix
from tests.support import (
    assert_in_step,
    column,
    fill,
    ids,
    nearest,
    needs_matching_programs,
    one,
    run_program,
    stored,
    text,
)

M = Matrix(12, 3, name="m")
LOSSLESS = Matrix(12, compression=1, name="lossless")
ROWS = np.float32(np.random.default_rng(0).normal(size=(60, 12)))
DOUBLE = """
    CREATE FUNCTION twice() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN NEW.embedding := NEW.embedding + NEW.embedding; RETURN NEW; END';
    CREATE TRIGGER "{}" BEFORE INSERT OR UPDATE ON c FOR EACH ROW EXECUTE FUNCTION twice()"""


def trusted(conn, table="t", name="embedding"):
    return one(conn, "SELECT (cdr._current_attachment(%s, %s)).filled", table, name)


def findings(conn, table="t", name="embedding"):
    query = "SELECT * FROM cdr._attachment_findings(%s, %s, true)"
    return conn.execute(query, [table, name]).fetchall()


def generated(conn):
    return column(conn, "SELECT proname FROM pg_proc WHERE proname ~ '^cdr_s(ketch|tale)_'")


def work_of(conn, statement):
    """The functions that a statement calls, and its scans of the catalogs and the registry."""
    calls = "SELECT funcname, calls FROM pg_stat_xact_user_functions"
    scans = """SELECT relname, seq_scan + idx_scan FROM pg_stat_xact_all_tables
        WHERE relname IN ('pg_trigger', '_matrices')"""
    with conn.transaction():
        conn.execute("SET LOCAL track_functions = 'pl'")
        before = dict(conn.execute(f"{calls} UNION ALL {scans}").fetchall())
        conn.execute(statement)
        after = dict(conn.execute(f"{calls} UNION ALL {scans}").fetchall())
    return {name: count - before.get(name, 0) for name, count in after.items()}


@pytest.fixture
def table(db, conn):
    db.create_matrix(M)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(12))")
    fill(conn, "t", ROWS[:20])
    return db.attach("t", "embedding", "m")


@pytest.fixture
def partitioned(db, conn):
    """`early` is older than the attachment, and `late` is newer."""
    db.create_matrix(LOSSLESS)
    conn.execute("""
        CREATE TABLE t (id int PRIMARY KEY, embedding vector(12)) PARTITION BY RANGE (id);
        CREATE TABLE middle PARTITION OF t FOR VALUES FROM (0) TO (40) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF middle FOR VALUES FROM (0) TO (20);
        SELECT cdr.attach('t', 'embedding', 'lossless');
        CREATE TABLE late PARTITION OF t FOR VALUES FROM (40) TO (100);
        CREATE TABLE rest PARTITION OF middle DEFAULT""")
    fill(conn, "t", ROWS)
    assert trusted(conn)
    return db.column("t", "embedding")


@pytest.mark.parametrize(
    "matrix",
    [
        Matrix(12, 3, name="plain"),
        Matrix(13, compression=1, name="odd"),
        Matrix(200, 2, name="long blocks"),
        Matrix(40, 5, rows_per_block=3, permute=True, name="it's $code$"),
        Matrix(1, 1, name="one"),
    ],
    ids=lambda matrix: matrix.name,
)
@pytest.mark.parametrize("kind", ["vector", "real[]"])
def test_the_written_function_agrees_with_the_definition(shared_db, rng, matrix, kind):
    conn = shared_db.connection
    rows = rng.normal(size=(9, matrix.dims)) * 10.0 ** rng.integers(-3, 3, (9, matrix.dims))
    rows[:4] *= [[0], [1e33], [1e-16], [1e-10]]
    rows[4, 1:] *= 1e-35
    with conn.transaction(force_rollback=True):
        shared_db.create_matrix(matrix)
        conn.execute(f"CREATE TABLE t (id int PRIMARY KEY, embedding {kind})")
        shared_db.attach("t", "embedding", matrix.name)
        for key, row in enumerate(np.float32(rows)):
            conn.execute(f"INSERT INTO t VALUES (%s, %s::vector::{kind})", [key, text(row)])
        assert_in_step(conn, "t", matrix)
        # To the last bit, so that a row is at distance 0 from itself.
        same = (
            "SELECT bool_and((embedding_re, embedding_im) = (re, im))"
            " FROM t, cdr.sketch(%s, embedding)"
        )
        assert one(conn, same, matrix.name)


def test_a_write_looks_nothing_up(conn, table):
    copy = "INSERT INTO t SELECT id + {}, embedding FROM t WHERE id < 20"
    conn.execute(copy.format(100))
    work = work_of(conn, copy.format(200))
    assert work[generated(conn)[0]] == 20
    assert work["pg_trigger"] == work["_matrices"] == 0


def test_columns_that_swap_names_under_an_open_session(db, conn, table):
    """The old names exist again, so the written function would use the wrong columns."""
    db.create_matrix(Matrix(12, 3, seed=5, name="other"))
    conn.execute("INSERT INTO t VALUES (50, %s)", [text(ROWS[50])])
    with psycopg.connect(db.dsn) as other:
        other.execute("""
            ALTER TABLE t RENAME embedding TO "old, ON ""one"" ";
            ALTER TABLE t RENAME embedding_re TO old_re;
            ALTER TABLE t RENAME embedding_im TO old_im;
            ALTER TABLE t ADD embedding vector(12); SELECT cdr.attach('t', 'embedding', 'other')""")
    old = 'old, ON "one" '
    for key in 51, 52:
        conn.execute(
            "INSERT INTO t VALUES (%s, %s, NULL, NULL, %s)", [key, text(ROWS[key]), text(ROWS[0])]
        )
        np.testing.assert_allclose(stored(conn, "t", "old")[key], M.sketch(ROWS[key]), atol=1e-6)
        assert_in_step(conn, "t", db.matrix("other"))
        for problem, remedy in findings(conn, name=old):
            assert (key, "before a rename" in problem) == (51, True)
            conn.execute(remedy)
    assert work_of(conn, "UPDATE t SET old_re = NULL")["pg_trigger"] == 0


def test_a_rename_within_one_statement(conn, table):
    conn.execute("""DO $$ BEGIN
        UPDATE t SET embedding = embedding + embedding;
        ALTER TABLE t RENAME embedding TO v;
        UPDATE t SET v = v + v;
        ALTER TABLE t RENAME v TO embedding;
    END $$""")
    assert_in_step(conn, "t", M)


def test_roles_and_schemas(db, conn, new_role):
    """Neither the table's old schema nor default privileges may lock out a writer or a reader."""
    owner, user = new_role(), new_role()
    db.create_matrix(M)
    conn.execute(f"""
        CREATE SCHEMA staging AUTHORIZATION {owner}; CREATE SCHEMA live AUTHORIZATION {owner};
        GRANT USAGE ON SCHEMA live TO {user}; SET ROLE {owner};
        ALTER DEFAULT PRIVILEGES REVOKE ALL ON TYPES FROM PUBLIC;
        ALTER DEFAULT PRIVILEGES REVOKE ALL ON FUNCTIONS FROM PUBLIC;
        CREATE TABLE staging.t (id int PRIMARY KEY, embedding vector(12)) PARTITION BY HASH (id);
        SELECT cdr.attach('staging.t', 'embedding', 'm');
        CREATE TABLE live.p PARTITION OF staging.t FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        ALTER TABLE staging.t SET SCHEMA live; GRANT SELECT, INSERT ON live.t TO {user};
        RESET ROLE; ALTER SCHEMA staging RENAME TO gone; SET ROLE {user}""")
    fill(conn, "live.t", ROWS)
    assert_in_step(conn, "live.t", M)
    assert trusted(conn, "live.t")
    assert ids(db.column("t", "embedding", schema="live").search(ROWS[3])) == nearest(ROWS, ROWS[3])

    conn.execute(f"SET ROLE {owner}")
    [(_, remedy)] = findings(conn, "live.t")
    conn.execute(f"{remedy} DROP SCHEMA gone; SELECT cdr.detach('live.t', 'embedding')")
    assert generated(conn) == []


def test_an_owner_who_may_not_create_functions(db, conn, new_role):
    owner = new_role()
    db.create_matrix(M)
    conn.execute(f"""CREATE TABLE t (id int PRIMARY KEY, embedding vector(12));
        ALTER TABLE t OWNER TO {owner}; SET ROLE {owner}""")
    db.attach("t", "embedding", "m")
    fill(conn, "t", ROWS)
    assert_in_step(conn, "t", M)
    assert (generated(conn), findings(conn)) == ([], [])


def test_a_dropped_tables_function_goes_with_the_next_attach(db, conn, table):
    conn.execute("DROP TABLE t; CREATE TEMP TABLE u (id int, embedding vector(12))")
    conn.execute("CREATE TABLE v (embedding vector(12))")
    conn.execute("SELECT cdr.attach('u', 'embedding', 'm'), cdr.attach('v', 'embedding', 'm')")
    fill(conn, "u", ROWS)
    assert_in_step(conn, "u", M)
    assert len(generated(conn)) == 2


def test_writes_in_the_replica_role(conn, table):
    conn.execute("SET session_replication_role = replica")
    fill(conn, "t", ROWS[20:], first=20)
    conn.execute("UPDATE t SET embedding = embedding + embedding WHERE id < 5")
    assert_in_step(conn, "t", M)


@pytest.mark.parametrize("name", ["a_first", "zzz_last"])
@pytest.mark.parametrize("count", [5, 300])
def test_upsert_beside_a_trigger_that_changes_the_vector(db, conn, rng, name, count):
    items = db.create_collection("c", 12, 2)
    conn.execute(DOUBLE.format(name))
    for _ in range(2):
        items.upsert(range(count), rng.normal(size=(count, 12)))
        assert_in_step(conn, "c", items.matrix)
    assert trusted(conn, "c")


def test_a_trigger_that_fires_later_still(db, conn):
    items = db.create_collection("c", 12, 1)
    conn.execute(DOUBLE.format("~~"))
    items.upsert(range(60), ROWS)
    assert ids(items.search(ROWS[0], candidates=10)) == nearest(2 * ROWS, ROWS[0])
    assert "fires after" in findings(conn, "c")[0][0]


def test_upsert_vouches_only_for_its_own_rows(db, conn):
    items = db.create_collection("c", 12, 2)
    conn.execute("""
        CREATE TABLE history (id serial, embedding vector(12));
        SELECT cdr.attach('history', 'embedding', 'c');
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO history VALUES (DEFAULT, NEW.embedding, NULL, NULL),
                (DEFAULT, NEW.embedding + NEW.embedding, NEW.embedding_re, NEW.embedding_im);
            RETURN NULL;
        END $$;
        CREATE TRIGGER keep AFTER INSERT ON c FOR EACH ROW EXECUTE FUNCTION keep()""")
    with conn.transaction():
        conn.execute("SET LOCAL track_functions = 'pl'")
        items.upsert(range(60), ROWS)
        sketched = "SELECT sum(calls) FROM pg_stat_xact_user_functions WHERE funcname ~ '^cdr_sk'"
        assert one(conn, sketched) == 120
    assert_in_step(conn, "history", items.matrix)


def test_triggers_that_skip_updates(db, conn):
    db.create_matrix(M)
    conn.execute("""CREATE TABLE t (id int PRIMARY KEY, embedding vector(12));
        CREATE FUNCTION never() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        CREATE TRIGGER never BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION never();
        CREATE TRIGGER z_min BEFORE UPDATE ON t
            FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()""")
    fill(conn, "t", ROWS)
    with pytest.raises(cdr_pg.ConflictError, match="still have no sketch"):
        db.attach("t", "embedding", "m")
    conn.execute("DROP TRIGGER never ON t")
    db.attach("t", "embedding", "m")
    assert_in_step(conn, "t", M)


def test_a_row_that_moves_behind_a_backfill(db, conn):
    db.create_matrix(M)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(12))")
    fill(conn, "t", ROWS)
    db.attach("t", "embedding", "m", fill=False).backfill(
        batch_rows=20, progress=lambda _: conn.execute("UPDATE t SET id = -1 WHERE id = 59")
    )
    assert_in_step(conn, "t", M)


@pytest.mark.parametrize("enable", [False, True])
def test_writes_while_the_triggers_were_disabled(db, conn, enable):
    items = db.create_collection("t", 12, 1)
    items.upsert(range(30), -ROWS[:30])
    conn.execute("ALTER TABLE t DISABLE TRIGGER USER")
    conn.execute("UPDATE t SET embedding = embedding - embedding - embedding")
    fill(conn, "t", ROWS[30:], first=30)
    if enable:
        conn.execute("ALTER TABLE t ENABLE TRIGGER USER")
    assert ids(items.search(ROWS[0], candidates=10)) == nearest(ROWS, ROWS[0])
    conn.execute(findings(conn)[0][1])
    assert_in_step(conn, "t", items.matrix)
    assert (trusted(conn), findings(conn)) == (True, [])


def test_a_recheck_starts_over_if_the_triggers_are_disabled_again(conn, table):
    pause = """ALTER TABLE t DISABLE TRIGGER USER;
        UPDATE t SET embedding = embedding + embedding WHERE id = 0;
        ALTER TABLE t ENABLE TRIGGER USER"""
    pauses = [pause]
    conn.execute(pause)
    table.backfill(
        batch_rows=5, progress=lambda p: p.done and pauses and conn.execute(pauses.pop())
    )
    assert_in_step(conn, "t", M)
    assert trusted(conn)


def test_an_inheritance_child(db, conn):
    items = db.create_collection("t", 12, 1)
    items.upsert(range(30), ROWS[:30])
    conn.execute("CREATE TABLE child () INHERITS (t)")
    fill(conn, "child", ROWS[30:], first=30)
    assert ids(items.search(ROWS[40], candidates=10)) == nearest(ROWS, ROWS[40])
    assert "inheritance children" in findings(conn)[0][0]
    with pytest.raises(cdr_pg.InvalidInputError, match="inheritance children"):
        items.backfill()
    conn.execute("ALTER TABLE child NO INHERIT t")
    assert trusted(conn)


@pytest.mark.parametrize(
    ("parent", "partition", "first", "end"), [("middle", "early", 0, 20), ("t", "late", 40, 100)]
)
def test_a_partition_that_changed_while_detached(conn, partitioned, parent, partition, first, end):
    detach = f"ALTER TABLE {parent} DETACH PARTITION {partition}"
    attach = (
        f"ALTER TABLE {parent} ATTACH PARTITION {partition} FOR VALUES FROM ({first}) TO ({end})"
    )
    conn.execute(f"{detach}; {attach}")
    assert trusted(conn)

    rows = ROWS.copy()
    rows[first] = ROWS[25] + 0.01
    conn.execute(detach)
    conn.execute(f"UPDATE {partition} SET embedding = %s WHERE id = %s", [text(rows[first]), first])
    conn.execute(attach)
    assert not trusted(conn)
    assert ids(partitioned.search(ROWS[25], candidates=10)) == nearest(rows, ROWS[25])
    assert partitioned.backfill() == 1
    assert_in_step(conn, "t", LOSSLESS)
    assert (trusted(conn), findings(conn)) == (True, [])


@pytest.mark.parametrize("kind", ["vector", "halfvec", "sparsevec", "real[]"])
def test_every_stale_row_of_a_joining_table_is_noticed(db, conn, rng, kind):
    db.create_matrix(matrix := Matrix(40, 5, rows_per_block=3, permute=True, name="m"))
    conn.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, embedding {kind}) PARTITION BY RANGE (id);
        SELECT cdr.attach('t', 'embedding', 'm'); CREATE TABLE p PARTITION OF t DEFAULT""")
    rows = np.float16(rng.normal(size=(100, 40)))
    write = f"INSERT INTO p VALUES (%s, %s::vector::{kind}) ON CONFLICT (id) DO UPDATE"
    write += " SET embedding = excluded.embedding"
    conn.cursor().executemany(write, [(key, text(row)) for key, row in enumerate(rows)])
    assert trusted(conn)

    # One value changes a little in every other row, and one row gets too few.
    before = matrix.sketch(rows)
    rows[np.arange(0, 80, 2), np.arange(40)] += 0.05
    assert (np.abs(matrix.sketch(rows) - before).max(axis=1) > 0.01).sum() == 40
    conn.execute("ALTER TABLE t DETACH PARTITION p")
    conn.cursor().executemany(write, [*enumerate(map(text, rows)), (99, "[1,2]")])
    predicate = "SELECT pg_get_expr(indpred, indrelid) FROM pg_index WHERE indpred IS NOT NULL"
    noticed = column(conn, f"SELECT id FROM p WHERE {one(conn, predicate)} ORDER BY id")
    assert noticed == [*range(0, 80, 2), 99]


def test_a_partition_that_was_attached_by_itself_comes_back(db, conn, partitioned):
    conn.execute("""
        ALTER TABLE t DETACH PARTITION late; SELECT cdr.attach('late', 'embedding', 'lossless');
        UPDATE late SET embedding = embedding + embedding;
        ALTER TABLE t ATTACH PARTITION late FOR VALUES FROM (40) TO (100)""")
    assert_in_step(conn, "t", LOSSLESS)
    assert trusted(conn)
    partitioned.move_to(M)
    conn.execute("UPDATE t SET embedding = embedding + embedding")
    assert_in_step(conn, "t", M)
    db.detach("t", "embedding")
    assert generated(conn) == []


def test_without_the_index_of_stale_rows_nothing_is_taken_on_trust(conn, partitioned):
    index = one(
        conn, "SELECT name::text FROM cdr._stale_row_indexes WHERE relation = 't'::regclass"
    )
    conn.execute(f"""DROP INDEX {index}; ALTER TABLE t DETACH PARTITION late;
        UPDATE late SET embedding = embedding + embedding;
        ALTER TABLE t ATTACH PARTITION late FOR VALUES FROM (40) TO (100)""")
    assert not trusted(conn)
    conn.execute(findings(conn)[0][1])
    assert_in_step(conn, "t", LOSSLESS)
    assert trusted(conn)


def test_a_dump_keeps_both_trust_and_doubt(db, conn, partitioned, new_database, tmp_path):
    needs_matching_programs(conn)
    conn.execute("""
        CREATE TABLE u (gone int, id int PRIMARY KEY, embedding vector(12));
        CREATE TABLE paused (LIKE u); ALTER TABLE u DROP gone;
        SELECT cdr.attach('u', 'embedding', 'lossless');
        SELECT cdr.attach('paused', 'embedding', 'lossless');
        ALTER TABLE paused DISABLE TRIGGER USER; ALTER TABLE paused ENABLE TRIGGER USER;
        ALTER TABLE t DETACH PARTITION late; UPDATE late SET embedding = embedding + embedding;
        ALTER TABLE t ATTACH PARTITION late FOR VALUES FROM (40) TO (100)""")
    run_program("pg_dump", "-Fc", "-f", tmp_path / "dump", db.dsn)
    dsn = new_database()
    run_program("pg_restore", "--exit-on-error", "-j2", "-d", dsn, tmp_path / "dump")
    with psycopg.connect(dsn, autocommit=True) as restored:
        assert [trusted(restored, name) for name in ("u", "paused", "t")] == [True, False, False]
        restored.execute("CALL cdr.backfill('t', 'embedding')")
        fill(restored, "u", ROWS)
        for name in "t", "u":
            assert_in_step(restored, name, LOSSLESS)
            assert (trusted(restored, name), findings(restored, name)) == (True, [])
        assert work_of(restored, "UPDATE u SET embedding_re = NULL")["pg_trigger"] == 0
