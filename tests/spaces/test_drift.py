"""New rows that differ from those of the fit are noticed, and ordinary new rows are not."""

import numpy as np
import pytest

from tests.support import column, text

DIMS, OLD, NEW = 48, 600, 60
RNG = np.random.default_rng(0)
# Two embedding models with the same mean and spread, which differ only in their directions.
FIRST, SECOND = RNG.normal(size=(2, 12, DIMS))
WORDS = np.array([[f"{start}{n}" for n in range(60)] for start in ("word", "mot")])
FIELDS = {
    "v": "cosine",
    "price": "number",
    "city": "category",
    "tags": "tags",
    "day": "time",
    "body": "text",
}


def draw(rng, count, model=FIRST):
    return rng.normal(size=(count, 12)) @ model + 0.3 * rng.normal(size=(count, DIMS))


def words(rng, count, language=0):
    return [rng.choice(WORDS[language], 5).tolist() for _ in range(count)]


def ordinary(rng, count):
    return {
        "v": draw(rng, count),
        "w": np.c_[draw(rng, count), draw(rng, count)],
        "price": [price if price > 85 else None for price in rng.normal(100, 10, count)],
        "city": rng.choice(WORDS[0, :8], count),
        "tags": words(rng, count),
        "body": list(map(" ".join, words(rng, count))),
    }


def write(conn, values, first):
    with conn.cursor().copy(f"COPY t (id, day, {', '.join(values)}) FROM STDIN") as copy:
        for key, row in enumerate(zip(*values.values(), strict=True), first):
            spelled = [text(x) if isinstance(x, np.ndarray) else x for x in row]
            copy.write_row([key, str(np.datetime64("2020-01-01") + key), *spelled])


@pytest.fixture(scope="module")
def fitted(shared_db):
    conn = shared_db.connection
    conn.execute(f"""CREATE TABLE t (id int PRIMARY KEY, day date, v vector({DIMS}),
        w vector({2 * DIMS}), price float8, city text, tags text[], body text)""")
    write(conn, ordinary(RNG, OLD), 0)
    shared_db.create_space("t", "s", FIELDS)
    shared_db.column("t", "w", fields={"a": DIMS, "b": DIMS}).create_index()
    return shared_db


@pytest.fixture
def db(fitted):
    with fitted.connection.transaction(force_rollback=True):
        yield fitted


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_rows_are_no_drift(db, seed):
    write(db.connection, ordinary(np.random.default_rng(seed), 20 + 40 * seed), OLD)
    assert db.doctor() == []


def test_the_chunks_of_one_document_are_no_other_model(db, rng):
    chunks = draw(rng, 1) + 0.5 * draw(rng, NEW)
    write(db.connection, ordinary(rng, NEW) | {"v": chunks}, OLD)
    assert db.doctor() == []


CHANGES = {
    "another model": ("v", lambda rng: draw(rng, NEW, SECOND), "another embedding model"),
    "a narrower model": ("v", lambda rng: draw(rng, NEW, SECOND) + 6, "another embedding model"),
    "no embeddings": ("v", lambda rng: [None] * NEW, "no usable value in 100%"),
    "no prices": ("price", lambda rng: [None] * NEW, "no usable value in 100%"),
    "one price": ("price", lambda rng: [100] * NEW, "spread is 0.00"),
    "other cities": ("city", lambda rng: rng.choice(WORDS[1, :8], NEW), "never seen"),
    "other tags": ("tags", lambda rng: words(rng, NEW, 1), "never seen"),
    "other words": ("body", lambda rng: list(map(" ".join, words(rng, NEW, 1))), "has moved by"),
    "no words": ("body", lambda rng: [""] * NEW, "spread is 0.00"),
    "no text": ("body", lambda rng: [None] * NEW, "no usable value in 100%"),
}


@pytest.mark.parametrize(("field", "values", "problem"), CHANGES.values(), ids=CHANGES)
def test_a_field_of_a_space(db, rng, field, values, problem):
    write(db.connection, ordinary(rng, NEW) | {field: values(rng)}, OLD)
    flagged = "SELECT field FROM cdr.space_drift('t', 's') WHERE needs_refit"
    assert column(db.connection, flagged) == [field]
    [finding] = db.doctor()
    assert f'field "{field}"' in finding.problem
    assert problem in finding.problem
    db.connection.execute(finding.remedy)
    assert column(db.connection, flagged) == []


@pytest.mark.parametrize(
    ("values", "problem"),
    [
        (lambda rng: np.c_[draw(rng, NEW), draw(rng, NEW, SECOND)], 'field "b" has new rows that'),
        (lambda rng: np.c_[draw(rng, NEW), np.zeros((NEW, DIMS))], 'field "b" has new rows whose'),
        (lambda rng: np.c_[draw(rng, NEW) + 3, draw(rng, NEW)], 'field "a" has new rows that'),
        (lambda rng: [None] * NEW, "no usable value"),
    ],
    ids=["another model", "zeros", "another centre", "missing"],
)
def test_a_field_of_an_indexed_column(db, rng, values, problem):
    write(db.connection, ordinary(rng, NEW) | {"w": values(rng)}, OLD)
    [finding] = db.doctor()
    assert (finding.subject, problem in finding.problem) == ("public.t.w", True)
