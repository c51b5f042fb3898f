"""`search` keeps SQLAlchemy's own rules: criteria, parameters, schemas, inheritance and locks."""

import numpy as np
import pytest
import sqlalchemy as sa
from pgvector.sqlalchemy import VECTOR
from sqlalchemy import orm
from sqlalchemy.orm import Mapped, mapped_column

from cdr_pg import InvalidInputError, Matrix
from cdr_pg.sqlalchemy import Sketch
from tests.adapters.support import engine_of
from tests.support import distances, nearest

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")

ROWS = np.float32(np.random.default_rng(0).normal(size=(2500, 4)))
IDS = np.arange(len(ROWS))
QUERY = ROWS[0]
GAPS = distances(ROWS, QUERY)


class Base(orm.DeclarativeBase):
    pass


class Embedded:
    embedding = mapped_column(VECTOR(4))
    sketch = Sketch("embedding", Matrix(4, compression=1, name="m"), index=True)


class Owner(Base):
    __tablename__ = "owners"
    id: Mapped[int] = mapped_column(primary_key=True)


class Doc(Embedded, Base):
    __tablename__ = "docs"
    id: Mapped[int] = mapped_column(primary_key=True)
    owner_id: Mapped[int] = mapped_column(sa.ForeignKey(Owner.id))
    gap: Mapped[float]
    owner: Mapped[Owner] = orm.relationship()


class Animal(Base):
    __tablename__ = "animals"
    id: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[str]
    age: Mapped[int]
    __mapper_args__ = {"polymorphic_on": "kind"}  # noqa: RUF012


class Bird(Embedded, Animal):
    __tablename__ = "birds"
    id: Mapped[int] = mapped_column(sa.ForeignKey(Animal.id), primary_key=True)
    __mapper_args__ = {"polymorphic_identity": "bird"}  # noqa: RUF012


class Owl(Bird):
    __mapper_args__ = {"polymorphic_identity": "owl"}  # noqa: RUF012


@pytest.fixture(scope="module")
def engine(lasting_database, template):
    engine = engine_of(lasting_database(template))
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session, session.begin():
        session.execute(sa.insert(Owner), [{"id": n} for n in range(50)])
        docs = [
            {"id": n, "owner_id": n % 50, "gap": GAPS[n], "embedding": row}
            for n, row in enumerate(ROWS)
        ]
        # Built on part of the rows, the index is too small to be calibrated, which saves time.
        session.execute(sa.insert(Doc), docs[:500])
        session.execute(sa.text("SELECT cdr.create_index('docs', 'embedding', rebuild => true)"))
        session.execute(sa.insert(Doc), docs[500:])
        session.add_all(
            (Bird if n % 9 else Owl)(id=n, age=n % 5, embedding=ROWS[n]) for n in range(200)
        )
        session.execute(sa.text("ANALYZE"))
    return engine


@pytest.fixture
def session(engine):
    with orm.Session(engine) as session:
        yield session


def best(eligible, limit=10, query=QUERY):
    return IDS[eligible][nearest(ROWS[eligible], query, limit=limit)].tolist()


def ids(result):
    return [getattr(row[0], "id", row[0]) for row in result]


def scope(session, *criteria):
    @sa.event.listens_for(session, "do_orm_execute")
    def add(state):
        rules = (orm.with_loader_criteria(*pair, include_aliases=True) for pair in criteria)
        state.statement = state.statement.options(*rules)


@pytest.mark.parametrize("entity", [Doc, orm.aliased(Doc)], ids=["model", "alias"])
def test_loader_criteria_reach_search_and_the_estimators(session, entity):
    scope(session, (Doc, Doc.owner_id == 3))
    own, sketch = IDS % 50 == 3, entity.sketch
    for selected in entity, entity.id:
        assert ids(session.execute(sketch.search(sa.select(selected), QUERY))) == best(own)
    probe = sketch.probe(QUERY)
    scores = session.scalars(sa.select(sketch.distance(probe))).all()
    assert sorted(scores) == pytest.approx(sorted(GAPS[own]), rel=1e-4)
    for expression in sketch.re, sketch.im, sketch.rho(probe), sketch.rho_centered(probe) + 1:
        assert len(session.execute(sa.select(expression)).all()) == own.sum()
    assert session.scalar(sa.select(sa.func.count(sketch.re))) == own.sum()


@pytest.mark.parametrize(
    "statement",
    [sa.select(Doc).join(Doc.owner), sa.select(Doc, Owner).where(Doc.owner_id == Owner.id)],
)
def test_loader_criteria_on_a_joined_model(session, statement):
    scope(session, (Owner, Owner.id < 2))
    assert ids(session.execute(Doc.sketch.search(statement, QUERY))) == best(IDS % 50 < 2)


def test_parameters_given_at_execution(session):
    statement = sa.select(Doc.id).where(Doc.owner_id < sa.bindparam("owners"))
    search = Doc.sketch.search(statement, QUERY)
    for owners in (1, 30):
        assert ids(session.execute(search, {"owners": owners})) == best(owners > IDS % 50)
    assert ids(session.execute(Doc.sketch.search(statement.params(owners=2), QUERY))) == best(
        IDS % 50 < 2
    )


def test_a_translated_schema_also_in_joins_and_subqueries(session):
    session.execute(sa.text("CREATE SCHEMA other"))
    elsewhere = session.connection().execution_options(schema_translate_map={None: "other"})
    Base.metadata.create_all(elsewhere, [Owner.__table__, Doc.__table__])
    elsewhere.execute(sa.insert(Owner), [{"id": 70}, {"id": 71}])
    docs = [{"id": n, "owner_id": 70 + n % 2, "gap": 0, "embedding": ROWS[n]} for n in range(90)]
    elsewhere.execute(sa.insert(Doc), docs)
    last = sa.select(sa.func.max(orm.aliased(Owner).id)).scalar_subquery()
    statement = sa.select(Doc.id).join(Owner).where(Owner.id == last)
    assert ids(elsewhere.execute(Doc.sketch.search(statement, QUERY))) == best(IDS[1:90:2])


def test_joined_and_single_table_inheritance(session):
    young = sa.select(Bird).where(Bird.age < 2)
    assert ids(session.execute(Bird.sketch.search(young, QUERY))) == best(
        IDS[:200][IDS[:200] % 5 < 2]
    )
    for owl in Owl, orm.aliased(Owl, flat=True):
        assert ids(session.execute(owl.sketch.search(sa.select(owl), QUERY))) == best(IDS[:200:9])
        assert len(session.scalars(sa.select(owl.sketch.re)).all()) == len(IDS[:200:9])


def test_eager_loads_distinct_and_ctes(session):
    few = sa.select(Owner.id).where(Owner.id < 5).cte()
    twice = sa.union_all(sa.select(few), sa.select(few)).subquery()
    for statement in (
        sa.select(Doc).where(Doc.owner.has(Owner.id < 5)).options(orm.joinedload(Doc.owner)),
        sa.select(Doc).join(few, few.c.id == Doc.owner_id).order_by(Doc.gap.desc()),
        sa.select(Doc).join(twice, twice.c.id == Doc.owner_id).distinct(),
        sa.select(Doc.id + 0).where(sa.text("owner_id < :n").bindparams(n=5)).distinct(),
    ):
        assert ids(session.execute(Doc.sketch.search(statement, QUERY))) == best(IDS % 50 < 5)


def test_a_search_as_a_correlated_subquery(session):
    outer = orm.aliased(Doc)
    peers = sa.select(Doc.id).where(Doc.owner_id == outer.owner_id, Doc.id != outer.id)
    search = Doc.sketch.search(peers, outer.embedding, limit=1)
    closest = search.with_only_columns(Doc.id).scalar_subquery()
    found = session.scalars(sa.select(closest).where(outer.id < 4).order_by(outer.id)).all()
    assert found == [best(IDS[n + 50 :: 50], 1, ROWS[n])[0] for n in range(4)]

    # A plain subquery shares no row with the query around it, even of the same table.
    inner = Doc.sketch.search(sa.select(Doc.id).where(Doc.owner_id == 3), QUERY).subquery()
    joined = sa.select(Doc.id).join(inner, inner.c.id == Doc.id).order_by(inner.c.distance)
    assert session.scalars(joined).all() == best(IDS % 50 == 3)


def test_for_update_locks_the_hits_alone(session, engine):
    statement = sa.select(Doc.id).where(Doc.owner_id == 7)
    found = ids(session.execute(Doc.sketch.search(statement.with_for_update(), QUERY)))
    assert found == best(IDS % 50 == 7)
    with engine.connect() as other:
        free = other.scalars(statement.with_for_update(skip_locked=True)).all()
    assert sorted(free + found) == IDS[7::50].tolist()


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (sa.select(Doc).limit(3), "without LIMIT"),
        (sa.select(Doc.owner_id).group_by(Doc.owner_id), "GROUP BY"),
        (sa.select(Doc).with_for_update(skip_locked=True), "SKIP LOCKED"),
        (sa.select(Doc).union(sa.select(Doc)), "takes a select"),
    ],
)
def test_statements_that_search_cannot_keep_its_word_on(statement, message):
    with pytest.raises(InvalidInputError, match=message):
        Doc.sketch.search(statement, QUERY)


def rows_read(session):
    """The rows of `docs` that this transaction has read, by any kind of scan."""
    counters = "seq_tup_read + idx_tup_fetch"
    return session.scalar(
        sa.text(f"SELECT {counters} FROM pg_stat_xact_user_tables WHERE relname = 'docs'")
    )


@pytest.mark.parametrize("owners", [None, 25])
def test_a_broad_filter_is_served_by_the_index(session, owners):
    statement = sa.select(Doc.id)
    if owners:
        statement = statement.where(Doc.owner_id < owners)
    # On so small a table the planner would join by reading all of it.
    session.execute(sa.text("SET LOCAL enable_seqscan = off"))
    before = rows_read(session)
    found = ids(session.execute(Doc.sketch.search(statement, QUERY, candidates=40)))
    assert found == best((owners or 50) > IDS % 50)
    assert rows_read(session) - before < len(ROWS) / 5


@pytest.mark.parametrize("shut_out", [0, 6, 30, 150, 2495, 2500])
def test_a_filter_that_shuts_out_the_nearest_rows_still_gives_the_limit(session, shut_out):
    edge = np.append(np.sort(GAPS), np.inf)[shut_out]
    search = Doc.sketch.search(sa.select(Doc.id).where(Doc.gap >= edge), QUERY, limit=2)
    assert ids(session.execute(search)) == best(edge <= GAPS, 2)


@pytest.mark.parametrize("radius", [0.01, 1, 3])
@pytest.mark.parametrize("limit", [None, 10])
def test_a_radius(session, radius, limit):
    statement = sa.select(Doc.id).where(Doc.id % 3 == 1)
    search = Doc.sketch.search(statement, QUERY, limit=limit, max_distance=radius)
    assert ids(session.execute(search)) == best((IDS % 3 == 1) & (radius >= GAPS), limit)
