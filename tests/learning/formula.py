"""The rule of docs/how-it-works.md written out in NumPy, and the calls that it is compared with."""

import json

import numpy as np

from tests.spaces.homes import as_json


def learn(conn, liked=None, disliked=None, query=None, on=("items", "embedding")):
    statement = "SELECT * FROM cdr.learn(%s, %s, %s::jsonb, %s::jsonb, %s::jsonb)"
    return conn.execute(statement, (*on, *map(as_json, (liked, disliked, query)))).fetchone()


def recommend(conn, liked, disliked=None, options="", *params, on=("items", "embedding")):
    statement = f"SELECT to_jsonb(hit) FROM cdr.recommend(%s, %s, %s, %s {options}) AS hit"
    rows = conn.execute(statement, (*on, json.dumps(liked), json.dumps(disliked), *params))
    return [hit for (hit,) in rows]


def breadth(dims):
    return np.clip(np.log2(dims / 8) / 4, 0, 1)


def centre(liked, query):
    """The examples that are liked, how far each coordinate gives way, and where that leads."""
    movement = np.full(liked.shape[1], breadth(liked.shape[1]))
    if query is None:
        return liked, movement, liked.mean(axis=0)
    if len(liked) >= 3:
        errors, shifts = liked.var(axis=0, ddof=1) / len(liked), (liked.mean(axis=0) - query) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            movement = np.fmax(movement, 1 - 6 * errors / shifts)
    liked = np.vstack([query, liked])
    return liked, movement, query + movement * (liked.mean(axis=0) - query)


def push(liked, disliked, shares):
    if not len(disliked):
        return 0
    difference = liked.mean(axis=0) - disliked.mean(axis=0)
    gaps = np.vstack([liked - liked.mean(axis=0), disliked - disliked.mean(axis=0)])
    along = gaps @ (shares * difference)
    turn, turned = along @ gaps, difference
    if along.any():
        damping = 2 * np.mean(gaps**2 @ shares) * (along @ along)
        turned = difference - turn * (along @ along) / (turn**2 @ shares + damping)
    pairs = len(liked) * len(disliked) / (len(liked) + len(disliked))
    length = np.linalg.norm(difference) * 3 * pairs / (pairs + 3)
    return turned * length / (np.linalg.norm(turned) or 1)


def weights(liked_sums, disliked_sums, liked_counts, disliked_counts):
    terms = np.mean(liked_counts - 1 + disliked_counts)
    if not np.any(liked_sums + disliked_sums):
        return np.ones(len(liked_sums))
    typical = np.mean(liked_sums + disliked_sums) / terms
    ratios = (disliked_sums + typical) / (disliked_counts + 1)
    ratios /= (liked_sums + typical) / liked_counts
    result = ratios ** ((1.5 - 1.3 * breadth(len(ratios))) * terms / (terms + 3))
    return result / np.sqrt(np.mean(result**2))


def column_taste(liked, disliked, query=None):
    liked, movement, middle = centre(np.float64(liked), query)
    sums = [((side - middle) ** 2).sum(axis=0) for side in (liked, disliked)]
    learned = weights(*sums, len(liked), len(disliked))
    return middle + movement * push(liked, np.float64(disliked), learned**2), learned
