"""What a code holds, and that it never changes."""

import hashlib
import struct
import sys

import numpy as np
import pytest

from tests.native.reference import as_bytes, awkward_rows, decode, loops, server  # noqa: F401
from tests.support import column, one, text

# ruff: noqa: F811


def codes_of(server, rows, sizes=None, mixed=False, kind="vector"):
    statement = f"SELECT compact_code(x, %s::int[], %s)::text FROM unnest(%s::{kind}[]) AS x"
    return column(server, statement, sizes, mixed, list(map(text, rows)))


@pytest.mark.parametrize("dims", [5, 32, 64, 127, 200])
def test_each_coordinate_takes_the_nearest_level(server, loops, rng, dims):
    rows = np.float32(rng.normal(size=(5, dims)) * 10.0 ** rng.integers(-30, 30, (5, 1)))
    for row, code in zip(rows, codes_of(server, rows), strict=True):
        values, steps = decode(code)
        assert (np.abs(values - row) <= steps * 0.5001).all()
        assert steps.max() <= np.ptp(np.float64(row)) / 15 * 1.02


def test_awkward_rows_stay_near_their_codes(server, loops, rng):
    rows = awkward_rows(rng, 100)
    for row, code in zip(np.float64(rows), codes_of(server, rows), strict=True):
        values, steps = decode(code)
        assert (np.abs(values - row) <= steps * 0.5001 + np.abs(row) / 128).all()


def test_a_price_beside_an_embedding_costs_neither_its_precision(server, rng):
    embedding = np.float32(rng.normal(0, 0.05, 96))
    row = np.float32([123456.7, *embedding, 1e-9, 2e9])
    values, steps = decode(codes_of(server, [row], [1, 96, 2])[0])
    assert values[[0, -2, -1]].tolist() == row[[0, -2, -1]].tolist()
    assert values[1:97].tolist() == decode(codes_of(server, [embedding])[0])[0].tolist()
    assert steps.max() < 0.03


def test_a_halfvec_has_the_code_of_the_same_vector(server, loops, rng):
    rows = np.float16(rng.normal(size=(3, 150)) * [[1e-6], [1], [1e4]])
    assert codes_of(server, rows, [70, 80], kind="halfvec") == codes_of(server, rows, [70, 80])


@pytest.mark.skipif(sys.byteorder == "big", reason="a code is in the machine's byte order")
def test_codes_are_the_same_for_every_loop_and_release(server, loops):
    numbers = np.arange(40 * 333).reshape(40, 333) ** 2 * 7919 % 1009 - 500
    rows = np.float32(numbers * 2.0 ** np.arange(-150, 110, 6.5).astype(int)[:, None])
    codes = codes_of(server, rows) + codes_of(server, rows, None, True)
    codes += codes_of(server, rows, [200, 3, 130], True)
    assert hashlib.sha256("".join(codes).encode()).hexdigest()[:16] == "e6ac84c83f249803"


@pytest.mark.parametrize(
    ("sizes", "stretches"),
    [
        ([1, 250, 5], {(0, 1), (1, 251), (251, 256)}),
        (None, {(0, 64), (64, 128), (128, 192), (192, 256)}),
    ],
)
def test_with_mixed_edges_half_of_the_rows_favour_a_field(server, rng, sizes, stretches):
    def favoured(mixed):
        codes = codes_of(server, rows, sizes, mixed)
        return [struct.unpack_from("=2H", as_bytes(code), 4) for code in codes]

    rows = rng.integers(100, size=(200, 256))
    assert set(favoured(False)) == {(0, 0)}
    assert set(favoured(True)) == stretches | {(0, 0)}
    assert 70 < favoured(True).count((0, 0)) < 130


def test_the_length_follows_from_the_sizes_and_null_has_no_code(server, rng):
    codes = codes_of(server, awkward_rows(rng, 1536))
    assert set(map(len, codes)) == {8 * (12 + 24 * 36)}
    assert one(server, "SELECT compact_code(NULL::vector)") is None
