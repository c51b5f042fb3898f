"""The generator is a stored format. If a value here changes, stored sketches become unreadable."""

import numpy as np

from cdr_pg import Matrix
from cdr_pg.sketch import generator

GOLDEN = [
    (Matrix(784, 98, 1, 7), "b8738bc96531e1b8e61d2d41967194914f98a35638e657a61636fda607467439"),
    (
        Matrix(10, 1, 3, 2**63 - 1),
        "97f3764bc54c671751a63a125c7baeaa6ad1177252307b01a16846b71916a46f",
    ),
    (
        Matrix(13, 5, 2, 1, fields={"b": 9, "a": 4}, permute=True),
        "3e822eef47af8361b90c5a5eb93ceb66c575cbc7e9ec925a95bb57fc88fd6543",
    ),
    (Matrix(5, compression=1), "b31d25735dbaba1eed762454631ab990e0821cbfbc87125b8beee9988281455a"),
]


def test_the_stream_is_sha256_in_counter_mode():
    # printf 'cdr_pg/1/entries\0\0\0\0\0\0\0\7\0\0\0\0\0\0\0\0' | sha256sum
    assert generator.stream("entries", 7, 8).tobytes().hex() == "e09fba67de634581"


def test_golden_entries():
    entries = Matrix(8, 1, 1, 7).sketch(np.eye(8)).ravel()
    assert entries.tolist() == [1, 1, -1, -1j, -1j, -1j, 1j, -1]


def test_golden_checksums():
    assert [matrix.checksum for matrix, _ in GOLDEN] == [checksum for _, checksum in GOLDEN]
