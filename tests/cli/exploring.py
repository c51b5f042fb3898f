"""What the tests of `explore` share: two tables, a server, and a way to run the page's code."""

import json
import os
import threading
import uuid
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

import cdr_pg
from cdr_pg.cli.explore.explorer import Explorer
from cdr_pg.cli.explore.server import PageServer

MARKUP = "<img src=x onerror=\"document.title='run'\"> O'Hara"
# JavaScript would round this id to its neighbour's.
LARGE_ID = 2**53 + 1
HOMES = [
    (1, "Mill cottage", 100, 2),
    (2, "Same price", 100, 6),
    (3, "Same rooms", 300, 2),
    (4, "No price", None, 9),
    (LARGE_ID, MARKUP, 900, 9),
]
ROOMS = "<b>rooms</b>"


def make_homes(db):
    db.connection.execute(
        "CREATE TABLE homes (id bigint PRIMARY KEY, name text, price real, rooms integer)"
    )
    db.connection.cursor().executemany("INSERT INTO homes VALUES (%s, %s, %s, %s)", HOMES)
    fields = {
        "price": {"kind": "number", "scale": 100},
        ROOMS: {"kind": "number", "scale": 1, "column": "rooms"},
    }
    return db.create_space("homes", "alike", fields)


@contextmanager
def serving(target, port=0):
    with PageServer(Explorer(target, None), port) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server.url
        finally:
            server.shutdown()
            thread.join()


def make_flats(db):
    """Sixty flats, with a field of every kind that has a control."""
    rng = np.random.default_rng(3)
    db.connection.execute(
        "CREATE TABLE flats (id integer PRIMARY KEY, street text, lat float8, lon float8,"
        " features text[], price integer, visits integer, listed date, district text,"
        " metadata jsonb)"
    )
    db.connection.cursor().executemany(
        "INSERT INTO flats VALUES (%s, %s, %s, %s, %s, %s, %s, date '2024-01-01' + %s, %s, %s)",
        [
            (
                n,
                f"Street {n}",
                *np.round(rng.normal([45.76, 4.84], 0.1), 3).tolist(),
                rng.permutation(["garden", "lift", "cellar", "garage"])[: 1 + n % 3].tolist(),
                int(rng.integers(100, 600)) * 1000,
                int(rng.integers(0, 500)),
                int(rng.integers(0, 300)),
                ["Harbour", "Hills", "Old Town"][n % 3],
                json.dumps({"agent": f"Agent {n % 4}", "floor": str(n % 12), "sold": n % 2 == 0}),
            )
            for n in range(1, 61)
        ],
    )
    fields = {
        "place": {"kind": "geo", "columns": ["lat", "lon"]},
        "features": "tags",
        "price": "log",
        "visits": "count",
        "listed": {"kind": "time", "cap": 90},
        "district": "category",
    }
    return db.create_space("flats", "alike", fields)


def make_films(db):
    """Keys that are UUIDs, names inside other names, and times of day around 2 March."""
    names = ["Mother", "Father", "Brothers", "Heroes", "Other", "Hers", "Where", "There", "Her"]
    db.connection.execute(
        "CREATE TABLE films (id uuid PRIMARY KEY, name text, score real, shown timestamp)"
    )
    db.connection.cursor().executemany(
        "INSERT INTO films VALUES (%s, %s, %s, timestamp '2024-03-01' + %s * interval '8 hours')",
        [(uuid.UUID(int=n), name, n, n) for n, name in enumerate([*names, "Call Her"])],
    )
    return db.create_space("films", "alike", {"score": "number", "shown": "time"})


def make_parts(db):
    """A text field, a field whose model counts letters, and a price."""
    cdr_pg.register_model("letters", lambda texts: [[*map(t.count, "aeiolv")] for t in texts])
    db.connection.execute(
        "CREATE TABLE parts (id integer PRIMARY KEY, name text, body text, v vector(6), price real)"
    )
    things = ["valve", "pump", "seal", "hose", "gauge"]
    db.connection.cursor().executemany(
        "INSERT INTO parts VALUES (%s, %s, %s, NULL, %s)",
        [
            (n, f"Part {n}", f"a {things[n % 5]} XK{n} for a {things[n // 5]}{' too' * n}", n)
            for n in range(25)
        ],
    )
    meaning = {"kind": "cosine", "column": "v", "of": "body", "model": "letters"}
    parts = db.create_space(
        "parts", "find", {"body": "text", "meaning": meaning, "price": "number"}
    )
    parts.embed()
    return parts


def run_snippets(db, sql, python):
    """The ids, as text, and the distances that each gives."""
    from_sql = db.connection.execute(sql).fetchall()
    with patch.dict(os.environ, CDR_PG_DB=db.dsn):
        exec(python, names := {})
    names["db"].close()
    return from_sql, [(str(hit.id), hit.distance) for hit in names["hits"]]
