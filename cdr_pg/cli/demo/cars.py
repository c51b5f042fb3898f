"""A space over ordinary columns: which cars are like this one?

The data is Auto MPG, from the UCI Machine Learning Repository, as mlxtend ships it.
"""

from cdr_pg.cli import output
from cdr_pg.cli.demo import tables
from cdr_pg.store.database import Database

TABLE = "demo_cars"
_FIELDS = {
    "horsepower": "number",
    "pounds": "number",
    "mpg": "number",
    "year": "number",
    "origin": "category",
}
_ORIGINS = {"1": "USA", "2": "Europe", "3": "Japan"}
_QUERY = "volkswagen super beetle"
_WEIGHTS: dict[str, dict[str, float]] = {
    "Every column counts the same": {},
    "As light and as weak, from any year and any country": {
        "horsepower": 3,
        "pounds": 3,
        "mpg": 0,
        "year": 0,
        "origin": 0,
    },
    "As thirsty, and of the same year": {
        "horsepower": 0,
        "pounds": 0,
        "mpg": 3,
        "year": 3,
        "origin": 0,
    },
}
_NEIGHBOURS = 4


def _load(db: Database) -> None:
    rows = [
        (number, name, float(power), float(pounds), float(mpg), 1900 + int(year), _ORIGINS[origin])
        for number, (_, _, power, pounds, _, year, origin, name, mpg) in enumerate(
            tables.read("autompg.csv.gz"), start=1
        )
    ]
    with db._session.transaction():
        tables.clear(db, TABLE)
        db._session.rows(
            f"CREATE TABLE {TABLE} (id integer PRIMARY KEY, name text, horsepower real,"
            " pounds real, mpg real, year integer, origin text)"
        )
        db._session.pipeline(f"INSERT INTO {TABLE} VALUES ($1, $2, $3, $4, $5, $6, $7)", rows)
        tables.mark(db, TABLE)


def show(db: Database) -> None:
    _load(db)
    space = db.create_space(TABLE, "alike", _FIELDS)
    query = db._session.value(f"SELECT id FROM {TABLE} WHERE name = $1", _QUERY)
    print(f"Which of {len(space)} cars are like the {_QUERY}? That depends on the weights.")
    columns = ["name", *_FIELDS]
    for title, weights in _WEIGHTS.items():
        print(f"\n{title}: search_like({query}, {weights})\n")
        hits = space.search_like(query, weights, 1 + _NEIGHBOURS, include=columns)
        hits.sort(key=lambda hit: hit.id != query)
        rows = [hit.columns | {"distance": round(hit.distance, 2)} for hit in hits]
        output.show(rows, [*columns, "distance"], "table")
