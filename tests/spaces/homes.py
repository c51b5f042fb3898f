"""A table with a column of every kind, and the distance written out in NumPy to test against."""

import datetime as dt
import json

import numpy as np
from hypothesis import strategies as st

from tests.support import one, text

COLUMNS = (
    "id integer PRIMARY KEY, photo vector(8), words halfvec(6), place real[], price numeric,"
    " rooms integer, listed timestamptz, built date, district text, garden boolean"
)
FIELDS = {
    "photo": "cosine",
    "words": "l2",
    "place": "l2",
    "price": "log",
    "rooms": {"kind": "number", "scale": 2},
    "listed": "time",
    "built": "time",
    "district": "category",
    "garden": "category",
}
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


def make_rows(rng, count, missing=0.1):
    def row():
        values = {
            "photo": np.float32(rng.normal(0.3, 1, 8) * rng.uniform(0.1, 10)).tolist(),
            "words": np.float16(rng.normal(5, 3, 6)).tolist(),
            "place": np.float32(rng.normal([52, 13], 0.2)).tolist(),
            "price": round(rng.lognormal(12, 0.6)),
            "rooms": int(rng.integers(1, 8)),
            "listed": EPOCH + dt.timedelta(seconds=int(rng.integers(1.6e9, 1.7e9))),
            "built": dt.date(1900, 1, 1) + dt.timedelta(days=int(rng.integers(40000))),
            "district": f"district {min(rng.geometric(0.3), 8)}",
            "garden": bool(rng.random() < 0.3),
        }
        return {name: None if rng.random() < missing else value for name, value in values.items()}

    return [row() for _ in range(count)]


names = st.sampled_from(list(FIELDS))
weights = st.dictionaries(names, st.just(0) | st.floats(1e-3, 1e3))
queries = st.builds(
    lambda seed, kept: {
        name: value
        for name, value in make_rows(np.random.default_rng(seed), 1)[0].items()
        if name in kept
    },
    st.integers(0, 1000),
    st.sets(names, min_size=1),
)


def counts(query, weights, unnamed=1):
    return any(value is not None and weights.get(name, unnamed) for name, value in query.items())


def insert(conn, rows, table="homes", first=0):
    with conn.cursor().copy(f"COPY {table} (id, {', '.join(FIELDS)}) FROM STDIN") as copy:
        for key, row in enumerate(rows, start=first):
            vectors = {name: text(row[name]) for name in ("photo", "words") if row[name]}
            copy.write_row([key, *(row | vectors).values()])


def as_json(value):
    return None if value is None else json.dumps(value, default=lambda moment: moment.isoformat())


def create_space(conn, fields=FIELDS, table="homes", name="alike"):
    conn.execute("SELECT cdr.create_space(%s, %s, %s)", (table, name, as_json(fields)))


def create_homes(conn, rows, fields=FIELDS):
    conn.execute(f"CREATE TABLE homes ({COLUMNS})")
    insert(conn, rows)
    create_space(conn, fields)


def sql_distances(conn, query, weights=None, shares=None, table="homes", name="alike"):
    statement = (
        "SELECT array_agg(cdr.space_distance(h, q) ORDER BY id)"
        f" FROM {table} h, cdr.space_query(%s, %s, %s, %s, %s) q"
    )
    return np.array(one(conn, statement, table, name, *map(as_json, (query, weights, shares))))


def findings(conn):
    return [row[0] for row in conn.execute("SELECT problem FROM cdr._space_findings()")]


def squared_gaps(kind, these, those):
    """d² from each of these values to each of those."""
    if kind == "category":
        return np.float64([[a != b for b in those] for a in these])
    a, b = (np.array([coordinates(kind, value) for value in side]) for side in (these, those))
    return ((a[:, None] - b[None]) ** 2).sum(axis=2)


def coordinates(kind, value):
    if kind == "time":
        if not isinstance(value, dt.datetime):
            value = dt.datetime.combine(value, dt.time(), dt.UTC)
        value = (value - EPOCH) / dt.timedelta(days=1)
    value = np.atleast_1d(np.float64(value))
    if kind == "cosine":
        return value / np.linalg.norm(value)
    return np.log(value) if kind == "log" else value


class Formula:
    """Scales and missing values come from all pairs of rows, with no means or variances."""

    def __init__(self, rows, fields=FIELDS):
        self.rows = rows
        self.kinds, self.present, self.spreads, self.scales = {}, {}, {}, {}
        for name, declared in fields.items():
            options = declared if isinstance(declared, dict) else {"kind": declared}
            values = [row[name] for row in rows if row[name] is not None]
            self.kinds[name], self.present[name] = options["kind"], values
            self.spreads[name] = np.sqrt(squared_gaps(options["kind"], values, values).mean())
            self.scales[name] = options.get("scale", self.spreads[name])

    def parts(self, query, weights=None, rows=None):
        rows, terms = rows or self.rows, {}
        for name, value in query.items():
            if value is not None:
                kind, has = self.kinds[name], [row[name] is not None for row in rows]
                squares = np.full(len(rows), squared_gaps(kind, [value], self.present[name]).mean())
                values = [row[name] for row in rows if row[name] is not None]
                squares[has] = squared_gaps(kind, [value], values)[0]
                terms[name] = squares * ((weights or {}).get(name, 1) / self.scales[name]) ** 2
        return terms

    def distances(self, query, weights=None, rows=None):
        return np.sqrt(sum(self.parts(query, weights, rows).values()))
