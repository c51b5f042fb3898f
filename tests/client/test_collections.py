import uuid

import numpy as np
import psycopg
import pytest
import scipy.sparse
from psycopg.rows import dict_row

import cdr_pg
from cdr_pg import ConflictError, InvalidInputError, NotFoundError
from tests import oracle
from tests.support import assert_in_step, column, ids, nearest, one


@pytest.mark.parametrize("make_id", [int, lambda n: f"é'{n}", lambda n: uuid.UUID(int=n)])
def test_the_life_of_a_collection(db, conn, rng, make_id):
    keys, rows = [make_id(n) for n in range(500)], np.float32(rng.normal(size=(500, 8)))
    items = db.create_collection("c", 8, 2, id_type=type(keys[0]))
    assert items.upsert(keys, rows, [{"n": np.int64(n)} for n in range(500)]) == 500
    assert (len(items), db.list_collections()) == (500, ["c"])

    [record] = db.collection("c").get([make_id(999), keys[3]])
    assert (record.id, record.metadata, record.vector.tolist()) == (
        keys[3],
        {"n": 3},
        rows[3].tolist(),
    )
    np.testing.assert_allclose(record.sketch, items.matrix.sketch(rows[3]))
    assert ids(items.search(rows[3])) == [keys[n] for n in nearest(rows, rows[3])]
    assert items.search_like(keys[3], limit=1) == [cdr_pg.Hit(keys[3], 0, {"n": 3}, False)]
    assert items.delete([keys[3], make_id(999)]) == 1
    assert {record.id for record in items} == set(keys) - {keys[3]}

    db.drop_collection("c")
    assert db.list_collections() == column(conn, "SELECT name FROM cdr.matrices") == []
    with pytest.raises(NotFoundError):
        db.collection("c")


@pytest.mark.parametrize("count", [6, 900, 9000])
@pytest.mark.parametrize("existing", [0, 2])
def test_the_last_of_a_repeated_id_wins_on_every_route(db, conn, rng, count, existing):
    items = db.create_collection("c", 4, 2)
    items.upsert(range(existing), np.ones((existing, 4)), [{"kept": True}] * existing)
    keys, rows = rng.integers(count // 2, size=count), np.float32(rng.normal(size=(count, 4)))
    keys[:2] = 0, 1
    items.upsert(iter(keys), iter(rows))
    assert {r.id: r.vector.tolist() for r in items} == dict(zip(keys, rows.tolist(), strict=True))
    assert sum(record.metadata == {"kept": True} for record in items) == existing
    assert_in_step(conn, "c", items.matrix)


@pytest.mark.parametrize("existing", [0, 1])
def test_a_late_fault_undoes_the_whole_upsert(db, rng, existing):
    items = db.create_collection("c", 4)
    items.upsert(range(existing), np.ones((existing, 4)))
    rows = rng.normal(size=(10_000, 4))
    with pytest.raises(InvalidInputError, match="same length"):
        items.upsert(range(9999), rows)
    rows[9000, 1] = np.nan
    with pytest.raises(InvalidInputError, match=r"NaN or infinity \(id 9000\)"):
        items.upsert(range(10_000), rows)
    assert [record.vector.tolist() for record in items] == [[1] * 4] * existing


def test_an_upsert_streams(db, conn):
    items = db.create_collection("c", 4)
    written = []

    def vectors():
        for number in range(20_000):
            if number == 19_000:
                with psycopg.connect(db.dsn) as other:
                    written.append(one(other, "SELECT pg_relation_size('c')"))
            yield [number, 1, 2, 3]

    items.upsert(range(20_000), vectors())
    assert written[0] > one(conn, "SELECT pg_relation_size('c')") / 2


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


@pytest.mark.parametrize(
    ("key", "metadata", "message"),
    [
        ("1", {}, "not an integer"),
        (1.0, {}, "not an integer"),
        (True, {}, "not an integer"),
        (2**63, {}, "64-bit"),
        (1, [1], "must be a dict"),
        (1, {1: 2}, "keys"),
        (1, {"a": float("nan")}, "JSON"),
        (1, {"a": {1, 2}}, "JSON"),
        (1, {"a": "\0"}, "NUL"),
        (1, {"a": "\ud800"}, "Unicode"),
        (1, nested(33), "more than 32 levels"),
    ],
)
def test_bad_ids_and_metadata(shared_db, key, metadata, message):
    items = shared_db.create_collection("c", 2, exist_ok=True)
    with pytest.raises(InvalidInputError, match=message):
        items.upsert([0, key], [[1, 2], [3, 4]], [nested(32), metadata])
    assert len(items) == 0


def test_sketches_only(db, conn, rng):
    rows, w = np.float32(rng.normal(size=(600, 16))), rng.random(16)
    items = db.create_collection("c", 16, 2, keep_originals=False)
    items.upsert(range(600), rows)
    items.create_index()
    assert "embedding" not in [c.name for c in conn.execute("SELECT * FROM c").description]
    assert items.get([0])[0].vector is None
    for hits in (items.search(rows[0], w), items.search_like(0, w)):
        assert all(hit.estimated for hit in hits)
        naive = [oracle.expected(items.matrix, rows[h.id] - rows[0], w)["distance"] for h in hits]
        np.testing.assert_allclose([hit.distance for hit in hits], naive, atol=1e-5)
    near = {"limit": None, "max_distance": 2.0}
    assert len(items.search(rows[0], w, **near, confidence=0.99)) > len(
        items.search(rows[0], w, **near)
    )
    with pytest.raises(ConflictError, match="needs the original vectors"):
        items.search(rows[0], exact=True)

    lossless = db.create_collection("l", 16, 1, keep_originals=False)
    lossless.upsert(range(600), rows)
    assert ids(lossless.search(rows[0], w)) == nearest(rows, rows[0], w)
    assert not lossless.search(rows[0], w)[0].estimated


@pytest.mark.parametrize("sparse", [False, True])
def test_wide_collections(db, sparse):
    rows = scipy.sparse.random(40, 30_000, 0.002, "csr", np.float32, random_state=0)
    items = db.create_collection("c", 30_000, 100, sparse=sparse)
    items.upsert(range(40), rows)
    assert (items.get([7])[0].vector == rows.toarray()[7]).all()
    assert ids(items.search(rows[7])) == nearest(rows.toarray(), rows.toarray()[7])


def test_one_name_has_one_definition(db, conn):
    db.create_collection("c", 8)
    assert db.create_collection("c", 8, exist_ok=True).name == "c"
    for change in ({"exist_ok": False}, {"compression": 2}, {"id_type": str}, {"sparse": True}):
        with pytest.raises(ConflictError, match="already exists"):
            db.create_collection("c", 8, **{"exist_ok": True} | change)
    conn.execute("CREATE TABLE mine ()")
    with pytest.raises(ConflictError):
        db.create_collection("mine", 8)
    with pytest.raises(NotFoundError):
        db.drop_collection("mine")
    assert column(conn, "SELECT name FROM cdr.matrices") == ["c"]


def test_the_users_connection_stays_theirs(db, rng):
    with psycopg.connect(db.dsn, row_factory=dict_row, cursor_factory=psycopg.ClientCursor) as mine:
        with cdr_pg.connect(mine) as borrowed:
            items = borrowed.create_collection("c", 4)
            items.upsert(range(300), rng.normal(size=(300, 4)))
            with pytest.raises(ConflictError):
                borrowed.drop_matrix("c")
            assert len(items.search([0, 0, 0, 0])) == 10
        mine.execute("INSERT INTO c (id, embedding) VALUES (-1, '[1,2,3,4]')")
        assert_in_step(mine.cursor(row_factory=psycopg.rows.tuple_row), "c", items.matrix)
        assert db.list_collections() == []
        mine.rollback()
        assert mine.execute("SELECT to_regclass('c') AS c").fetchone() == {"c": None}


@pytest.mark.parametrize(
    "dsn",
    [
        "postgresql://me:hunter2@/x?host=/nonexistent",
        "postgresql://me:hunter2%zz@/x?host=/nonexistent",
        "postgresql://me:x@hunter2@localhost/x",
        "postgresql://me:hunter2/x@localhost/x",
        "host=/nonexistent password=my hunter2",
        "mysql://me:hunter2@localhost/x",
    ],
)
def test_no_error_shows_a_password(dsn):
    with pytest.raises(cdr_pg.Error) as caught:
        cdr_pg.connect(dsn)
    assert "hunter2" not in f"{caught.value} {caught.value.__cause__}"


def test_the_compact_index_when_asked_for_or_too_wide_for_the_other(db, conn, rng):
    def compact():
        return [value for (value,) in conn.execute("SELECT compact FROM cdr.indexes")]

    rows = rng.normal(size=(30, 4100))
    wide = db.create_collection("wide", 4100, sketches=False)
    wide.upsert(range(30), rows)
    wide.create_index()
    assert (compact(), wide.search(rows[3], candidates=20)[0].id) == ([True], 3)
    db.drop_collection("wide")

    items = db.create_collection("items", 16)
    items.create_index(compact=True)
    items.upsert(range(300), rng.normal(size=(300, 16)))
    assert compact() == [True]
    items.create_index(rebuild=True, concurrently=True)
    assert compact() == [True]
    items.create_index(rebuild=True, compact=False)
    assert compact() == [False]


def test_a_collection_outlives_its_constraint(db, conn):
    db.create_collection("bare", 2, sketches=False).upsert([1], [[1, 2]])
    conn.execute("ALTER TABLE bare DROP CONSTRAINT metadata_nesting")
    assert len(db.collection("bare")) == 1
