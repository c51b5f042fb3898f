import numpy as np
import psycopg
import pytest

from cdr_pg import ConflictError, InvalidInputError, Matrix, NotFoundError
from tests.support import assert_in_step, column, fill, ids, nearest, one, stored, text

M = Matrix(12, 3, name="m")


@pytest.fixture
def table(db, conn, rng):
    db.create_matrix(M)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, note text, embedding vector(12))")
    fill(conn, "t", rng.normal(size=(20, 12)))
    return db.attach("t", "embedding", "m")


@pytest.mark.parametrize("kind", ["vector", "halfvec(12)", "sparsevec(12)", "real[]"])
def test_each_source_type_stays_current(db, conn, rng, kind):
    db.create_matrix(M)
    rows = np.float16(rng.normal(size=(30, 12)) * (rng.random((30, 12)) < 0.6))
    conn.execute(f"CREATE TABLE t (id int PRIMARY KEY, embedding {kind})")
    spell = lambda row: one(conn, f"SELECT %s::vector::{kind}::text", text(row))  # noqa: E731
    conn.execute("INSERT INTO t VALUES (0, %s), (1, %s), (99, NULL)", [spell(rows[0])] * 2)
    attached = db.attach("t", "embedding", "m")
    conn.execute("UPDATE t SET embedding = %s WHERE id = 1", [spell(rows[1])])
    conn.execute("INSERT INTO t VALUES (2, %s), (98, %s)", [spell(rows[2])] * 2)
    conn.execute("UPDATE t SET embedding = NULL WHERE id = 98")
    copied = [(number, spell(rows[number])) for number in range(3, 30)]
    with conn.cursor().copy("COPY t (id, embedding) FROM STDIN") as copy:
        for row in copied:
            copy.write_row(row)

    sketches = stored(conn, "t")
    assert sketches.pop(98) is sketches.pop(99) is None
    np.testing.assert_allclose(list(sketches.values()), M.sketch(rows), atol=1e-6)
    w = rng.random(12)
    assert ids(attached.search(rows[4], w)) == nearest(rows, rows[4], w)


@pytest.mark.parametrize("sparse", [False, True])
def test_vectors_wider_than_pgvector(db, conn, rng, sparse):
    rows = np.float32(rng.normal(size=(12, 20_000)) * (rng.random((12, 20_000)) < 0.01))
    conn.execute("SELECT cdr.create_matrix('m', 20000, blocks => 200, permute => true)")
    conn.execute(f"CREATE TABLE t (id int PRIMARY KEY, v {'sparsevec' if sparse else 'real[]'})")
    conn.execute("SELECT cdr.attach('t', 'v', 'm')")
    for number, row in enumerate(rows):
        pairs = ",".join(f"{j + 1}:{row[j]}" for j in np.flatnonzero(row))
        value = f"{{{pairs}}}/20000" if sparse else row.tolist()
        conn.execute("INSERT INTO t VALUES (%s, %s)", [number, value])
    sketches = list(stored(conn, "t", "v").values())
    np.testing.assert_allclose(sketches, db.matrix("m").sketch(rows), atol=1e-5)
    w = rng.random(20_000)
    found = conn.execute(
        "SELECT id::int, distance FROM cdr.search('t', 'v', (SELECT v FROM t WHERE id = 3), %s)",
        [w.tolist()],
    ).fetchall()
    assert [key for key, _ in found] == nearest(rows, rows[3], w)
    assert found[0][1] == 0
    assert found[1][1] == pytest.approx(np.linalg.norm((rows[found[1][0]] - rows[3]) * w))


def test_written_sketches_are_replaced_by_true_ones(conn, table):
    conn.execute("""
        INSERT INTO t
        SELECT id + 100, note, embedding + embedding, embedding_re, embedding_im FROM t;
        UPDATE t SET embedding_re = '[1,2,3]' WHERE id < 5""")
    assert_in_step(conn, "t", M)


def test_a_vector_that_another_trigger_changes(conn, table):
    conn.execute("""
        CREATE FUNCTION embed() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN NEW.embedding := array_fill(length(NEW.note), ARRAY[12]); RETURN NEW; END';
        CREATE TRIGGER embed BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION embed();
        UPDATE t SET note = 'text'""")
    assert_in_step(conn, "t", M)


def test_other_updates_do_not_sketch(conn, table):
    with conn.transaction():
        conn.execute("SET LOCAL track_functions = 'pl'; UPDATE t SET note = 'x'")
        assert one(conn, "SELECT count(*) FROM pg_stat_xact_user_functions WHERE calls > 0") == 0


def test_a_bad_row_leaves_the_table_as_it_was(db, conn):
    db.create_matrix(M)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, v real[]); INSERT INTO t VALUES (1, '{1,2}')")
    with pytest.raises(InvalidInputError, match="vector has 2 values"):
        db.attach("t", "v", "m")
    assert len(conn.execute("SELECT * FROM t").description) == 2


@pytest.mark.parametrize(
    ("definition", "error", "message"),
    [
        ("v text", InvalidInputError, "has type text"),
        ("v vector(5)", InvalidInputError, 'has 5 values, but matrix "m" has 12'),
        ("w vector", NotFoundError, "does not exist"),
        ("v vector, v_re text", ConflictError, 'already has a column "v_re"'),
        ("w vector, v vector GENERATED ALWAYS AS (w) STORED", InvalidInputError, "generated"),
    ],
)
def test_unsuitable_columns(db, conn, definition, error, message):
    db.create_matrix(M)
    conn.execute(f"CREATE TABLE t ({definition})")
    with pytest.raises(error, match=message):
        db.attach("t", "v", "m")


def test_attach_is_idempotent_and_detach_undoes_it(db, conn, table):
    db.attach("t", "embedding", "m")
    db.create_matrix(Matrix(12, 4, name="other"))
    with pytest.raises(ConflictError, match='is attached to matrix "m"'):
        db.attach("t", "embedding", "other")
    with pytest.raises(ConflictError, match=r"in use by table .*t"):
        db.drop_matrix("m")
    table.create_index()
    db.detach("t", "embedding")
    assert [c.name for c in conn.execute("SELECT * FROM t").description] == [
        "id",
        "note",
        "embedding",
    ]
    assert one(conn, "SELECT count(*) FROM pg_proc WHERE proname LIKE 't_embedding%'") == 0
    db.drop_matrix("m")


def test_the_only_copy_is_not_detached_by_accident(db, conn):
    db.create_collection("c", 8, keep_originals=False)
    with pytest.raises(ConflictError, match="force"):
        db.detach("c", "embedding")
    conn.execute("SELECT cdr.detach('c', 'embedding', force => true)")
    assert db.list_collections() == []


def test_renaming_keeps_the_registry_true_and_writes_working(db, conn, table, rng):
    table.create_index()
    conn.execute("""
        ALTER TABLE t DROP note; ALTER TABLE t RENAME embedding TO "V";
        ALTER TABLE t RENAME embedding_re TO x_re; ALTER TABLE t RENAME embedding_im TO x_im;
        ALTER TABLE t RENAME TO u; CREATE SCHEMA s; ALTER TABLE u SET SCHEMA s""")
    x = rng.normal(size=12)
    conn.execute("INSERT INTO s.u VALUES (50, %s)", [text(x)])
    np.testing.assert_allclose(stored(conn, "s.u", "x")[50], M.sketch(x), atol=1e-6)
    row = conn.execute("SELECT * FROM cdr.attachments").fetchone()
    assert row[:5] == ("s.u", "V", "x_re", "x_im", "m")
    renamed = db.column("u", "V", schema="s")
    assert renamed.explain(x, limit=5, candidates=10).path == "index"
    assert renamed.search(x)[0].id == 50


@pytest.mark.parametrize(
    ("dropped", "left"), [("embedding", [False]), ("embedding_re", []), ("embedding_im", [])]
)
def test_dropping_a_column(conn, table, dropped, left):
    with pytest.raises(psycopg.errors.DependentObjectsStillExist):
        conn.execute(f"ALTER TABLE t DROP {dropped}")
    conn.execute(f"ALTER TABLE t DROP {dropped} CASCADE")
    conn.execute("INSERT INTO t (id) VALUES (50); UPDATE t SET note = 'x'")
    assert column(conn, "SELECT has_originals FROM cdr.attachments") == left


def test_dropping_the_table_frees_the_matrix(db, conn, table):
    table.create_index()
    conn.execute("DROP TABLE t")
    assert column(conn, "SELECT matrix FROM cdr.attachments") == []
    db.drop_matrix("m")


def test_a_copy_without_triggers_is_noticed_and_mended(db, conn, table, rng):
    conn.execute("CREATE TABLE u (LIKE t INCLUDING ALL)")
    fill(conn, "u", rng.normal(size=(3, 12)))
    with pytest.raises(ConflictError, match=r"run cdr\.attach again"):
        db.column("u", "embedding")
    db.attach("u", "embedding", "m")
    assert_in_step(conn, "u", M)


@pytest.mark.parametrize("change", ["UPDATE cdr._matrices SET seed = 1", "TRUNCATE cdr._matrices"])
def test_a_matrix_never_changes(conn, table, change):
    with pytest.raises(psycopg.Error, match="never changes"):
        conn.execute(change)
