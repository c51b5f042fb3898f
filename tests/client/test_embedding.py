"""`embed()` and text as the query, with a function in the model's place."""

import asyncio
import threading
import time
import uuid
import zlib

import numpy as np
import psycopg
import pytest

import cdr_pg
from cdr_pg import ConflictError, InvalidInputError, NotFoundError
from tests.support import ids, one

WORDS = ["valve", "pump", "seal", "hose", "gauge", "flange", "motor"]
TEXTS = [f"{WORDS[n % 7]} {WORDS[n // 7]} number {n}" for n in range(40)]


def vector_of(text):
    return np.random.default_rng(zlib.crc32(text.encode())).normal(size=6).astype(np.float32)


class Counted:
    """A model that notes what it was asked for, and lets a test step in first."""

    def __init__(self):
        self.name, self.seen, self.before = f"test's {uuid.uuid4()} $1 %s", [], lambda texts: None
        cdr_pg.register_model(self.name, self)

    def __call__(self, texts):
        self.before(texts)
        self.seen += texts
        return [vector_of(text) for text in texts]


@pytest.fixture
def model():
    return Counted()


@pytest.fixture
def conn(shared_db):
    yield shared_db.connection
    shared_db.connection.execute("DROP TABLE IF EXISTS docs")


def fields(name):
    return {"meaning": {"kind": "l2", "column": "v", "of": "body", "model": name}, "id": "number"}


@pytest.fixture
def docs(shared_db, conn, model):
    conn.execute("CREATE TABLE docs (id int PRIMARY KEY, body text, v vector(6))")
    conn.cursor().executemany("INSERT INTO docs VALUES (%s, %s)", list(enumerate(TEXTS)))
    return shared_db.create_space("docs", "find", fields(model.name))


def wrong_rows(conn):
    """The rows whose vector is not that of their text."""
    rows = conn.execute("SELECT id, body, v::real[] FROM docs ORDER BY id", binary=True)
    return [
        id
        for id, body, v in rows
        if v != (vector_of(body).tolist() if (body or "").strip() else None)
    ]


def nearest(text):
    return np.argsort([np.linalg.norm(vector_of(t) - vector_of(text)) for t in TEXTS])[:10].tolist()


def test_doctor_counts_the_texts_that_are_due(shared_db, docs, conn):
    def due():
        return [
            (found.subject, found.problem.split()[-1])
            for found in shared_db.doctor()
            if found.remedy == "cdr-pg embed docs --schema public --column find"
        ]

    assert due() == [("public.docs.find", "40")]
    docs.embed()
    assert shared_db.doctor() == []
    conn.execute("UPDATE docs SET body = 'changed' WHERE id < 2; INSERT INTO docs VALUES (99, 'a')")
    assert due() == [("public.docs.find", "3")]
    assert [repair for repair in shared_db.maintain() if "embed" in repair.action] == []


def test_only_what_has_changed_is_done_again(docs, conn, model):
    seen = []
    assert docs.embed(batch_rows=16, progress=seen.append) == 40
    assert [(step.done, step.total) for step in seen] == [(16, 40), (32, 40), (40, 40)]
    assert wrong_rows(conn) == []
    assert docs.definition["meaning"]["scale"] > 0
    assert docs.columns == ["id", "body"]
    conn.execute("""
        UPDATE docs SET body = 'changed' WHERE id IN (1, 2);
        UPDATE docs SET body = body WHERE id = 3;
        UPDATE docs SET body = NULL WHERE id = 4; UPDATE docs SET body = ' ' WHERE id = 5;
        UPDATE docs SET v = NULL WHERE id = 6; UPDATE docs SET id = 70 WHERE id = 7;
        INSERT INTO docs VALUES (50, 'new'), (51, ''), (52, NULL)""")
    model.seen.clear()
    assert docs.embed() == 6
    assert model.seen == ["changed", TEXTS[6], "new"]
    assert wrong_rows(conn) == []
    assert docs.embed() == 0


def test_another_model_redoes_every_row(shared_db, docs):
    docs.embed()
    newer = shared_db.create_space("docs", "newer", fields(Counted().name))
    with pytest.raises(ConflictError, match='space "find" has another "model"'):
        newer.embed()
    shared_db.drop_space("docs", "find")
    assert newer.embed() == 40


def test_it_can_be_stopped_and_run_again(docs, conn, model, capsys):
    def stop(texts):
        if len(model.seen) == 20:
            raise KeyboardInterrupt

    model.before = stop
    with pytest.raises(KeyboardInterrupt):
        docs.embed(batch_rows=10)
    assert wrong_rows(conn) == list(range(20, 40))
    model.before = len
    assert docs.embed(progress=True) == 20
    assert model.seen == TEXTS
    assert "20/20" in capsys.readouterr().err


def test_a_text_that_changes_meanwhile_never_gets_the_old_vector(shared_db, docs, conn, model):
    """The writer holds row 3, and then wants row 1, which the waiting batch has passed."""
    with psycopg.connect(shared_db.dsn) as writer:

        def finish():
            time.sleep(0.3)
            writer.execute("SET lock_timeout = '5s'; UPDATE docs SET body = body WHERE id = 1")
            writer.commit()

        def meddle(texts):
            writer.execute("UPDATE docs SET body = 'newer' WHERE id = 3")
            thread.start()

        thread, model.before = threading.Thread(target=finish), meddle
        assert docs.embed() == 39
        thread.join()
    assert one(conn, "SELECT v IS NULL FROM docs WHERE id = 3")
    model.before = len
    assert docs.embed() == 1
    assert wrong_rows(conn) == []


@pytest.mark.parametrize("type", ["halfvec(6)", "real[]"])
def test_other_keys_names_and_types(shared_db, conn, model, type):
    long = "é" * 31
    conn.execute(
        f'CREATE TABLE docs ("a %" date, b text, "the ""text""" varchar(50), {long} {type},'
        ' PRIMARY KEY ("a %", b))'
    )
    conn.execute(
        "INSERT INTO docs SELECT date '2020-01-01' + n / 3, n % 3 || ',\"', 'text ' || n"
        " FROM generate_series(1, 12) n"
    )
    field = {"kind": "cosine", "column": long, "of": 'the "text"', "model": model.name}
    space = shared_db.create_space("docs", "find", {"meaning": field})
    assert (space.embed(batch_rows=2), space.embed()) == (12, 0)
    assert ids(space.search("text 7", limit=1)) == [("2020-01-03", '1,"')]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda texts: np.ones((len(texts), 5)), 'gives 5 values, but column "v" has 6'),
        (lambda texts: np.ones((1, 6)), "for each of 40 texts"),
        (lambda texts: np.full((len(texts), 6), np.nan), "finite|NaN"),
        (lambda texts: texts, "numbers"),
    ],
)
def test_a_wrong_result_is_not_stored(docs, conn, model, function, message):
    cdr_pg.register_model(model.name, function)
    with pytest.raises(InvalidInputError, match=message):
        docs.embed()
    assert one(conn, "SELECT count(v) FROM docs") == 0


def test_a_role_that_may_only_write_rows(docs, conn, new_role):
    role = new_role()
    conn.execute(f"GRANT SELECT, UPDATE ON docs TO {role}; SET ROLE {role}")
    try:
        with pytest.raises(ConflictError, match="owner run: ALTER TABLE") as refusal:
            docs.embed()
        conn.execute(f"RESET ROLE; {str(refusal.value).partition('run: ')[2]}; SET ROLE {role}")
        assert docs.embed() == 40
    finally:
        conn.execute(f"RESET ROLE; DROP OWNED BY {role}")


def test_text_as_the_query(docs, model):
    docs.embed()
    assert ids(docs.search("a pump")) == nearest("a pump")
    assert ids(docs.search({"meaning": "a hose", "id": 3}, {"id": 0})) == nearest("a hose")
    assert [ids(hits) for hits in docs.search_many(["a", {"meaning": "b"}])] == [
        nearest("a"),
        nearest("b"),
    ]
    assert ids(docs.search({"meaning": str(vector_of("c").tolist())})) == nearest("c")
    assert ids(docs.search("[1, 2]")) == nearest("[1, 2]")
    assert ids(docs.search({"meaning": "unweighed", "id": 3}, {"meaning": 0}, 1)) == [3]
    assert model.seen[40:] == ["a pump", "a hose", "a", "b", "[1, 2]"]
    for bad, message in ((" ", "no words"), ("a\ud800", "query")):
        with pytest.raises(InvalidInputError, match=message):
            docs.search(bad)
    cdr_pg.register_model(model.name, model, for_queries=lambda texts: model([f"q: {texts[0]}"]))
    assert ids(docs.search("a pump")) == nearest("q: a pump")


async def test_the_async_client_runs_the_model_off_the_loop(shared_db, docs, model):
    docs.embed()
    threads = []
    model.before = lambda texts: threads.append(threading.current_thread())
    async with await cdr_pg.connect_async(shared_db.dsn) as db:
        space = await db.space("docs", "find")
        found, [batch], *_ = await asyncio.gather(
            space.search("a"),
            space.search_many(["b"]),
            space.explain("c"),
            space.learn([1], query="d"),
            space.recommend([1], query="e"),
        )
    assert (ids(found), ids(batch)) == (nearest("a"), nearest("b"))
    assert len(threads) == 5
    assert threading.current_thread() not in threads


def test_a_model_is_looked_for_only_when_there_is_text_to_embed(shared_db, docs, conn):
    shared_db.drop_space("docs", "find")
    space = shared_db.create_space("docs", "find", fields("os.system"))
    assert ids(space.search({"id": 3}, limit=1)) == [3]
    for use in (space.embed, lambda: space.search("a pump")):
        with pytest.raises(NotFoundError, match=r"no model 'os\.system'.*register_model"):
            use()
    assert len(conn.execute("SELECT * FROM docs").description) == 3
    plain = shared_db.create_space("docs", "plain", {"id": "number"})
    with pytest.raises(ConflictError, match='"model"'):
        plain.embed()
    with pytest.raises(InvalidInputError, match="dict by field name"):
        plain.search("a pump")
