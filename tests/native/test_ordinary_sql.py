"""`ORDER BY embedding <@> weighted(…)` walks the index wherever SQL allows an ORDER BY."""

import psycopg
import pytest

import cdr_pg
from tests.native.indexed import (
    CLASSES,
    COLUMNS,
    IDS,
    QUERIES,
    QUERY,
    RECALL_FLOOR,
    ROWS,
    SEARCH,
    SETTINGS,
    arguments,
    assert_served,
    create_items,
    index_statement,
    recall,
    walks_in,
)
from tests.support import column, fill, needs
from tests.test_citus import SHARDS, coordinator, scratch_database, start_citus  # noqa: F401

ORDER = f"ORDER BY embedding <@> {QUERY} LIMIT 10"
NUMBERS = range(len(QUERIES))


@pytest.fixture(scope="module", params=CLASSES)
def operator_class(request):
    return request.param


@pytest.fixture(scope="module")
def dsn(lasting_database, operator_class):
    """A database with pgvector and cdr_native, and without the schema `cdr`."""
    with psycopg.connect(dsn := lasting_database(), autocommit=True) as conn:
        available = column(conn, "SELECT name FROM pg_available_extensions")
        needs("cdr_native" in available, "this server lacks cdr_native")
        conn.execute("CREATE EXTENSION cdr_native CASCADE")
        create_items(conn, operator_class)
        conn.execute("""
            CREATE TABLE shelves (shelf int PRIMARY KEY, is_open boolean);
            INSERT INTO shelves VALUES (0, true), (1, false), (2, true);
            CREATE VIEW stocked AS SELECT id, embedding FROM items WHERE shelf <> 1;
            CREATE TABLE asked (number int PRIMARY KEY, query vector, weights vector)""")
        insert = "INSERT INTO asked VALUES (%(number)s, %(query)s, %(weights)s)"
        conn.cursor().executemany(insert, [arguments(n) | {"number": n} for n in NUMBERS])
        conn.execute("ANALYZE")
    return dsn


@pytest.fixture
def conn(dsn, new_role):
    """All that a test changes is rolled back, before its roles are dropped."""
    with psycopg.connect(dsn) as conn:
        conn.execute(SETTINGS)
        yield conn
        conn.rollback()


@pytest.mark.parametrize(
    "statement",
    [
        f"SELECT id FROM items WHERE shelf <> 1 {ORDER}",
        f"SELECT id FROM items JOIN shelves USING (shelf) WHERE is_open {ORDER}",
        f"SELECT id FROM items WHERE shelf IN (SELECT shelf FROM shelves WHERE is_open) {ORDER}",
        f"SELECT id FROM stocked {ORDER}",
        f"WITH kept AS (SELECT * FROM items WHERE shelf <> 1) SELECT id FROM kept {ORDER}",
        f"WITH near AS MATERIALIZED (SELECT id FROM stocked {ORDER}) SELECT id FROM near",
        f"SELECT id FROM stocked ORDER BY embedding <@> (SELECT {QUERY}) LIMIT 10",
        f"SELECT id FROM stocked {ORDER} FOR UPDATE SKIP LOCKED",
    ],
    ids=["where", "join", "in", "view", "cte", "materialized", "subquery", "locking"],
)
def test_statements(conn, operator_class, statement):
    assert_served(conn, operator_class, statement, among=IDS[IDS % 3 != 1])


def test_lateral_gives_each_query_its_own_weights(conn, operator_class):
    statement = """
        SELECT array_agg(id) FROM asked, LATERAL (
            SELECT id FROM items ORDER BY embedding <@> weighted(query, weights) LIMIT 10) AS near
        GROUP BY number ORDER BY number"""
    assert walks_in(conn, statement) == 1
    assert recall(column(conn, statement)) >= RECALL_FLOOR[operator_class]


def test_two_open_cursors_keep_their_own_queries(conn):
    assert walks_in(conn, SEARCH, arguments(0)) == 1
    expected = [conn.execute(SEARCH, arguments(n)).fetchall() for n in (0, 1)]
    with conn.cursor("first") as first, conn.cursor("second") as second:
        first.execute(SEARCH, arguments(0))
        second.execute(SEARCH, arguments(1))
        in_turn = [(first.fetchone(), second.fetchone()) for _ in range(10)]
    assert in_turn == list(zip(*expected, strict=True))


@pytest.mark.parametrize("plans", ["force_generic_plan", "force_custom_plan"])
def test_a_prepared_statement(conn, operator_class, plans):
    conn.execute(f"SET plan_cache_mode = {plans}")
    conn.execute(f"PREPARE near (vector, vector) AS {SEARCH % {'query': '$1', 'weights': '$2'}}")
    calls = ["EXECUTE near ('{query}', '{weights}')".format(**arguments(n)) for n in NUMBERS]
    assert walks_in(conn, calls[0]) == 1
    assert recall([column(conn, call) for call in calls]) >= RECALL_FLOOR[operator_class]


def test_row_level_security(conn, operator_class, new_role):
    role = new_role()
    conn.execute(f"""
        ALTER TABLE items ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own_shelf ON items USING (shelf = current_setting('shop.shelf')::int);
        GRANT SELECT ON items TO {role};
        SET ROLE {role}; SET shop.shelf = 2""")
    assert_served(conn, operator_class, among=IDS[IDS % 3 == 2])


def test_partitions(conn, operator_class):
    conn.execute(f"""
        DROP TABLE items CASCADE;
        CREATE TABLE items {COLUMNS} PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF items FOR VALUES FROM (0) TO (500);
        {index_statement(operator_class)};
        CREATE TABLE late PARTITION OF items DEFAULT""")
    fill(conn, "items", ROWS)
    conn.execute("ANALYZE items")
    assert_served(conn, operator_class, walks=2)
    assert_served(conn, operator_class, f"SELECT id FROM items WHERE id >= 500 {ORDER}", IDS[500:])


def test_the_extension_follows_pgvector_to_its_schema(new_database, native, operator_class):
    with cdr_pg.connect(new_database()) as db:
        conn = db.connection
        conn.execute("CREATE SCHEMA extensions; CREATE EXTENSION vector SCHEMA extensions")
        db.install(native=True)
        conn.execute("SET search_path = public, extensions")
        create_items(conn, operator_class)
        conn.execute("SET search_path = ''; REINDEX TABLE public.items")
        qualified = SEARCH.replace("items", "public.items").replace("::", "::extensions.")
        qualified = qualified.replace("<@> ", "OPERATOR(extensions.<@>) extensions.")
        assert_served(conn, operator_class, qualified)


def test_citus(coordinator, operator_class):  # noqa: F811
    with (
        scratch_database(coordinator) as (name, nodes),
        cdr_pg.connect(psycopg.conninfo.make_conninfo(coordinator, dbname=name)) as db,
    ):
        conn = db.connection
        start_citus(db, nodes)
        db.install(native=True)
        conn.execute(f"SET citus.shard_count = {SHARDS}; SET citus.explain_all_tasks = on")
        conn.execute(
            f"CREATE TABLE items {COLUMNS}; SELECT create_distributed_table('items', 'id')"
        )
        fill(conn, "items", ROWS)
        conn.execute(index_statement(operator_class))
        with conn.transaction():
            conn.execute("SET LOCAL citus.propagate_set_commands = 'local'")
            conn.execute(SETTINGS.replace("SET", "SET LOCAL"))
            assert_served(conn, operator_class, walks=SHARDS)
            statement = f"SELECT id FROM items WHERE shelf = 2 {ORDER}"
            assert_served(conn, operator_class, statement, IDS[IDS % 3 == 2], walks=SHARDS)
