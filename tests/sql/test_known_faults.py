"""Faults that users of pgvector report. Those of SQLAlchemy and Alembic are in tests/adapters."""

import asyncio
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import asyncpg
import numpy as np
import psycopg
import pytest
from pgvector.asyncpg import register_vector
from psycopg.conninfo import conninfo_to_dict

import cdr_pg
from cdr_pg.store.embedded import binaries
from cdr_pg.store.schema import scripts
from tests.support import (
    both_paths,
    clustered,
    column,
    distances,
    ids,
    nearest,
    needs,
    one,
    wait_for,
)

ROWS = clustered(np.random.default_rng(0), 3000, 16)
W = np.linspace(0.3, 1, 16)


def loaded(db):
    items = db.create_collection("t", 16, 2)
    items.upsert(range(len(ROWS)), ROWS)
    items.create_index()
    return items


@pytest.fixture(scope="module")
def items(shared_db):
    return loaded(shared_db)


def test_pgvector_in_another_schema_and_an_empty_search_path(new_database):
    with cdr_pg.connect(new_database()) as db:
        conn = db.connection
        conn.execute('CREATE SCHEMA "Ext s"; CREATE EXTENSION vector SCHEMA "Ext s"')
        db.install()
        items = loaded(db)
        assert items.get([1])[0].vector.tolist() == ROWS[1].tolist()
        conn.execute("SET search_path = ''")
        conn.execute("INSERT INTO public.t (id, embedding) VALUES (-1, %s)", [W.tolist()])
        conn.execute("REINDEX TABLE public.t")
        items.create_index(rebuild=True)
        items.move_to(cdr_pg.Matrix(16, 4, seed=3, name="next"))
        assert "Index Scan" in items.explain(W, candidates=40).plan
        for options in ({}, {"exact": True}, {"max_distance": 1, "confidence": 0.9}):
            assert items.search(W, **options)[0].id == -1
        scan = (
            "SELECT id FROM public.t, cdr.probe('next', %s) p"
            " ORDER BY cdr.distance(embedding_re, embedding_im, p)"
        )
        assert one(conn, scan, W.tolist()) == -1
        assert db.doctor() == []


@both_paths
def test_a_session_whose_search_path_never_had_pgvector(db):
    items = db.create_collection("t", 16, sketches=False)
    items.upsert(range(500), ROWS[:500], [{"doc": number // 5} for number in range(500)])
    items.create_index()
    with cdr_pg.connect(db.dsn) as other:
        other.connection.execute("SET search_path = ''")
        items = other.column("t", "embedding", schema="public")
        assert items.explain(ROWS[7], W, candidates=40).path == "index"
        for options in ({"metric": "l1"}, {"diversity": 0.5}, {"group_by": "doc", "per_group": 2}):
            assert items.search(ROWS[7], W, candidates=60, **options)[0].id == 7


def test_ef_search_works_outside_a_transaction_and_never_leaks_through_a_pooler(
    shared_db, items, open_folder
):
    program = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")
    needs(program, "the Debian package pgbouncer is not installed")
    parts, account = conninfo_to_dict(shared_db.dsn), binaries.server_account(open_folder)
    if account:
        shutil.chown(open_folder, account["user"])
    (open_folder / "pgbouncer.ini").write_text(f"""
[databases]
pooled = {" ".join(f"{key}={value}" for key, value in parts.items())}
[pgbouncer]
unix_socket_dir = {open_folder}
auth_type = any
pool_mode = transaction
default_pool_size = 1
""")
    with subprocess.Popen([program, "-q", open_folder / "pgbouncer.ini"], **account) as pooler:
        try:
            wait_for((open_folder / ".s.PGSQL.6432").exists)
            dsn = f"host={open_folder} port=6432 dbname=pooled user=anyone"
            with cdr_pg.connect(dsn) as first, cdr_pg.connect(dsn) as second:
                for db in (first, second) * 6:
                    pooled = db.collection("t")
                    assert pooled.explain(ROWS[0], W, 200, candidates=400).path == "index"
                    assert len(pooled.search_many(ROWS[:2], W, 200, candidates=400)[1]) == 200
                    pooled.upsert(range(300), ROWS[:300])
                    pooled.upsert([0], ROWS[:1])
                assert [len(pooled.search(row, W)) for row in ROWS[:8]] == [10] * 8
                assert column(second.connection, "SELECT name FROM pg_prepared_statements") == []
                changed = (
                    "SELECT name FROM pg_settings WHERE name ^@ 'hnsw' AND setting <> reset_val"
                )
                assert column(second.connection, changed) == []
                assert one(second.connection, "SHOW cdr.sketched") == ""
        finally:
            pooler.terminate()


@pytest.mark.parametrize("codec", [False, True])
def test_asyncpg_installs_in_one_call_and_encodes_once(new_database, codec):
    async def run():
        conn = await asyncpg.connect(new_database())
        await (await conn.prepare(scripts.install_script())).fetch()
        if codec:
            await register_vector(conn)
        await conn.execute("""CREATE TABLE t (id int PRIMARY KEY, v vector(2));
            SELECT cdr.create_matrix('m', 2); SELECT cdr.attach('t', 'v', 'm')""")
        await conn.execute("INSERT INTO t VALUES (1, $1)", [3, 4] if codec else "[3,4]")
        statement = "SELECT distance FROM cdr.search('t', 'v', $1::real[], $2::float8[])"
        found = await conn.fetchval(statement, [0, 0], [2, 2])
        await conn.close()
        return found

    assert asyncio.run(run()) == 10


def test_two_processes_install_at_once_and_connecting_runs_no_ddl(new_database):
    dsn = new_database()
    with cdr_pg.connect(dsn) as db:
        assert one(db.connection, "SELECT to_regnamespace('cdr')") is None

    def install(_):
        with cdr_pg.connect(dsn) as db:
            db.install()
            db.create_matrix(cdr_pg.Matrix(4, name="m"))
            return one(db.connection, "SELECT count(*) FROM cdr._version, cdr.matrices")

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(install, range(4))) == [1] * 4


def test_parameters_do_not_stop_the_index_from_matching(shared_db, items):
    scans = "SELECT pg_stat_get_xact_numscans('t_embedding_cdr_idx'::regclass)"
    with psycopg.connect(shared_db.dsn) as conn:
        conn.execute("SET plan_cache_mode = force_generic_plan")
        for _ in range(7):
            params = ["t", "embedding", ROWS[0].tolist(), W.tolist(), 40]
            conn.execute(
                "SELECT * FROM cdr.search(%s, %s, %s, %s, candidates => %s)", params, prepare=True
            )
        assert one(conn, scans) == 7


def test_a_filtered_query_fills_its_limit(items):
    assert len(items.search(ROWS[0], W, 50, where="id % 50 = 0")) == 50


def test_a_distance_threshold_uses_the_index(items):
    radius = np.sort(distances(ROWS, ROWS[0], W))[5] * 1.0001
    assert items.explain(ROWS[0], W, None, max_distance=radius, candidates=40).path == "index"
    assert ids(items.search(ROWS[0], W, None, max_distance=radius)) == nearest(ROWS, ROWS[0], W, 6)


@pytest.mark.parametrize("compression", [4, 1])
def test_sketches_stay_out_of_toast(db, conn, rng, compression):
    wide = db.create_collection("t", 1536, compression)
    wide.upsert(range(20), rng.normal(size=(20, 1536)), [{"text": rng.bytes(9000).hex()}] * 20)
    conn.execute("INSERT INTO t SELECT id + 20, metadata, embedding FROM t")
    toast = one(conn, "SELECT reltoastrelid::regclass::text FROM pg_class WHERE relname = 't'")
    # Only the metadata and the original of each row are out of line.
    assert one(conn, f"SELECT count(DISTINCT chunk_id) FROM {toast}") == 2 * 40


def test_sketches_too_wide_for_a_page_can_still_be_written(db, rng):
    assert db.create_collection("t", 4000, 1).upsert([1], rng.normal(size=(1, 4000))) == 1


def test_finite_vectors_give_a_finite_distance(db, conn):
    db.create_collection("t", 2, 1).upsert([1, 2], [[3e38, 3e38], [2e38, 2e38]])
    scores = conn.execute(
        "SELECT cdr.distance(embedding_re, embedding_im, p), cdr.exact_distance(embedding, p),"
        " sqrt(cdr.rho(embedding_re, embedding_im, p)) FROM t, cdr.probe('t', '[-3e38,-3e38]') p"
    )
    np.testing.assert_allclose(scores.fetchall(), np.outer([6e38, 5e38], [2**0.5] * 3), rtol=1e-6)


def test_too_old_a_pgvector_is_refused(new_database):
    with cdr_pg.connect(new_database()) as db:
        db.connection.execute("""CREATE EXTENSION vector;
            UPDATE pg_extension SET extversion = '0.7.4' WHERE extname = 'vector'""")
        with pytest.raises(cdr_pg.SchemaError, match=r"pgvector 0\.8 or later, but .* has 0\.7\.4"):
            db.install()
