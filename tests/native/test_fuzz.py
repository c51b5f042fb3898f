"""Damaged queries and codes give an error or a number. `make test-sanitized` runs this too.

CDR_PG_FUZZ sets the number of rounds.
"""

import os
from collections import Counter

import numpy as np
import psycopg
import pytest

from tests.native.reference import METRICS, as_bits, as_bytes, loops, server  # noqa: F401
from tests.native.test_input import binary, received
from tests.support import one, text

# ruff: noqa: F811

ROUNDS = int(os.environ.get("CDR_PG_FUZZ", "300"))
PIECES = [*'[]{},;/"\\:=-e. 0', "NULL", "NaN", "inf", "1e-400", "1e400", "9" * 30, "[1:2]=", "é"]
EDGES = [b"\0\0", b"\xff\xff", b"\x7f\xff", b"\xff\x7f", b"\x80\x7f", b"\x01\0", b"\0\x01", b"\0"]


def some_width(rng):
    """A sanitizer sees the ends only of values over 8 kB, which palloc does not pool."""
    return int(rng.integers(2100, 2300) if rng.random() < 0.05 else rng.integers(1, 140))


def damaged(rng, value, pieces):
    for _ in range(rng.integers(3)):
        # Headers lie at the start, and a text's metric at the end.
        near = int(rng.integers(20))
        at = [near, max(len(value) - near, 0), rng.integers(len(value) + 1)][rng.integers(3)]
        piece = pieces[rng.integers(len(pieces))]
        rest = [at, at + len(piece), at + len(piece), at + near, len(value)][rng.integers(5)]
        value = value[:at] + piece + value[rest:]
    return value


def fuzz(attempt):
    """A server that crashed would raise an OperationalError without a SQLSTATE."""
    outcomes = Counter()
    for _ in range(ROUNDS):
        try:
            attempt()
            outcomes["accepted"] += 1
        except (psycopg.DataError, psycopg.errors.ProgramLimitExceeded):
            outcomes["refused"] += 1
    assert min(outcomes["accepted"], outcomes["refused"]) > ROUNDS / 10


def assert_usable(server, written):
    """Whatever is accepted can be read back, and has a distance."""
    again, distance = server.execute(
        "SELECT q::text, %s::vector <@> q FROM CAST(%s AS weighted_query) AS q",
        [written.partition(";")[0], written],
    ).fetchone()
    assert again == written
    assert np.isfinite(distance) or "cosine" in written


def test_queries_as_text(server, rng):
    def attempt():
        point, weights = rng.integers(1, 99, (2, some_width(rng)))
        written = damaged(rng, f"{text(point)};{text(weights)};{rng.choice(METRICS)}", PIECES)
        accepted.append(one(server, "SELECT %s::weighted_query::text", written))

    accepted = []
    fuzz(attempt)
    for written in accepted:
        assert_usable(server, written)


def test_queries_in_binary(server, rng):
    def attempt():
        point, weights = rng.random((2, some_width(rng)))
        data = binary(1, rng.integers(4), 0, len(point), point, weights)
        accepted.append(received(server, damaged(rng, data, EDGES)))

    accepted = []
    fuzz(attempt)
    for written in accepted:
        assert_usable(server, written)


@pytest.mark.usefixtures("loops")
def test_codes(server, rng):
    def attempt():
        # Fields under 32 wide are kept whole, which makes a long code.
        sizes = rng.integers(1, 32, 150) if rng.random() < 0.05 else rng.integers(1, 140, 2)
        row = text(rng.integers(-9, 9, sizes.sum()))
        code = one(server, "SELECT compact_code(%s::vector, %s, true)::text", row, sizes.tolist())
        bits = as_bits(damaged(rng, as_bytes(code), EDGES))
        metric = str(rng.choice(METRICS))
        statement = "SELECT %s::varbit <@> compact_query(weighted(%s, NULL, %s), %s)"
        assert np.isfinite(one(server, statement, bits, row, metric, len(bits))) or (
            metric == "cosine"
        )

    fuzz(attempt)
