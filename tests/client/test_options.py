"""The options that travel in `options`, by each way of asking, against NumPy."""

import numpy as np
import pytest
from langchain_core.embeddings import Embeddings

import cdr_pg
from cdr_pg import ConflictError, InvalidInputError
from cdr_pg.langchain import WeightedRetriever
from tests.support import column, fill, ids

RNG = np.random.default_rng(3)
ROWS = np.float32(RNG.normal(size=(120, 6)))
WEIGHTS = RNG.uniform(0.2, 2, 6)
METRICS = {
    "l2": lambda x, q: np.linalg.norm(x - q, axis=1),
    "l1": lambda x, q: np.abs(x - q).sum(axis=1),
    "cosine": lambda x, q: 1 - x @ q / np.linalg.norm(x, axis=1) / np.linalg.norm(q),
    "ip": lambda x, q: -x @ q,
}


def expected(row, limit, metric="l2", per_group=None, diversity=0, shortlist=None, **_):
    """The ids and distances of a search for a stored row."""
    points = ROWS * WEIGHTS
    distance = METRICS[metric](points, points[row])
    order = np.argsort(distance).tolist()
    picked = order[:limit]
    if per_group:
        groups = list(dict.fromkeys(n // 10 for n in order))[:limit]
        picked = [n for group in groups for n in [m for m in order if m // 10 == group][:per_group]]
    if diversity:
        picked, left = order[:1], order[1 : shortlist or 5 * limit]
        while len(picked) < limit:
            apart = np.min([METRICS[metric](points[left], points[n]) for n in picked], axis=0)
            picked.append(left.pop(np.argmin((1 - diversity) * distance[left] - diversity * apart)))
    return picked, pytest.approx(distance[picked].tolist(), abs=1e-4)


@pytest.fixture(scope="module")
def items(shared_db):
    conn = shared_db.connection
    conn.execute("""
        CREATE TABLE items (
            id int PRIMARY KEY, doc int GENERATED ALWAYS AS (id / 10) STORED, embedding vector(6));
        CREATE VIEW shown AS SELECT *, id % 10 AS piece FROM items""")
    fill(conn, "items", ROWS)
    return shared_db.column("items", "embedding", fields={"head": 2, "tail": 4})


@pytest.mark.parametrize(
    "options",
    [
        *({"metric": metric} for metric in METRICS),
        {"group_by": "doc", "per_group": np.int64(3)},
        {"group_by": "doc", "per_group": 2, "metric": "cosine"},
        {"diversity": 0},
        {"diversity": np.float32(0.75)},
        {"diversity": 0.6, "shortlist": 50, "metric": "l1"},
    ],
    ids=str,
)
async def test_every_way_of_searching_obeys(shared_db, items, options):
    view = shared_db.column("shown", "embedding", key="id")
    async with await cdr_pg.connect_async(shared_db.dsn) as db:
        other = await db.column("shown", "embedding", key="id")
        answers = [
            items.search(ROWS[7], WEIGHTS, 4, **options),
            items.search_like(7, WEIGHTS, 4, **options),
            items.search_many(ROWS[6:8], WEIGHTS, 4, **options)[1],
            view.search_like(7, WEIGHTS, 4, **options),
            await other.search(ROWS[7], WEIGHTS, 4, **options),
        ]
    for hits in answers:
        assert (ids(hits), [hit.distance for hit in hits]) == expected(7, 4, **options)
    assert items.explain(ROWS[7], WEIGHTS, 4, **options).path != "index"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "hamming"}, "metric"),
        ({"metric": 2}, "metric"),
        ({"metric": "l1", "parts": True}, "parts"),
        ({"per_group": 2}, "group_by"),
        ({"per_group": 0, "group_by": "doc"}, "per_group"),
        ({"diversity": float("nan")}, "from 0 to 1"),
        ({"diversity": True}, "from 0 to 1"),
        ({"diversity": 0.5, "after": cdr_pg.Hit(1, 1.0, {}, False)}, "after"),
        ({"shortlist": 20}, "diversity"),
    ],
    ids=str,
)
def test_what_cannot_be_obeyed_is_refused(items, options, message):
    for method in items.search, items.explain, items.search_many:
        with pytest.raises(InvalidInputError, match=message):
            method(ROWS[0], **options)


def test_recommend_refuses_what_it_does_not_take(items):
    with pytest.raises(TypeError, match="diversity"):
        items.recommend([1], diversity=0.5)


def test_only_the_euclidean_distance_has_parts(items):
    assert list(items.search(ROWS[0], metric="l2")[1].parts) == ["head", "tail"]
    assert items.search(ROWS[0], metric="l1")[1].parts == {}


def test_a_view_is_searched_by_the_key_that_it_is_given(shared_db, items):
    view = shared_db.column("shown", "embedding", key=("doc", "piece"), fields=items.fields)
    first = view.search_like((0, 7), WEIGHTS, 2)
    second = view.search(ROWS[7], WEIGHTS, 2, after=first[-1])
    assert ids(first + second) == [divmod(n, 10) for n in expected(7, 4)[0]]
    assert sum(second[0].parts.values()) == pytest.approx(second[0].distance ** 2, rel=1e-4)
    with pytest.raises(ConflictError, match="call learn on its table"):
        view.recommend([(0, 7)])
    with pytest.raises(ConflictError, match=r'is a view .* key="id"'):
        shared_db.column("shown", "embedding")
    with pytest.raises(InvalidInputError, match='no column "di"'):
        shared_db.column("shown", "embedding", key="di")
    with pytest.raises(ConflictError, match="has its own key"):
        shared_db.column("items", "embedding", key="doc")


class ByNumber(Embeddings):
    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]

    def embed_query(self, text):
        return ROWS[int(text)].tolist()


@pytest.mark.parametrize(
    ("given", "ours"),
    [
        ({}, {"diversity": 0.5}),
        ({"lambda_mult": 0.25, "fetch_k": 40}, {"diversity": 0.75, "shortlist": 40}),
        ({"search_type": "similarity", "group_by": "doc", "per_group": 2}, {"per_group": 2}),
    ],
)
def test_the_retriever_speaks_langchains_names(items, given, ours):
    retriever = WeightedRetriever(
        target=items, embeddings=ByNumber(), content_column="doc", search_type="mmr"
    )
    documents = retriever.invoke("7", weights=WEIGHTS, **given)
    assert [int(document.id) for document in documents] == expected(7, 4, **ours)[0]


def test_an_index_can_be_asked_to_be_portable(shared_db):
    kept = shared_db.create_collection("kept", 6, sketches=False)
    kept.upsert(range(len(ROWS)), ROWS)
    is_portable = "SELECT portable FROM cdr.indexes WHERE table_name = 'kept'::regclass"
    has_native = "SELECT FROM pg_available_extensions WHERE name = 'cdr_native'"
    if shared_db.connection.execute(has_native).rowcount:
        shared_db.install(native=True)
        kept.create_index()
        assert column(shared_db.connection, is_portable) == [False]
    kept.create_index(portable=True, rebuild=True, concurrently=True)
    assert column(shared_db.connection, is_portable) == [True]
