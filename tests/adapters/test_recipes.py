"""The samples of docs/recipes.md, with the real libraries, which must go on working beside us."""

import importlib
import json
import os
import re
import shutil
import subprocess

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg.langchain import WeightedRetriever
from tests.adapters.support import url
from tests.support import ROOT, column, distances, fill, ids, nearest, needs, one, wait_for

WEIGHTS = np.repeat([3, 1], [4, 12])


@pytest.fixture
def dsn(new_database, monkeypatch):
    dsn = new_database()
    monkeypatch.setenv("DATABASE_URL", url(dsn))
    return dsn


def needed(library):
    if os.environ.get("CDR_PG_RECIPES"):
        return importlib.import_module(library)
    reason = f"needs {library}, and so an older pgvector; `make test-recipes` runs it"
    return pytest.importorskip(library, reason=reason)


def sample(heading, language):
    page = (ROOT / "docs" / "recipes.md").read_text()
    return re.search(rf"^##+ {heading}\n.*?^```{language}\n(.*?)^```", page, re.S | re.M)[1]


def run(heading, library):
    """Runs the sample under a heading, and returns its names."""
    needed(library)
    names = {"__name__": __name__}
    exec(sample(heading, "python"), names)
    return names


def test_langchain_with_collections_of_several_widths(dsn):
    names = run("On the tables of langchain-postgres", "langchain_postgres")
    store, embeddings = names["store"], names["embeddings"]
    rows = np.array(embeddings.embed_documents([f"note {n}" for n in range(200)]))
    assert [document.page_content for document in names["documents"]] == [
        f"note {100 + n}" for n in nearest(rows[100:], rows[7], WEIGHTS, 4)
    ]

    narrow = type(embeddings)(size=5)
    other = type(store)(narrow, connection=url(dsn), collection_name="narrow")
    keys = [f"key {n}" for n in range(100)]
    other.add_texts(keys, ids=keys)
    short = np.array(narrow.embed_documents(keys))
    with cdr_pg.connect(dsn) as db:
        vectors = db.column("langchain_pg_embedding", "embedding")
        vectors.create_index(dims=5)
        assert column(db.connection, "SELECT dims FROM cdr.indexes ORDER BY 1") == [5, 16]
        store.add_texts(["late"], ids=["late"])
        other.delete(["key 99"])
        assert vectors.search(embeddings.embed_query("late"), candidates=50)[0].id == "late"
        assert vectors.explain(rows[3], candidates=50).path == "index"
        hits = vectors.search(short[3], [2, 1, 1, 1, 1], candidates=99)
        assert ids(hits) == [keys[n] for n in nearest(short[:99], short[3], [2, 1, 1, 1, 1])]
    assert store.similarity_search("note 9", k=1)[0].page_content == "note 9"
    assert other.similarity_search("key 9", k=1)[0].page_content == "key 9"
    other.delete_collection()


def test_langchain_with_a_table_for_each_collection(dsn):
    library = needed("langchain_postgres")
    embeddings = needed("langchain_core.embeddings").DeterministicFakeEmbedding(size=16)
    engine = library.PGEngine.from_connection_string(url(dsn))
    engine.init_vectorstore_table("notes", 16)
    store = library.PGVectorStore.create_sync(engine, embeddings, "notes")
    texts = [f"note {n}" for n in range(30)]
    with cdr_pg.connect(dsn) as db:
        db.install()
        vectors = db.column("notes", "embedding")
        vectors.create_index()
        keys = store.add_texts(texts, [{"n": n} for n in range(30)])
        rows = np.array(embeddings.embed_documents(texts))
        found = [str(key) for key in ids(vectors.search(rows[7], WEIGHTS))]
        retriever = WeightedRetriever(
            target=vectors,
            embeddings=embeddings,
            content_column="content",
            metadata_json_column="langchain_metadata",
        )
        documents = retriever.invoke("note 7", k=10, weights=WEIGHTS, filter={"n": {"$lt": 20}})
    assert found == [keys[n] for n in nearest(rows, rows[7], WEIGHTS)]
    assert [(document.id, document.metadata["n"]) for document in documents] == [
        (keys[n], n) for n in nearest(rows[:20], rows[7], WEIGHTS)
    ]
    assert store.similarity_search("note 9", k=1)[0].page_content == "note 9"


def test_vecs(dsn):
    names = run("vecs", "vecs")
    photos, vectors = names["photos"], names["vectors"]
    recent = np.flatnonzero(np.arange(200) % 25 >= 5)
    expected = recent[nearest(vectors[recent], vectors[7], WEIGHTS)]
    assert ids(names["hits"]) == [str(n) for n in expected]

    # A client that has not yet looked for the collection's own index must not take ours for it.
    photos = photos.client.get_or_create_collection("photos", dimension=16)
    photos.create_index()
    photos.upsert([("new", -vectors[0], {})])
    assert photos.query(-vectors[0], limit=1) == ["new"]
    with psycopg.connect(dsn) as conn:
        assert one(conn, "SELECT count(*) FROM cdr.indexes WHERE valid") == 1
        search = "SELECT id FROM cdr.search('vecs.photos', 'vec', %s::real[], candidates => 50)"
        assert one(conn, search, (-vectors[0]).tolist()) == "new"
    photos.client.delete_collection("photos")


def test_the_retriever_on_a_space(dsn):
    documents = run("LangChain", "langchain_core")["documents"]
    assert [document.page_content for document in documents] == ["A stone cottage", "A city loft"]


@pytest.fixture(scope="module")
def node_folder(tmp_path_factory):
    needs(shutil.which("npm"), "needs Node.js and npm")
    folder = tmp_path_factory.mktemp("node")
    # Otherwise npm looks up each of Drizzle's many optional peers.
    options = "--prefix", folder, "--no-audit", "--no-fund", "--legacy-peer-deps"
    subprocess.run(["npm", "install", *options, "pg@8", "drizzle-orm@0.45"], check=True)
    return folder


@pytest.mark.parametrize(
    ("heading", "condition"), [("node-postgres", "budget"), ("Drizzle", "lt(items.price, budget)")]
)
def test_no_filter_leaves_a_page_of_javascript_short(
    db, native, node_folder, rng, heading, condition
):
    rows, query, weights = rng.normal(size=(400, 3)), [1, 0.5, -2], np.array([3, 1, 1])
    # The cheapest rows are the farthest, where a scan of the index ends before it finds them.
    rows = rows[np.argsort(-distances(rows, query, weights))]
    conn = db.connection
    conn.execute("CREATE TABLE items (id int PRIMARY KEY, embedding vector(3), price int)")
    fill(conn, "items", rows)
    conn.execute("UPDATE items SET price = id")
    conn.execute("CREATE INDEX own ON items USING hnsw (embedding vector_weighted_ops)")
    for setting in "enable_sort = off", "hnsw.max_scan_tuples = 100":
        conn.execute(f"ALTER DATABASE {conn.info.dbname} SET {setting}")
    budgets = [400, 350, 20, 4]
    (node_folder / "search.mjs").write_text(f"""{sample(heading, "js")}
        const pages = [];
        for (const budget of {budgets})
          for (const search of [native, portable])
            pages.push(await search({query}, {weights.tolist()}, {condition}));
        console.log(JSON.stringify(pages));
        await {"pool" if heading == "node-postgres" else "db.$client"}.end();""")
    output = subprocess.check_output(
        ["node", node_folder / "search.mjs"], env=os.environ | {"DATABASE_URL": db.dsn}
    )
    for budget, page in zip(np.repeat(budgets, 2), json.loads(output), strict=True):
        expected = nearest(rows[:budget], query, weights)
        assert [hit["id"] for hit in page] == expected
        found = [hit["distance"] for hit in page]
        assert found == pytest.approx(distances(rows[expected], query, weights), rel=1e-5)
    wait_for(lambda: one(conn, "SELECT pg_stat_get_numscans('own'::regclass)") >= len(budgets))
