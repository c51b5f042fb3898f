"""Places, tags, counts, caps and one-sided queries through a model."""

from decimal import Decimal

import numpy as np
import pytest
import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.orm import Mapped, mapped_column

import cdr_pg
from cdr_pg.sqlalchemy import Space
from tests.adapters.support import engine_of

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")

RNG = np.random.default_rng(0)
PLACES = RNG.uniform([-80, -180], [80, 180], (60, 2)).round(3)
TAGS = [[tag for bit, tag in enumerate("abc") if (1 + n % 7) >> bit & 1] for n in range(60)]
VISITS, AREAS = RNG.integers(0, 500, 60), RNG.integers(20, 200, 60)
WITHOUT_PLACE_OR_TAGS = 60


class Base(orm.DeclarativeBase):
    pass


class Home(Base):
    __tablename__ = "homes"
    id: Mapped[int] = mapped_column(primary_key=True)
    lat: Mapped[Decimal | None]
    lon: Mapped[float]
    features = mapped_column(sa.ARRAY(sa.Text))
    visits: Mapped[int]
    area: Mapped[int]
    alike = Space(
        "alike",
        {
            "place": {"kind": "geo", "columns": ("lat", "lon"), "scale": 5000},
            "features": {"kind": "tags", "scale": 1},
            "visits": {"kind": "count", "scale": 1},
            "area": {"kind": "number", "cap": 30},
        },
        index=True,
    )


def terms(row):
    """Each field's term from one of the homes to all of them."""
    lat, lon = np.radians(PLACES).T
    haversine = np.sin((lat - lat[row]) / 2) ** 2
    haversine += np.cos(lat) * np.cos(lat[row]) * np.sin((lon - lon[row]) / 2) ** 2
    shared = [len({*tags} & {*TAGS[row]}) / np.sqrt(len(tags) * len(TAGS[row])) for tags in TAGS]
    return {
        "place": haversine * (2 * 6371 / 5000) ** 2,
        "features": 2 - 2 * np.array(shared),
        "visits": np.log((1 + VISITS) / (1 + VISITS[row])) ** 2,
        "area": np.minimum(abs(AREAS - AREAS[row]) / 30, 1) ** 2,
    }


@pytest.fixture(scope="module")
def dsn(lasting_database):
    dsn = lasting_database()
    Base.metadata.create_all(engine_of(dsn))
    names = "lat", "lon", "features", "visits", "area"
    rows = [*zip(*PLACES.T.tolist(), TAGS, VISITS.tolist(), AREAS.tolist(), strict=True)]
    rows.append((None, 4.8, [], int(VISITS[5]), int(AREAS[5])))
    with orm.Session(engine_of(dsn)) as session, session.begin():
        session.add_all(
            Home(id=n, **dict(zip(names, row, strict=True))) for n, row in enumerate(rows)
        )
        session.flush()
        session.execute(sa.text("SELECT cdr.refit_space('homes', 'alike')"))
    return dsn


@pytest.fixture
def session(dsn):
    with orm.Session(engine_of(dsn)) as session:
        yield session


def assert_distances(session, query, squares):
    complete = Home.id != WITHOUT_PLACE_OR_TAGS
    found = session.execute(Home.alike.search(sa.select(Home.id).where(complete), query))
    expected = np.sqrt(squares)
    assert [row.distance for row in found] == pytest.approx(np.sort(expected)[:10], abs=1e-4)
    scores = sa.select(Home.alike.distance(query)).where(complete).order_by(Home.id)
    assert session.scalars(scores).all() == pytest.approx(expected, abs=1e-4)


def test_an_object_is_a_query_in_the_fields_that_it_has(session):
    assert_distances(session, session.get(Home, 5), sum(terms(5).values()))
    lacking = session.get(Home, WITHOUT_PLACE_OR_TAGS)
    assert_distances(session, lacking, terms(5)["visits"] + terms(5)["area"])


@pytest.mark.parametrize("given", [lambda value: value, sa.literal], ids=["python", "sql"])
def test_a_place_and_a_bound_may_be_values_or_sql(session, given):
    query = {
        "place": [given(float(PLACES[7, 0])), PLACES[7, 1]],
        "features": set(TAGS[7]),
        "visits": {"at_most": given(int(VISITS[7]))},
    }
    term, over = terms(7), VISITS[7] < VISITS
    assert_distances(session, query, term["place"] + term["features"] + term["visits"] * over)


def test_what_the_client_learns_is_a_query(dsn, session):
    with cdr_pg.connect(dsn) as db:
        homes = db.space("homes", "alike")
        taste = homes.learn(liked=[3, 17], disliked=[8])
        expected = homes.recommend(liked=[3, 17], disliked=[8])
    unseen = sa.select(Home.id).where(Home.id.not_in([3, 17, 8]))
    assert session.scalars(Home.alike.search(unseen, taste)).all() == [hit.id for hit in expected]
