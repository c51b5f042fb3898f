"""cdr_pg on a Citus cluster. The tests make databases of their own on every node."""

import uuid
from contextlib import contextmanager
from functools import partial

import numpy as np
import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import cdr_pg
from cdr_pg import Matrix
from cdr_pg.store.schema import scripts
from tests.spaces import homes
from tests.support import (
    assert_in_step,
    clustered,
    column,
    fill,
    ids,
    mean_recall,
    nearest,
    one,
    text,
)
from tests.upgrade import first_release

ROWS = clustered(np.random.default_rng(0), 4000, 32)
W = np.linspace(0.2, 1, 32)
SHARDS = 4


@pytest.fixture(scope="module")
def coordinator(request):
    dsn = request.config.getoption("--citus-dsn")
    if not dsn:
        pytest.skip("Citus is in no package registry; pass a coordinator's DSN as --citus-dsn")
    return dsn


@contextmanager
def scratch_database(coordinator):
    """The name of an empty database on every node, and the nodes, coordinator first."""
    name = f"cdr_test_{uuid.uuid4().hex[:8]}"
    with psycopg.connect(coordinator, autocommit=True) as conn:
        nodes = conn.execute("SELECT nodename, nodeport FROM pg_dist_node ORDER BY groupid")
        nodes = nodes.fetchall()
    everywhere(coordinator, nodes, f"CREATE DATABASE {name}")
    try:
        yield name, nodes
    finally:
        everywhere(coordinator, nodes, f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def database_without_citus(coordinator):
    with scratch_database(coordinator) as database:
        yield database


@pytest.fixture(scope="module")
def cluster(coordinator):
    """The DSN of a database that has Citus on every node, and then got cdr_pg."""
    with scratch_database(coordinator) as (name, nodes):
        dsn = make_conninfo(coordinator, dbname=name)
        with cdr_pg.connect(dsn) as db:
            start_citus(db, nodes)
            db.install()
        yield dsn


@pytest.fixture
def db(cluster):
    with cdr_pg.connect(cluster) as db:
        schema, conn = f"cdr_test_{uuid.uuid4().hex[:8]}", db.connection
        conn.execute(f"CREATE SCHEMA {schema}")
        conn.execute(f"SET search_path = {schema}, public; SET citus.shard_count = {SHARDS}")
        yield db
        conn.execute(f"RESET ROLE; DROP SCHEMA {schema} CASCADE")
        conn.execute("SELECT cdr.drop_matrix(name) FROM cdr.matrices")


def everywhere(dsn, nodes, statement):
    for host, port in nodes:
        with psycopg.connect(dsn, host=host, port=port, autocommit=True) as conn:
            conn.execute(statement)


def start_citus(db, nodes):
    everywhere(db.dsn, nodes, "CREATE EXTENSION citus")
    db.connection.execute("SELECT citus_set_coordinator_host(%s, %s)", nodes[0])
    for worker in nodes[1:]:
        db.connection.execute("SELECT citus_add_node(%s, %s)", worker)


def explained(conn, attached, **options):
    conn.execute("SET citus.explain_all_tasks = on")
    return attached.explain(ROWS[0], W, **options)


@pytest.mark.parametrize("source", ["originals", "sketches"])
def test_a_distributed_collection(db, conn, rng, source):
    items = db.create_collection("items", 32, 2, distributed=True, sketches=source == "sketches")
    items.upsert(range(3000), ROWS[:3000], ({"odd": n % 2, "book": n // 40} for n in range(3000)))
    items.upsert(range(2800, 3990), ROWS[2800:3990])
    items.upsert(range(3990, 4000), ROWS[3990:])
    assert ids(items.search(ROWS[0], W)) == nearest(ROWS, ROWS[0], W)
    items.create_index(source=source)
    conn.execute("ANALYZE items")
    assert one(conn, "SELECT calibrated_rows FROM cdr.indexes") > 3000

    found = explained(conn, items, candidates=50)
    assert found.path == "index"
    assert found.plan.count("Index Scan using items_embedding") == SHARDS
    queries, weights = clustered(rng, 10, 32), rng.uniform(0.1, 1.2, (10, 32))
    assert mean_recall(items.search, ROWS, queries, weights) >= 0.9
    assert mean_recall(partial(items.search, candidates=50), ROWS, queries, weights) >= 0.9

    ranked = nearest(ROWS, ROWS[0], W, len(ROWS))
    odd = [n for n in ranked if n < 3000 and n % 2]
    # Rows without a book are each a group of their own.
    best_of_book = {}
    for n in ranked:
        best_of_book.setdefault(n // 40 if n < 3000 else -n, n)
    for effort in ({"candidates": 400}, {"exact": True}):
        search = partial(items.search, ROWS[0], W, **effort)
        assert ids(search(filter={"odd": 1})) == odd[:10]
        assert ids(search(filter={"id": {"$gte": 2000}})) == [n for n in ranked if n >= 2000][:10]
        assert ids(search(after=search()[-1])) == ranked[10:20]
        assert ids(search(group_by="book")) == list(best_of_book.values())[:10]
    for option in ({"filter": {"odd": 1}}, {"after": search()[-1]}, {"group_by": "book"}):
        assert explained(conn, items, candidates=400, **option).path == "index"
        assert explained(conn, items, exact=True, **option).path == "exact"

    assert len(items.search(ROWS[0], W, 1500)) == 1500
    with conn.transaction():
        items.search(ROWS[0], filter={"odd": 1}, candidates=50)
        assert one(conn, "SHOW citus.enable_local_execution") == "on"
        assert len(items.search(ROWS[0])) == 10
    if source == "sketches":
        assert_in_step(conn, "items", items.matrix)
        assert items.search(ROWS[0], W, None, max_distance=1, confidence=0.9)[0].id == 0
    assert items.search_like(5)[0].id == 5
    assert cdr_pg.evaluate(items, [W], 5, candidates=100).recall >= 0.9
    assert items.update_metadata([1, 2], [{"a": 1}, {"a": 2}]) == 2
    assert sorted(ids(items.search(ROWS[0], filter={"a": {"$gte": 1}}))) == [1, 2]
    assert items.delete(filter={"a": {"$in": [1, 2]}}) == 2
    assert (items.delete([5]), len(items.get([5, 6])), db.doctor()) == (1, 1, [])
    db.drop_collection("items")


def test_a_compact_index_and_search_by_examples(db, conn):
    items = db.create_collection("items", 32, distributed=True, sketches=False)
    items.upsert(range(len(ROWS)), ROWS)
    items.create_index(compact=True)
    found = explained(conn, items, candidates=400)
    assert (found.path, found.plan.count("Index Scan using items_embedding")) == ("index", SHARDS)
    assert ids(items.search(ROWS[0], W, candidates=400)) == nearest(ROWS, ROWS[0], W)

    marks = {"liked": [1], "disliked": [2, 3]}
    taste = items.learn(**marks)
    ranked = nearest(ROWS, np.array(taste.query), np.array(taste.weights), 13)
    assert ids(items.recommend(**marks)) == [n for n in ranked if n not in (1, 2, 3)][:10]


def test_the_workers_return_scores_and_not_vectors(db, conn):
    items = db.create_collection("items", 32, distributed=True, sketches=False)
    items.upsert(range(1000), ROWS[:1000])
    items.create_index()
    sent = []
    conn.add_notice_handler(lambda notice: sent.append(notice.message_primary))
    conn.execute("SET citus.log_remote_commands = on")
    items.search(ROWS[0], W, candidates=77)
    conn.execute("RESET citus.log_remote_commands")
    queries = [command for command in sent if "cdr._lift(" in command]
    assert len(queries) == SHARDS
    for query in queries:
        assert query.startswith("issuing SELECT id, metadata, (")
        assert "AS cdr_score" in query
        assert query.endswith("LIMIT '77'::bigint")
    assert any("hnsw.ef_search" in command and "77" in command for command in sent)


@pytest.mark.parametrize("index_first", [False, True])
def test_an_index_with_graphs_for_fields_and_repeated_vectors(db, conn, index_first):
    rows = ROWS[:1200].copy()
    rows[1000:] = rows[999]
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(32))")
    fill(conn, "t", rows)
    stored = db.column("t", "embedding")
    steps = [
        lambda: conn.execute("SELECT cdr.distribute('t', 'id')"),
        lambda: stored.create_index(fields={"title": 16, "body": 16}, field_graphs=True),
    ]
    for step in steps[::-1] if index_first else steps:
        step()
    assert one(conn, "SELECT cardinality(members) FROM cdr.indexes") == 4
    weights = np.repeat([1, 0.1], 16)
    hits = stored.search(rows[0], {"body": 0.1}, candidates=200, parts=True)
    assert ids(hits) == nearest(rows, rows[0], weights)
    assert sum(hits[1].parts.values()) == pytest.approx(hits[1].distance ** 2, rel=1e-5)
    assert stored.search(rows[0], {"body": 0.1})[1].parts == pytest.approx(hits[1].parts)
    found = stored.explain(rows[0], {"body": 0.1}, candidates=200, where="'$2' <> ''")
    assert found.path == "index"
    assert "Error" not in found.plan
    assert ids(stored.search(rows[999], candidates=200)) == list(range(999, 1009))
    stored.create_index(rebuild=True)
    assert ids(stored.search(rows[0], {"body": 0.1}, candidates=200)) == ids(hits)
    stored.drop_index()


def test_a_narrow_column_is_searched_through_its_box(db, conn, rng):
    rows, weights = np.float32(rng.normal(size=(1900, 3))), [1, 0.5, 0.1]
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(3))")
    # A box pays only on shards of several thousand rows.
    conn.execute("SET citus.shard_count = 2")
    conn.execute("SELECT create_distributed_table('t', 'id')")
    fill(conn, "t", rows)
    narrow = db.column("t", "embedding")
    narrow.create_index()
    more = np.float32(rng.normal(size=(18_000, 3)))
    fill(conn, "t", more, first=1900)
    conn.execute("ANALYZE t")
    assert "box" in narrow.explain(rows[0], weights).reason
    assert ids(narrow.search(rows[0], weights)) == nearest([*rows, *more], rows[0], weights)


def test_a_space(db, conn, rng):
    rows = homes.make_rows(rng, 600)
    conn.execute(f"CREATE TABLE homes ({homes.COLUMNS})")
    conn.execute("SELECT create_distributed_table('homes', 'id')")
    homes.insert(conn, rows)
    space = db.create_space("homes", "alike", homes.FIELDS)
    query, weights = homes.make_rows(rng, 1, missing=0)[0], {"price": 2, "photo": 0.5}
    expected = homes.Formula(rows).distances(query, weights)
    ranked = np.argsort(expected).tolist()
    assert ids(space.search(query, weights)) == ranked[:10]

    space.create_index()
    search = partial(space.search, query, weights, candidates=300)
    assert space.explain(query, weights, candidates=300).path == "index"
    hits = search()
    assert [hit.distance for hit in hits] == pytest.approx(expected[ranked[:10]], rel=1e-4)
    assert sum(hits[0].parts.values()) == pytest.approx(hits[0].distance ** 2)
    assert ids(search(after=hits[-1])) == ranked[10:20]
    assert ids(search(filter={"garden": True})) == [n for n in ranked if rows[n]["garden"]][:10]
    best_by_rooms = {}
    for n in ranked:
        best_by_rooms.setdefault(rows[n]["rooms"] or -n - 1, n)
    assert ids(search(limit=3, group_by="rooms")) == list(best_by_rooms.values())[:3]

    homes.insert(conn, [query], first=600)
    space.refit()
    assert search()[0].id == 600
    assert db.doctor() == []
    db.drop_space("homes", "alike")


@pytest.mark.parametrize("attach_first", [False, True])
def test_an_existing_table_and_writes_in_plain_sql(db, conn, attach_first):
    m = Matrix(32, 8, name="citus_test")
    db.create_matrix(m)
    conn.execute(
        "CREATE TABLE t (id int, tenant int DEFAULT 7, embedding vector(32),"
        " PRIMARY KEY (tenant, id))"
    )
    fill(conn, "t", ROWS[:1000])
    if attach_first:
        attached = db.attach("t", "embedding", m.name)
        conn.execute("SELECT cdr.distribute('t', 'tenant')")
    else:
        conn.execute("SELECT create_distributed_table('t', 'tenant')")
        attached = db.attach("t", "embedding", m.name, fill=False)
        assert attached.backfill() == 1000
    attached.create_index(concurrently=True)

    with psycopg.connect(db.dsn, autocommit=True) as plain:
        table = one(conn, "SELECT cdr._qualified('t')")
        plain.execute(f"INSERT INTO {table} VALUES (-1, 1, %s), (-2, 2, %s)", [text(W)] * 2)
        plain.execute(
            f"INSERT INTO {table} SELECT id + 5000, id % 5, embedding FROM {table} WHERE id < 50"
        )
        plain.execute(f"UPDATE {table} SET embedding = embedding + embedding WHERE id < 0")
        fill(plain, table, ROWS[1000:1100], first=1000)
    assert_in_step(conn, "t", m)
    storage = (
        "SELECT attstorage FROM pg_attribute"
        " WHERE attrelid = ''%s''::regclass AND attname = ''embedding_re''"
    )
    assert set(column(conn, f"SELECT result FROM run_command_on_shards('t', '{storage}')")) == {
        "p" if attach_first else "e"
    }

    one_tenant = {"where": "tenant = ($1->>'tenant')::int", "where_args": {"tenant": 7}}
    assert "Task Count: 1" in explained(conn, attached, **one_tenant).plan
    assert ids(attached.search(ROWS[0], W, **one_tenant)) == [
        (7, n) for n in nearest(ROWS[:1100], ROWS[0], W)
    ]

    other = Matrix(32, 4, name="citus_test_next")
    attached.move_to(other)
    attached.create_index(rebuild=True)
    assert_in_step(conn, "t", other)
    assert db.doctor() == []
    db.detach("t", "embedding")
    conn.execute("INSERT INTO t VALUES (-9, 1, %s)", [text(W)])


def test_stale_sketches_are_found_and_remade_on_the_workers(db, conn):
    items = db.create_collection("items", 32, 2, distributed=True)
    items.upsert(range(500), ROWS[:500])
    with conn.transaction():
        conn.execute(
            "SELECT cdr._claim_sketches('items', tag) FROM cdr._attachment('items', 'embedding')"
        )
        conn.execute("UPDATE items SET embedding_re = embedding_im WHERE id < 3")
    [finding] = db.doctor(thorough=True)
    assert finding.problem == "3 of the sketches checked are stale"
    assert items.backfill(recheck=True) == 3
    assert_in_step(conn, "items", items.matrix)


def test_a_role_that_can_only_read_and_one_that_owns_its_table(db, conn):
    db.create_collection("items", 32, 2, distributed=True).upsert(range(500), ROWS[:500])
    schema = one(conn, "SELECT current_schema()")
    conn.execute(f"CREATE ROLE {schema} LOGIN")
    try:
        conn.execute(f"GRANT USAGE, CREATE ON SCHEMA {schema} TO {schema}")
        conn.execute(f"GRANT SELECT ON items TO {schema}")
        conn.execute(f"SET ROLE {schema}")
        assert db.collection("items").search(ROWS[3])[0].id == 3
        own = db.create_collection("own", 32, 2, distributed=True)
        own.upsert(range(500), ROWS[:500])
        own.create_index()
        conn.execute("INSERT INTO own (id, embedding) VALUES (-1, %s)", [text(W)])
        assert own.search(W)[0].id == -1
        db.drop_collection("own")
    finally:
        conn.execute("RESET ROLE")
        conn.execute(f"DROP OWNED BY {schema}")
        conn.execute(f"DROP ROLE {schema}")


def test_the_scoring_functions_in_plain_sql(db, conn):
    db.create_collection("items", 32, 1, distributed=True).upsert(range(2000), ROWS[:2000])
    scan = (
        "SELECT id FROM items, cdr.probe('items', %s, %s) p"
        " ORDER BY cdr.distance(embedding_re, embedding_im, p) LIMIT 10"
    )
    joined = (
        "SELECT i.id FROM cdr.search('items', 'embedding', %s, %s) s"
        " JOIN items i ON i.id = s.id::bigint ORDER BY distance"
    )
    for statement in (scan, joined):
        assert column(conn, statement, ROWS[0].tolist(), W.tolist()) == nearest(
            ROWS[:2000], ROWS[0], W
        )


def test_citus_added_to_a_database_that_has_a_collection(coordinator, database_without_citus):
    name, nodes = database_without_citus
    dsn = make_conninfo(coordinator, dbname=name)
    with cdr_pg.connect(dsn) as db:
        db.install()
        items = db.create_collection("items", 32, 2)
        items.upsert(range(1000), ROWS[:1000])
        items.create_index()

        start_citus(db, nodes)
        db.connection.execute(f"SET citus.shard_count = {SHARDS}")
        db.connection.execute("SELECT cdr.distribute('items', 'id')")

        db.connection.execute("INSERT INTO items (id, embedding) VALUES (-1, %s)", [text(W)])
        assert ids(items.search(W, W, limit=1, candidates=50)) == [-1]
        assert_in_step(db.connection, "items", items.matrix)
        assert db.doctor(thorough=True) == []


FIRST_RELEASE_PROGRAM = """
import sys, numpy, cdr_pg
with cdr_pg.connect(sys.argv[1]) as db:
    db.install()
    db.connection.execute("SET citus.shard_count = 4")
    items = db.create_collection("items", 32, 2, distributed=True)
    items.upsert(range(400), numpy.load(sys.argv[2]))
    items.create_index()
"""


def test_a_cluster_of_the_first_release_is_upgraded(
    coordinator, database_without_citus, tmp_path, caplog
):
    name, nodes = database_without_citus
    np.save(tmp_path / "rows.npy", ROWS[:400])
    with cdr_pg.connect(make_conninfo(coordinator, dbname=name)) as db:
        conn = db.connection
        start_citus(db, nodes[:-1])
        first_release.python("-c", FIRST_RELEASE_PROGRAM, db.dsn, tmp_path / "rows.npy")
        files = (
            "SELECT result FROM run_command_on_shards("
            "'items', 'SELECT pg_relation_filenode(''%s'')')"
        )
        before = set(column(conn, files))

        db.install()

        assert [line for line in caplog.messages if "has new triggers" not in line] == []
        assert set(column(conn, files)) == before
        # A worker that joins later is sent the schema as it is now.
        everywhere(db.dsn, nodes[-1:], "CREATE EXTENSION citus")
        conn.execute("SELECT citus_add_node(%s, %s)", nodes[-1])
        routines = (
            "SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace"
        )
        here = set(
            column(conn, f"{routines} AND oid NOT IN (SELECT object FROM cdr._coordinator_only())")
        )
        for host, port in nodes[1:]:
            with psycopg.connect(db.dsn, host=host, port=port) as worker:
                assert set(column(worker, routines)) == here

        items = db.collection("items")
        assert items.explain(ROWS[0], W, candidates=50).path == "index"
        assert ids(items.search(ROWS[0], W, candidates=400)) == nearest(ROWS[:400], ROWS[0], W)
        conn.execute("INSERT INTO items (id, embedding) VALUES (-1, %s)", [text(W)])
        assert_in_step(conn, "items", items.matrix)
        assert db.doctor(thorough=True) == []

        db.drop_collection("items")
        conn.execute(scripts.uninstall_script())
        left = "SELECT result FROM run_command_on_workers($$SELECT to_regnamespace('cdr')$$)"
        assert set(column(conn, left)) == {""}


def test_the_upkeep_of_sketches_on_the_workers(db, conn):
    first, second = Matrix(32, 8, name="citus_test"), Matrix(32, 4, name="citus_test_next")
    db.create_matrix(first)
    db.create_matrix(second)
    conn.execute("CREATE TABLE t (id int PRIMARY KEY, embedding vector(32))")
    conn.execute("SELECT create_distributed_table('t', 'id')")
    fill(conn, "t", ROWS[:100])
    with conn.transaction():
        conn.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        conn.execute("SELECT cdr.attach('t', 'embedding', 'citus_test')")
    assert_in_step(conn, "t", first)
    firing = (
        "SELECT result FROM run_command_on_shards('t', $$SELECT string_agg(tgenabled::text, '')"
        " FROM pg_trigger WHERE tgrelid = '%s'::regclass AND tgname ^@ '~cdr'$$)"
    )
    assert set(column(conn, firing)) == {"AA"}

    conn.execute("SELECT cdr.move('t', 'embedding', 'citus_test_next')")
    conn.execute("ALTER TABLE t RENAME embedding TO renamed")
    conn.execute("INSERT INTO t VALUES (-1, %s)", [text(W)])
    conn.execute("ALTER TABLE t RENAME renamed TO embedding")
    assert_in_step(conn, "t", second)

    with conn.transaction():
        conn.execute("SET LOCAL citus.enable_unsafe_triggers = on")
        conn.execute("ALTER TABLE t DISABLE TRIGGER USER")
        conn.execute("UPDATE t SET embedding = embedding + embedding WHERE id < 5")
        conn.execute("ALTER TABLE t ENABLE TRIGGER USER")
    assert db.column("t", "embedding").search(2 * W, limit=1)[0].distance == pytest.approx(0)
    conn.execute("CALL cdr.backfill('t', 'embedding')")
    assert_in_step(conn, "t", second)
    assert set(column(conn, firing)) == {"AA"}


def test_a_partitioned_table_is_attached_and_then_distributed(db, conn):
    matrix = Matrix(32, 8, name="citus_test")
    db.create_matrix(matrix)
    conn.execute(
        "CREATE TABLE t (id int PRIMARY KEY, embedding vector(32)) PARTITION BY RANGE (id)"
    )
    conn.execute("CREATE TABLE t_low PARTITION OF t FOR VALUES FROM (0) TO (100)")
    fill(conn, "t", ROWS[:100])
    conn.execute("SELECT cdr.attach('t', 'embedding', 'citus_test')")
    conn.execute("SELECT cdr.distribute('t', 'id')")
    conn.execute("CREATE TABLE t_high PARTITION OF t FOR VALUES FROM (100) TO (200)")
    fill(conn, "t", ROWS[100:200], first=100)
    assert_in_step(conn, "t", matrix)
    assert ids(db.column("t", "embedding").search(ROWS[0], W)) == nearest(ROWS[:200], ROWS[0], W)
    assert db.doctor(thorough=True) == []
