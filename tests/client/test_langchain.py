"""The retriever, under LangChain's standard tests and with a real model."""

import numpy as np
import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_tests.integration_tests import RetrieversIntegrationTests
from psycopg.types.json import Jsonb

import cdr_pg
from benchmarks.sources import embed_by_transformer
from cdr_pg.langchain import WeightedRetriever
from tests.support import nearest

EMBEDDINGS = DeterministicFakeEmbedding(size=8)
TEXTS = [f"note {n}" for n in range(40)]
ROWS = np.array(EMBEDDINGS.embed_documents(TEXTS))
SETTINGS = {"embeddings": EMBEDDINGS, "content_column": "body", "metadata_json_column": "extra"}


@pytest.fixture(scope="module")
def notes(shared_db):
    conn = shared_db.connection
    conn.execute(
        "CREATE TABLE notes (id int PRIMARY KEY, body text, v vector(8), year int, extra json)"
    )
    for n, text in enumerate(TEXTS):
        row = [n, text, ROWS[n].tolist(), 2000 + n, Jsonb({"odd": n % 2})]
        conn.execute("INSERT INTO notes VALUES (%s, %s, %s, %s, %s)", row)
    return shared_db.column("notes", "v", fields={"head": 2, "tail": 6})


class TestStandard(RetrieversIntegrationTests):
    retriever_constructor = WeightedRetriever
    retriever_query_example = "note 7"

    @property
    def retriever_constructor_params(self):
        return SETTINGS | {"target": self.target}

    @pytest.fixture(autouse=True)
    def _open(self, notes):
        self.target = notes

    @pytest.fixture
    def retriever(self, _open):
        return WeightedRetriever(**self.retriever_constructor_params)


def numbers(documents):
    return [int(document.id) for document in documents]


def test_a_call_brings_weights_and_narrows_the_standing_filter(notes):
    standing = {"filter": {"odd": 1}, "shares": {"tail": 1}}
    retriever = WeightedRetriever(
        target=notes, metadata_columns=["year"], search_kwargs=standing, **SETTINGS
    )
    odd = np.arange(1, 40, 2)
    first, *_ = found = retriever.invoke("note 7")
    assert numbers(found) == odd[nearest(ROWS[odd], ROWS[7], np.repeat([0, 1], [2, 6]), 4)].tolist()
    assert first.page_content == "note 7"
    assert first.metadata == {"odd": 1, "year": 2007, "distance": pytest.approx(0, abs=1e-6)}
    found = retriever.invoke("note 7", weights={"head": 5}, filter={"year": {"$gt": 2020}})
    late, weights = odd[10:], np.repeat([5, 1], [2, 6])
    assert numbers(found) == late[nearest(ROWS[late], ROWS[7], weights, 4)].tolist()
    assert retriever.invoke("note 7", filter={"odd": 0}) == []


async def test_an_async_target_gives_the_same_documents(shared_db, notes):
    async with await cdr_pg.connect_async(shared_db.dsn) as db:
        retriever = WeightedRetriever(target=await db.column("notes", "v"), **SETTINGS)
        expected = WeightedRetriever(target=notes, **SETTINGS).invoke("note 3", k=6)
        assert await retriever.ainvoke("note 3", k=6) == expected
        with pytest.raises(cdr_pg.InvalidInputError, match="use ainvoke"):
            retriever.invoke("note 3")


def test_wrong_names_are_refused(notes):
    for wrong, message in ({"field": "x"}, "field must"), ({"content_column": "x"}, "no column"):
        with pytest.raises(ValueError, match=message):
            WeightedRetriever(target=notes, **SETTINGS | wrong)
    with pytest.raises(cdr_pg.InvalidInputError, match="needs a retriever with a `field`"):
        WeightedRetriever(target=notes, **SETTINGS).invoke("note", values={"tail": [0] * 6})


@pytest.mark.parametrize("wrong", [{"filter": {"odd": 1}}, {"weights": [1] * 8}, {"top_k": 2}])
def test_an_unknown_argument_is_refused(notes, wrong):
    with pytest.raises(ValueError, match=f"no argument {min(wrong)}; .* go in search_kwargs"):
        WeightedRetriever(target=notes, **SETTINGS | wrong)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filters": {"odd": 1}}, "unexpected keyword argument 'filters'"),
        ({"search_type": "similarity_score_threshold"}, "use max_distance"),
        ({"score_threshold": 0.5}, "use max_distance"),
        ({"limit": 2}, "use k"),
        ({"lambda_mult": 0.2}, "need search_type"),
        ({"search_type": "mmr", "lambda_mult": 2}, "from 0 to 1"),
        ({"search_type": "mmr", "lambda_mult": 0.2, "diversity": 0.1}, "not both"),
        ({"values": {"head": [0, 0]}}, "takes the question"),
    ],
)
def test_an_option_that_cannot_be_obeyed_is_refused(notes, options, message):
    for standing, given in (options, {}), ({}, options):
        settings = SETTINGS | {"search_kwargs": standing}
        settings["field"] = "head" if "values" in options else None
        with pytest.raises((ValueError, TypeError), match=message):
            WeightedRetriever(target=notes, **settings).invoke("note 7", **given)


def test_parts_come_in_the_metadata(notes):
    second = WeightedRetriever(target=notes, **SETTINGS).invoke("note 7", parts=True)[1]
    gaps = (ROWS[int(second.id)] - ROWS[7]) ** 2
    expected = {"head": gaps[:2].sum(), "tail": gaps[2:].sum()}
    assert second.metadata["parts"] == pytest.approx(expected, rel=1e-4)


def test_a_filter_names_keys_of_the_json_column_whichever_that_is(shared_db):
    docs = shared_db.create_collection("docs", 8, sketches=False)
    docs.upsert(range(4), ROWS[:4], [{"by": {"tenant": n % 2}} for n in range(4)])
    for column in None, "metadata":
        settings = SETTINGS | {"content_column": "id", "metadata_json_column": column}
        retriever = WeightedRetriever(target=docs, **settings)
        for filter in {"by": {"tenant": 1}}, {"by.tenant": 1}, {"metadata.by.tenant": {"$gt": 0}}:
            assert numbers(retriever.invoke("note 3", filter=filter)) == [3, 1]


async def test_a_space_with_a_model_takes_the_question_as_text(shared_db, notes):
    cdr_pg.register_model("fake of eight", EMBEDDINGS.embed_documents)
    meaning = {"kind": "l2", "column": "v", "of": "body", "model": "fake of eight"}
    space = shared_db.create_space("notes", "find", {"meaning": meaning, "year": "number"})
    retriever = WeightedRetriever(target=space, content_column="body")
    assert numbers(await retriever.ainvoke("note 7")) == nearest(ROWS, ROWS[7], limit=4)
    assert numbers(retriever.invoke("note 7", values={"year": 2030}, weights={"year": 99}))[0] == 30
    with pytest.raises(ValueError, match="needs embeddings"):
        WeightedRetriever(target=notes, content_column="body")


class MiniLM(Embeddings):
    def embed_documents(self, texts):
        return embed_by_transformer(texts).tolist()

    def embed_query(self, text):
        return self.embed_documents([text])[0]


def test_a_real_model_on_a_space(db, conn):
    prices = {
        "Waterproof boots for mountain hiking": 240,
        "Sturdy trekking shoes for trails": 60,
        "A cast iron frying pan": 60,
        "Wireless noise-cancelling headphones": 240,
    }
    conn.execute("CREATE TABLE goods (name text PRIMARY KEY, meaning vector(384), price int)")
    for name, vector in zip(prices, MiniLM().embed_documents([*prices]), strict=True):
        conn.execute("INSERT INTO goods VALUES (%s, %s, %s)", [name, vector, prices[name]])
    space = db.create_space("goods", "alike", {"meaning": "cosine", "price": "log"})
    retriever = WeightedRetriever(
        target=space, embeddings=MiniLM(), content_column="name", field="meaning", k=2
    )

    def found(**options):
        documents = retriever.invoke("footwear for a walk in the hills", **options)
        return [[*prices].index(document.page_content) for document in documents]

    assert set(found()) == {0, 1}
    assert found(values={"price": 60}, weights={"price": 3}) == [1, 2]
    assert found(values={"price": 240}, weights={"price": 3}) == [0, 3]
