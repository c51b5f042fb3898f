"""`Weighted` and `Space`, and the options of `search`: pages, groups, shares and parts."""

import asyncio
import datetime as dt
import enum

import numpy as np
import pytest
import sqlalchemy as sa
from pgvector.sqlalchemy import VECTOR
from sqlalchemy import orm
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Mapped, mapped_column

import cdr_pg
from cdr_pg import InvalidInputError, Taste
from cdr_pg.sqlalchemy import Space, Weighted
from tests.adapters.support import diverse, engine_of, has_native, in_groups, url
from tests.spaces.homes import Formula
from tests.support import distances, nearest, needs

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")

ROWS = np.float32(np.random.default_rng(0).normal(size=(900, 6)))
IDS = np.arange(len(ROWS))
QUERY = ROWS[0]
RANKED = nearest(ROWS, QUERY, limit=None)
# The 300 nearest rows are one document; the others share sixty.
DOCUMENTS = np.where(np.isin(IDS, RANKED[:300]), 99, IDS % 60)
Roof = enum.Enum("Roof", "flat gabled")
KINDS = {"photo": "cosine", "price": "log", "built": "time", "roof": "category"}
HOMES = [
    {
        "photo": None if n % 10 == 9 else ROWS[n],
        "price": 100 + 37 * n % 900,
        "built": dt.date(1950, 1, 1) + dt.timedelta(7919 * n % 20000),
        "roof": Roof(1 + n % 2),
    }
    for n in range(150)
]
FORMULA = Formula(HOMES, KINDS)
TASTE = Taste([0] * 6, [1] * 6, (Taste([1] * 6, [1] * 6),))


class Base(orm.DeclarativeBase):
    pass


class Chunk(Base):
    __tablename__ = "chunks"
    id: Mapped[int] = mapped_column("chunk_id", primary_key=True)
    document: Mapped[int] = mapped_column("document_id")
    extra = mapped_column("metadata", JSONB)
    embedding = mapped_column(VECTOR(6))
    similar = Weighted("embedding", fields={"title": 2, "body": 4}, index=True)


class Home(Base):
    __tablename__ = "homes"
    id: Mapped[int] = mapped_column(primary_key=True)
    photo = mapped_column(VECTOR(6))
    price: Mapped[int]
    built: Mapped[dt.date]
    roof: Mapped[Roof]
    alike = Space("alike", KINDS, index=True)


@pytest.fixture(scope="module", params=["portable", "native"])
def dsn(request, lasting_database, template):
    dsn = lasting_database(template)
    if request.param == "native":
        with cdr_pg.connect(dsn) as db:
            needs(has_native(db.connection), "the server lacks cdr_native")
            db.install(native=True)
    Base.metadata.create_all(engine_of(dsn))
    Base.metadata.drop_all(engine_of(dsn))
    Base.metadata.create_all(engine_of(dsn))
    with orm.Session(engine_of(dsn)) as session, session.begin():
        chunks = [
            {"id": n, "document": document, "extra": {"source": document}, "embedding": ROWS[n]}
            for n, document in enumerate(DOCUMENTS.tolist())
        ]
        session.execute(sa.insert(Chunk), chunks)
        session.add_all(Home(id=n, **home) for n, home in enumerate(HOMES))
    return dsn


@pytest.fixture
def session(dsn):
    with orm.Session(engine_of(dsn)) as session:
        yield session


def test_create_all_builds_the_indexes_and_adds_no_column(session):
    indexes = "SELECT column_name, source FROM cdr.indexes ORDER BY 1"
    assert session.execute(sa.text(indexes)).all() == [
        ("alike", "space"),
        ("embedding", "originals"),
    ]
    assert len(sa.inspect(session.connection()).get_columns("chunks")) == 4


@pytest.mark.parametrize(
    "options",
    [
        {"weights": {"title": 3}},
        {"weights": [3, 3, 1, 1, 1, 1], "recall": 0.99},
        {"shares": {"title": 9, "body": 1}, "candidates": 300},
        {"weights": sa.cast({"title": 3}, JSONB)},
        {"shares": sa.cast({"title": 9, "body": 1}, JSONB)},
    ],
)
def test_weights_shares_and_parts(session, options):
    statement = sa.select(Chunk.id).where(Chunk.id > 100)
    found = session.execute(Chunk.similar.search(statement, QUERY, parts=True, **options)).all()
    weights = np.repeat([3, 1], [2, 4])
    assert [row.id for row in found] == IDS[101:][nearest(ROWS[101:], QUERY, weights)].tolist()
    key, distance, parts = found[0]
    terms = (weights * (ROWS[key] - QUERY)) ** 2
    assert parts == pytest.approx({"title": terms[:2].sum(), "body": terms[2:].sum()}, rel=1e-4)
    assert distance == pytest.approx(distances(ROWS[key], QUERY, weights), rel=1e-5)


def test_recall_reaches_the_server(session):
    with pytest.raises(sa.exc.DataError, match="recall must"):
        session.execute(Chunk.similar.search(sa.select(Chunk), QUERY, recall=7))


def test_the_query_may_be_a_parameter_or_a_subquery(session):
    search = Chunk.similar.search(sa.select(Chunk.id), sa.bindparam("q", type_=VECTOR(6)))
    assert session.scalars(search, {"q": ROWS[5]}).all() == nearest(ROWS, ROWS[5])
    for key, expected in (5, nearest(ROWS, ROWS[5])), (-1, []):
        stored = sa.select(Chunk.embedding).where(Chunk.id == key)
        assert session.scalars(Chunk.similar.search(sa.select(Chunk.id), stored)).all() == expected


def pages(session, statement, entity=Chunk, **options):
    found, after = [], None
    while page := session.execute(
        entity.similar.search(statement, QUERY, after=after, **options)
    ).all():
        found += [getattr(row[-2], "id", row[-2]) for row in page]
        after = page[-1]
    return found


@pytest.mark.parametrize("entity", [Chunk, orm.aliased(Chunk)], ids=["model", "alias"])
def test_pages_cover_the_eligible_rows_once(session, entity):
    for selected in [entity], [entity.document, entity.id], [entity.id.label("key")]:
        statement = sa.select(*selected).where(entity.id % 9 == 0)
        assert pages(session, statement, entity, limit=35) == [n for n in RANKED if n % 9 == 0]


def test_a_page_may_start_from_a_key_and_a_distance(session):
    key, distance = session.execute(Chunk.similar.search(sa.select(Chunk.id), QUERY)).all()[-1]
    search = Chunk.similar.search(sa.select(Chunk.id), QUERY, after=(key, distance))
    assert session.scalars(search).all() == RANKED[10:20]
    keyless = sa.select(Chunk.document)
    row = session.execute(Chunk.similar.search(keyless, QUERY)).first()
    with pytest.raises(InvalidInputError, match='select the model or its column "chunk_id"'):
        Chunk.similar.search(keyless, QUERY, after=row)


@pytest.mark.parametrize("group_by", [Chunk.document, "document_id", "source"])
@pytest.mark.parametrize("step", [1, 7])
def test_the_best_eligible_row_of_each_group_also_by_pages(session, group_by, step):
    best = {}
    for n in RANKED:
        if n % step == 0:
            best.setdefault(DOCUMENTS[n], n)
    expected, statement = list(best.values()), sa.select(Chunk.id).where(Chunk.id % step == 0)
    for limit in 1, 4:
        search = Chunk.similar.search(statement, QUERY, limit=limit, group_by=group_by)
        assert session.scalars(search).all() == expected[:limit]
    assert pages(session, statement, limit=25, group_by=group_by) == expected


@pytest.mark.parametrize("step", [None, 2, 40])
def test_metric_per_group_and_diversity(session, step):
    statement = sa.select(Chunk.id).where(Chunk.id % step == 0) if step else sa.select(Chunk.id)
    ranked = [n for n in RANKED if n % (step or 1) == 0]

    def found(**options):
        return session.scalars(Chunk.similar.search(statement, QUERY, limit=4, **options)).all()

    assert found(metric="l1") == sorted(ranked, key=lambda n: np.abs(ROWS[n] - QUERY).sum())[:4]
    documents = {DOCUMENTS[n] for n in in_groups(ranked, DOCUMENTS)[:4]}
    expected = [n for n in in_groups(ranked, DOCUMENTS, 3) if DOCUMENTS[n] in documents]
    assert found(group_by=Chunk.document, per_group=3) == expected
    assert found(diversity=0.6) == diverse(ROWS, QUERY, ranked[:20], 0.6, 4)
    assert found(diversity=0.6, shortlist=9) == diverse(ROWS, QUERY, ranked[:9], 0.6, 4)


def test_a_text_goes_to_the_words_and_the_model(session):
    cdr_pg.register_model("by length", lambda texts: [[len(text), 10] for text in texts])
    key = sa.Column("id", sa.Integer, primary_key=True)
    pages = sa.Table(
        "pages", sa.MetaData(), key, sa.Column("body", sa.Text), sa.Column("v", VECTOR(2))
    )
    meaning = {"kind": "l2", "column": "v", "of": "body", "model": "by length"}
    space = Space("find", {"body": "text", "meaning": meaning}).add_to(pages)
    pages.create(session.connection())
    bodies = ["valve XK-204", "a long story of a pump", "pump", "a spare hose"]
    rows = [{"id": n, "body": body, "v": [len(body), 10]} for n, body in enumerate(bodies)]
    session.execute(pages.insert(), rows)
    for query, weights, best in [
        ("pump", None, 2),
        ("XK-204 and 22 letters.", {"meaning": 0}, 0),
        ({"meaning": "XK-204 and 22 letters."}, None, 1),
    ]:
        assert session.scalar(space.search(sa.select(key), query, weights)) == best
        assert session.scalar(sa.select(key).order_by(space.distance(query, weights))) == best


def test_a_unique_key_and_vectors_of_several_widths(session):
    table = sa.Table(
        "mixed",
        sa.MetaData(),
        sa.Column("code", sa.Text, unique=True, nullable=False),
        sa.Column("v", VECTOR()),
    )
    search = Weighted("v").add_to(table).search
    table.create(session.connection())
    rows = [{"code": str(n), "v": ROWS[n, : 6 if n < 50 else 3]} for n in range(100)]
    session.execute(table.insert(), rows)
    found = session.scalars(search(sa.select(table.c.code), QUERY[:3], {0: 1, 2: 2})).all()
    assert found == [str(50 + n) for n in nearest(ROWS[50:100, :3], QUERY[:3], [1, 0, 2])]


def test_a_space_is_searched_by_values_or_by_an_object(session):
    viewed, weights = session.get(Home, 4), {"price": 2}
    cheap = np.flatnonzero([home["price"] < 500 for home in HOMES])
    statement = sa.select(Home.id).where(Home.price < 500)
    some = {"price": 250, "roof": Roof.flat}
    for query, values in (viewed, HOMES[4]), (HOMES[9], HOMES[9]), (some, some):
        found = session.execute(Home.alike.search(statement, query, weights, parts=True)).all()
        expected = FORMULA.distances(values, weights)
        assert [row.id for row in found] == cheap[np.argsort(expected[cheap])[:10]].tolist()
        terms = FORMULA.parts(values, weights)
        assert found[3].parts == pytest.approx({f: t[found[3].id] for f, t in terms.items()}, 1e-4)


def test_the_distance_in_a_space_as_an_expression(session):
    expected = FORMULA.distances({"price": 250, "photo": QUERY}, {"price": 2})
    for home in Home, orm.aliased(Home):
        query = {"price": sa.bindparam("price", type_=sa.Integer), "photo": QUERY}
        distance = home.alike.distance(query, shares={"price": 4, "photo": 1})
        own = orm.with_loader_criteria(Home, Home.id < 20, include_aliases=True)
        found = session.scalars(sa.select(distance).order_by(distance).options(own), {"price": 250})
        assert found.all() == pytest.approx(np.sort(expected[:20]), rel=1e-5)
        first = sa.select(home.id).order_by(distance).limit(1)
        assert session.scalar(first, {"price": 250}) == expected.argmin()


def test_a_role_needs_only_the_columns_that_it_names(session, new_role):
    role, query = new_role(), {"price": 250, "built": dt.date(1970, 1, 1)}
    session.execute(sa.text(f"GRANT SELECT (id, price, built) ON homes TO {role}"))
    session.execute(sa.text(f"GRANT SELECT (chunk_id, embedding) ON chunks TO {role}"))
    session.execute(sa.text(f"SET LOCAL ROLE {role}"))
    try:
        chunks = Chunk.similar.search(sa.select(Chunk.id).where(Chunk.id >= 0), QUERY)
        assert session.scalars(chunks).all() == RANKED[:10]
        expected = np.sort(FORMULA.distances(query, {}))[:10]
        homes = session.execute(Home.alike.search(sa.select(Home.id), query))
        assert [home.distance for home in homes] == pytest.approx(expected, rel=1e-5)
        distance = Home.alike.distance(query)
        found = session.scalars(sa.select(distance).order_by(distance).limit(10))
        assert found.all() == pytest.approx(expected, rel=1e-5)
    finally:
        session.rollback()


@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("step", [1, 3, 100])
def test_a_taste_gives_each_row_its_least_distance(session, groups, step):
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (groups, 6))
    first, *others = (Taste(q.tolist(), w.tolist()) for q, w in zip(ROWS, weights, strict=False))
    least = np.min([distances(ROWS, q, w) for q, w in zip(ROWS, weights, strict=False)], axis=0)
    eligible = sa.select(Chunk.id).where(Chunk.id % step == 0)
    search = Chunk.similar.search(eligible, Taste(first.query, first.weights, tuple(others)))
    found = session.execute(search).all()
    assert [row.distance for row in found] == pytest.approx(np.sort(least[::step])[:10], abs=1e-5)
    assert [row.distance for row in found] == pytest.approx([least[r.id] for r in found], abs=1e-5)


def test_a_taste_in_a_space(session):
    cheap, dear = ({"price": 150}, {"price": 2}), ({"price": 900}, {"price": 1})
    taste = Taste(*cheap, others=(Taste(*dear),))
    expected = np.sort(np.minimum(FORMULA.distances(*cheap), FORMULA.distances(*dear)))[:10]
    found = session.execute(Home.alike.search(sa.select(Home.id), taste, parts=True)).all()
    assert [row.distance for row in found] == pytest.approx(expected, rel=1e-4)
    assert [row.parts["price"] for row in found] == pytest.approx(expected**2, rel=1e-4)
    distance = Home.alike.distance(taste)
    found = session.scalars(sa.select(distance).order_by(distance).limit(10))
    assert found.all() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])
def test_the_options_under_an_async_driver(dsn, driver):
    async def run():
        engine = create_async_engine(url(dsn, driver), poolclass=sa.NullPool)
        async with AsyncSession(engine) as session:
            options = {"group_by": Chunk.id, "parts": True, "recall": 0.9}
            first = await session.execute(Chunk.similar.search(sa.select(Chunk), QUERY, **options))
            after = first.all()[-1]
            second = Chunk.similar.search(sa.select(Chunk.id), QUERY, after=(after[0].id, after[1]))
            narrowed = sa.select(Chunk.id).where(Chunk.id >= 0)
            for choice in {"diversity": 0.5}, {"group_by": Chunk.id, "per_group": 2}, options:
                assert await session.scalar(Chunk.similar.search(narrowed, QUERY, **choice)) == 0
            homes = Home.alike.search(sa.select(Home.id), HOMES[3], shares={"roof": 1, "price": 1})
            return (await session.scalars(second)).all(), await session.scalar(homes)

    assert asyncio.run(run()) == (RANKED[10:20], 3)


def table_with(*declarations):
    table = sa.Table("t", sa.MetaData(), sa.Column("v", VECTOR(6)))
    return [declaration.add_to(table) for declaration in declarations]


def search_chunks(query=QUERY, **options):
    return Chunk.similar.search(sa.select(Chunk), query, **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: table_with(Weighted("w")), 'has no column "w"'),
        (lambda: table_with(Space("s", {"v": "l2", "w": "log"})), 'has no column "w"'),
        (lambda: table_with(Weighted("v", fields={"a": 5})), "cover 5 dimensions"),
        (lambda: table_with(Weighted("v", dims=5)), "has 6 dimensions"),
        (lambda: table_with(Weighted("v", index=True), Weighted("v", index=True)), "one index"),
        (lambda: table_with(Weighted("v"))[0].search(sa.select(1), QUERY), "no primary key"),
        (lambda: Space("s", {}), "needs fields"),
        (lambda: Space("s", {"place": "geo"}), "needs a list of columns"),
        (lambda: search_chunks(TASTE, weights={"title": 1}), "has its own weights"),
        (lambda: search_chunks(TASTE, after=(1, 0.5)), "neither after nor group_by"),
        (lambda: search_chunks(QUERY[:5]), "query has 5 values"),
        (lambda: search_chunks(None), "needs a query"),
        (lambda: search_chunks(weights={"tilte": 1}), 'no field "tilte"'),
        (lambda: search_chunks(weights={"title": 1}, shares={"title": 1}), "not both"),
        (lambda: search_chunks(TASTE, diversity=0.5), "nor diversity"),
        (lambda: Chunk.similar.search(sa.select(Chunk).distinct(), QUERY, diversity=1), "DISTINCT"),
        (lambda: search_chunks(limit=0), "the limit must be"),
        (lambda: search_chunks(after=0.5), r"a tuple \(chunk_id, distance\)"),
        (lambda: search_chunks(group_by=Home.id), 'a column of table "chunks"'),
        (lambda: Home.alike.search(sa.select(Home), QUERY), "dict by field"),
        (lambda: Home.alike.search(sa.select(Home), Chunk()), 'not a row of table "homes"'),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(InvalidInputError, match=message):
        attempt()
