"""A table with places, tags and counts, and its distance in plain Python to test against."""

import json
import math

import numpy as np

from tests.spaces.homes import as_json, create_space
from tests.support import clustered, column, text

FIELDS = {
    "photo": "cosine",
    "place": {"kind": "geo", "columns": ["lat", "lon"]},
    "features": "tags",
    "visits": "count",
    "price": "log",
    "area": "number",
}
CAPS = {"photo": 0.9, "place": 300, "features": 1.1, "visits": 0.5, "price": 0.2, "area": 15}


def options(name, **more):
    declared = FIELDS[name]
    return (declared if isinstance(declared, dict) else {"kind": declared}) | more


def capped(*names):
    return FIELDS | {name: options(name, cap=CAPS[name]) for name in names}


def make_rows(rng, count, missing=0.1, dims=8, tags=12):
    def row(photo):
        labels = np.minimum(rng.zipf(1.3, rng.integers(1, 6)), rng.integers(1, tags + 1))
        values = {
            "photo": np.float32(photo).tolist(),
            "place": [rng.normal(47, 3), rng.normal(5, 5)],
            "features": [f"tag {label}" for label in labels],
            "visits": int(rng.lognormal(2, 1.5)),
            "price": round(rng.lognormal(12.5, 0.6)),
            "area": round(rng.gamma(4, 20), 1),
        }
        return {name: None if rng.random() < missing else value for name, value in values.items()}

    return [row(photo) for photo in clustered(rng, count, dims)]


def create_listings(conn, rows, fields=FIELDS):
    dims = next(len(row["photo"]) for row in rows if row["photo"])
    conn.execute(
        f"CREATE TABLE listings (id integer PRIMARY KEY, photo vector({dims}), lat float8,"
        " lon float8, features text[], visits integer, price numeric, area float8)"
    )
    with conn.cursor().copy("COPY listings FROM STDIN") as copy:
        for key, row in enumerate(rows):
            photo, place, *others = row.values()
            copy.write_row([key, photo and text(photo), *(place or [None, None]), *others])
    conn.execute("ANALYZE listings")
    create_space(conn, fields, "listings")


def search(conn, query, weights=None, more="exact => false", table="listings", name="alike"):
    statement = f"SELECT to_jsonb(hit) FROM cdr.search(%s, %s, %s::jsonb, %s::jsonb, {more}) hit"
    return column(conn, statement, table, name, json.dumps(query), as_json(weights))


def chord(a, b):
    """From the angle between two places, by the spherical law of cosines."""
    lat_a, lon_a, lat_b, lon_b = map(math.radians, [*a, *b])
    across = math.cos(lat_a) * math.cos(lat_b) * math.cos(lon_a - lon_b)
    return 6371 * math.sqrt(max(0, 2 - 2 * (math.sin(lat_a) * math.sin(lat_b) + across)))


AXES = {"number": float, "log": math.log, "count": math.log1p}


def gap(kind, asked, value):
    if kind == "geo":
        return chord(asked, value)
    if kind == "tags":
        a, b = set(asked), set(value)
        return math.sqrt(2 - 2 * len(a & b) / math.sqrt(len(a) * len(b)))
    if kind == "cosine":
        return math.dist(asked / np.linalg.norm(asked), value / np.linalg.norm(value))
    if isinstance(asked, dict):
        asked = min(max(value, asked.get("at_least", 0)), asked.get("at_most", math.inf))
    return abs(AXES[kind](asked) - AXES[kind](value))


def mean_square(kind, asked, values):
    """What a row that lacks the field costs. Under bounds, values follow Laplace's distribution."""
    if not isinstance(asked, dict):
        return np.mean([gap(kind, asked, value) ** 2 for value in values])
    along = [AXES[kind](value) for value in values]
    steps = np.linspace(-30, 30, 60_001)
    drawn = np.mean(along) + steps * np.std(along) / math.sqrt(2)
    low, high = (AXES[kind](asked[k]) if k in asked else None for k in ("at_least", "at_most"))
    return np.average((drawn - np.clip(drawn, low, high)) ** 2, weights=np.exp(-abs(steps)))


def spread(kind, values):
    return math.sqrt(np.mean([gap(kind, a, b) ** 2 for a in values for b in values]))


def parts(rows, fields, query, weights):
    terms = {}
    for name, asked in query.items():
        declared = fields[name] if isinstance(fields[name], dict) else {"kind": fields[name]}
        kind, cap = declared["kind"], declared.get("cap", math.inf)
        values = [row[name] for row in rows if row[name] is not None]
        scale = declared.get("scale") or declared.get("cap") or spread(kind, values)
        lacking = math.sqrt(mean_square(kind, asked, values))
        gaps = [lacking if row[name] is None else gap(kind, asked, row[name]) for row in rows]
        terms[name] = (weights.get(name, 1) * np.minimum(gaps, cap) / scale) ** 2
    return terms
