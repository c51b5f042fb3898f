"""A space over ordinary columns: which cars are like this one?

The data is Auto MPG, from the UCI Machine Learning Repository, as mlxtend ships it.
"""

from cdr_pg.cli import output
from cdr_pg.cli.demo import tables
from cdr_pg.store.database import Database
from cdr_pg.store.results import Hit
from cdr_pg.store.search.space import Space

TABLE = "demo_cars"
_FIELDS = {
    "horsepower": "number",
    "pounds": "number",
    "mpg": "number",
    "year": "number",
    "origin": "category",
}
_COLUMNS = ["name", *_FIELDS]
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
# Someone who wants a light car that goes far on a gallon, wherever and whenever it was made.
_LIKED = ["toyota starlet", "renault 5 gtl", "plymouth champ", "datsun b210"]
_DISLIKED = ["volvo 245", "peugeot 604sl", "datsun 280-zx", "ford granada gl"]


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


def _ids(db: Database, names: list[str]) -> list[int]:
    return [db._session.value(f"SELECT min(id) FROM {TABLE} WHERE name = $1", n) for n in names]


def _print(hits: list[Hit]) -> None:
    rows = [hit.columns | {"distance": round(hit.distance, 2)} for hit in hits]
    output.show(rows, [*_COLUMNS, "distance"], "table")


def _by_examples(db: Database, space: Space) -> None:
    liked, disliked = _ids(db, _LIKED), _ids(db, _DISLIKED)
    print("\nExamples can stand in for weights. Someone wants a light and thrifty car, and")
    print(f"  likes     {', '.join(_LIKED)}\n  dislikes  {', '.join(_DISLIKED)}")
    weights = space.learn(liked, disliked).weights
    print(f"\nLearned weights: {', '.join(f'{name} {weights[name]:.2f}' for name in _FIELDS)}")
    print(f"\nMore like those: recommend(liked={liked}, disliked={disliked})\n")
    _print(space.recommend(liked, disliked, limit=1 + _NEIGHBOURS, include=_COLUMNS))


def show(db: Database) -> None:
    _load(db)
    space = db.create_space(TABLE, "alike", _FIELDS)
    [query] = _ids(db, [_QUERY])
    print(f"Which of {len(space)} cars are like the {_QUERY}? That depends on the weights.")
    for title, weights in _WEIGHTS.items():
        print(f"\n{title}: search_like({query}, {weights})\n")
        hits = space.search_like(query, weights, 1 + _NEIGHBOURS, include=_COLUMNS)
        _print(sorted(hits, key=lambda hit: hit.id != query))
    _by_examples(db, space)
