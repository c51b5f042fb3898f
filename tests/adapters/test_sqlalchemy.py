import asyncio
import datetime
import decimal
import enum
import uuid

import numpy as np
import pytest
import sqlalchemy as sa
from pgvector.sqlalchemy import VECTOR
from sqlalchemy.dialects.postgresql import ARRAY, JSONB
from sqlalchemy.engine.interfaces import CacheStats
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, aliased, mapped_column

from cdr_pg import InvalidInputError, Matrix
from cdr_pg.sqlalchemy import Sketch, reflect
from tests import oracle
from tests.adapters.support import url
from tests.support import clustered, distances, nearest

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")

M = Matrix(16, 4, fields={"a": 8, "b": 8}, name="m")
ROWS = clustered(np.random.default_rng(0), 600, 16) / 3
W = np.linspace(0.3, 1, 16)
DAY = datetime.datetime(2020, 1, 1)


class Kind(enum.Enum):
    even = 0
    odd = 1


class Base(DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "it'ems %"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(sa.String(8))
    kind: Mapped[Kind]
    price: Mapped[decimal.Decimal] = mapped_column(sa.Numeric(6, 1))
    made: Mapped[datetime.datetime]
    tags: Mapped[list[int]] = mapped_column(ARRAY(sa.Integer))
    extra: Mapped[dict] = mapped_column(JSONB)
    embedding = mapped_column(VECTOR(16))
    sketch = Sketch("embedding", M, index=True)


class Embedded:
    embedding = mapped_column(VECTOR(16))
    sketch = Sketch("embedding", Matrix(16, 4, seed=1, name="other"))


class Note(Embedded, Base):
    __tablename__ = "notes"
    id: Mapped[uuid.UUID] = mapped_column(primary_key=True, default=uuid.uuid4)
    item_id: Mapped[int] = mapped_column(sa.ForeignKey(Item.id))


def values():
    return [
        {
            "id": n,
            "name": f"it'{n}%",
            "kind": Kind(n % 2),
            "price": n,
            "made": DAY + datetime.timedelta(n),
            "tags": [n % 7],
            "extra": {"n": n % 5},
            "embedding": row,
        }
        for n, row in enumerate(ROWS)
    ]


@pytest.fixture(scope="module")
def session(lasting_database):
    engine = sa.create_engine(url(lasting_database()))
    with engine.begin() as connection:
        connection.exec_driver_sql("CREATE EXTENSION vector")
    Base.metadata.create_all(engine)
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.execute(sa.insert(Item), values())
        session.add_all(Note(item_id=n, embedding=ROWS[n]) for n in range(0, 600, 50))
        session.commit()
        yield session
    engine.dispose()


@pytest.fixture(autouse=True)
def _roll_back(request):
    yield
    if "session" in request.fixturenames:
        request.getfixturevalue("session").rollback()


@pytest.mark.parametrize("name", ["distance", "rho", "rho_centered"])
def test_estimators_in_select_where_and_order_by(session, name):
    naive = np.array([oracle.expected(M, row - ROWS[0], W)[name] for row in ROWS])
    score = getattr(Item.sketch, name)(Item.sketch.probe(ROWS[0], W))
    statement = sa.select(Item.id, score).where(score > 1).order_by(score).limit(5)
    found = session.execute(statement).all()
    expected = [n for n in np.argsort(naive) if naive[n] > 1][:5]
    assert [key for key, _ in found] == expected
    np.testing.assert_allclose([value for _, value in found], naive[expected], rtol=1e-4)
    assert str(statement).count("cdr.probe(") == 1
    assert score.type.python_type is float


def test_order_by_alone_builds_the_probe_once(session):
    session.execute(sa.text("SET LOCAL track_functions = 'pl'"))
    score = Item.sketch.distance(Item.sketch.probe(ROWS[3], W))
    assert session.scalar(sa.select(Item).order_by(score).limit(1)).id == 3
    calls = "SELECT calls FROM pg_stat_xact_user_functions WHERE funcname = '_probe'"
    assert session.scalar(sa.text(calls)) == 1


def test_a_join_between_rows_and_a_search_on_an_alias(session):
    other = aliased(Item)
    score = Item.sketch.distance(Item.sketch.probe(weights={"a": 2}), other.sketch)
    found = session.scalar(
        sa.select(score).join_from(Item, other, other.id == 9).where(Item.id == 4)
    )
    w = np.repeat([2, 1], 8)
    assert found == pytest.approx(oracle.expected(M, ROWS[4] - ROWS[9], w)["distance"], rel=1e-5)
    statement = other.sketch.search(sa.select(other.id).where(other.id < 300), ROWS[0], W)
    assert session.scalars(statement).all() == nearest(ROWS[:300], ROWS[0], W)


def test_a_statement_must_read_the_table_that_is_searched(session):
    other = aliased(Item)
    for searched, selected in ((Item, other), (other, Item)):
        with pytest.raises(InvalidInputError, match="does not read table"):
            searched.sketch.search(sa.select(selected), ROWS[0])
    joined = sa.select(other.id).join(Item, Item.id == other.id)
    assert session.scalars(Item.sketch.search(joined, ROWS[0], W)).all() == nearest(
        ROWS, ROWS[0], W
    )


def test_sketches_of_different_matrices_are_not_compared():
    with pytest.raises(InvalidInputError, match='matrix "m" and matrix "other"'):
        Item.sketch.distance(Note.sketch.probe(ROWS[0]))
    with pytest.raises(InvalidInputError, match="cannot be compared"):
        Item.sketch.rho(Item.sketch.probe(), Note.sketch)


@pytest.mark.parametrize(
    "narrow",
    [
        lambda s: s,
        lambda s: s.where(Item.kind == Kind.odd, Item.price >= decimal.Decimal("100.04")),
        lambda s: s.where(Item.name.like("it'1%"), Item.name != "it'10%xxxxxxxx"),
        lambda s: s.where(Item.name.contains("1%", autoescape=True) | (Item.name == "'); --")),
        lambda s: s.where(Item.id.in_(range(0, 600, 9)), Item.id.not_in([])),
        lambda s: s.where(Item.made < DAY + datetime.timedelta(99), Item.id % 3 == 0),
        lambda s: s.where(Item.tags.contains([3]), Item.extra.contains({"n": 1})),
        lambda s: s.where(Item.extra["n"].as_integer() == 2, Item.name.is_not(None)),
        lambda s: s.join(Note).where(Note.item_id > 60),
        lambda s: s.where(sa.exists().where(Note.item_id == Item.id)),
    ],
)
def test_search_combines_with_filters_and_joins(session, narrow):
    eligible = np.array(session.scalars(narrow(sa.select(Item.id))).all())
    found = session.execute(Item.sketch.search(narrow(sa.select(Item)), ROWS[0], W, 5)).all()
    assert [item.id for item, _ in found] == eligible[
        nearest(ROWS[eligible], ROWS[0], W, 5)
    ].tolist()
    assert found[-1].distance == pytest.approx(
        distances(ROWS[found[-1][0].id], ROWS[0], W), rel=1e-5
    )


def test_the_orm_keeps_sketches_current_and_search_uses_the_index(session):
    session.get(Item, 5).embedding = W
    scans = sa.text("SELECT pg_stat_get_xact_numscans(index_name) FROM cdr.indexes")
    before = session.scalar(scans)
    assert session.scalar(Item.sketch.search(sa.select(Item), W, candidates=40)).id == 5
    assert session.scalar(scans) > before
    assert session.scalar(Note.sketch.search(sa.select(Note), ROWS[50])).item_id == 50


def test_statements_are_cached_and_values_are_not(session):
    def both(n):
        scan = sa.select(Item.id).order_by(Item.sketch.distance(Item.sketch.probe(ROWS[n], W)))
        return scan, Item.sketch.search(sa.select(Item.id).where(Item.id >= n), ROWS[n], W)

    for n in (1, 2):
        for statement in both(n):
            result = session.connection().execute(statement)
            assert n == 1 or result.context.cache_hit is CacheStats.CACHE_HIT
            assert result.scalar() == n


def test_reflection_knows_the_type_and_the_matrix(session):
    table = sa.Table("notes", sa.MetaData(), autoload_with=session.connection(), resolve_fks=False)
    assert (type(table.c.embedding_re.type), table.c.embedding_re.type.dim) == (VECTOR, 4)
    sketch = reflect(session.connection(), table, "embedding")
    assert sketch.matrix == Note.sketch.matrix
    assert session.scalar(sketch.search(sa.select(table.c.item_id), ROWS[100])) == 100


def test_core_with_a_composite_key_and_a_translated_schema(new_database):
    table = sa.Table(
        "t",
        sa.MetaData(),
        sa.Column("a", sa.Integer, primary_key=True),
        sa.Column("b", sa.Text, primary_key=True),
        sa.Column("v", VECTOR(16)),
    )
    sketch = Sketch("v", M).add_to(table)
    engine = sa.create_engine(url(new_database()), poolclass=sa.NullPool)
    with engine.execution_options(schema_translate_map={None: "Tenant"}).begin() as connection:
        connection.exec_driver_sql('CREATE SCHEMA "Tenant"')
        table.metadata.create_all(connection)
        connection.execute(table.insert(), [{"a": n, "b": "x", "v": ROWS[n]} for n in range(20)])
        statement = sketch.search(sa.select(table.c.a).where(table.c.a < 15), ROWS[0], W)
        assert connection.scalars(statement).all() == nearest(ROWS[:15], ROWS[0], W)
        table.metadata.drop_all(connection)


@pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])
def test_async(new_database, driver):
    async def run():
        engine = create_async_engine(url(new_database(), driver))
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        async with AsyncSession(engine) as session:
            await session.execute(sa.insert(Item), values())
            search = Item.sketch.search(sa.select(Item).where(Item.id < 300), ROWS[0], W)
            scan = sa.select(Item.id).order_by(Item.sketch.rho_centered(Item.sketch.probe(ROWS[7])))
            found = [item.id for item in await session.scalars(search)], await session.scalar(scan)
        await engine.dispose()
        return found

    assert asyncio.run(run()) == (nearest(ROWS[:300], ROWS[0], W), 7)
