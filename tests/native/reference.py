"""The metrics and the format of a code, written out in NumPy."""

import struct

import numpy as np
import psycopg
import pytest

from tests.support import needs, one

METRICS = ["l2", "l1", "cosine", "ip"]
LOOPS = ["portable", "avx2", "avx512"]
BLOCK, RUN = 32, 64
FLOAT_MAX = float(np.finfo(np.float32).max)


def with_extension(dsn):
    """A connection to a database that has cdr_native, and nothing of the schema cdr."""
    conn = psycopg.connect(dsn, autocommit=True)
    available = "SELECT count(*) FROM pg_available_extensions WHERE name = 'cdr_native'"
    needs(one(conn, available), "the server has no cdr_native")
    conn.execute("CREATE EXTENSION IF NOT EXISTS cdr_native CASCADE")
    return conn


@pytest.fixture(scope="module")
def server(lasting_database):
    with with_extension(lasting_database()) as conn:
        yield conn


@pytest.fixture(params=LOOPS)
def loops(server, request):
    server.execute("SELECT weighted('[1]')")
    try:
        server.execute(f"SET cdr_native.loops = {request.param}")
    except psycopg.errors.InvalidParameterValue:
        pytest.skip(f"this CPU has no {request.param}")
    yield
    server.execute("RESET cdr_native.loops")


def distances(rows, query, weights, metric):
    rows, query = np.float64(rows), np.float64(query)
    if metric in ("l2", "l1"):
        return np.linalg.norm((rows - query) * weights, int(metric[1]), axis=-1)
    x, q = rows * weights, query * weights
    if metric == "ip":
        return -(x @ q)
    with np.errstate(invalid="ignore"):
        return 1 - (x @ q) / (np.linalg.norm(x, axis=-1) * np.linalg.norm(q))


def assert_distances(found, rows, query, weights, metric, precision):
    """A product's error follows the size of its terms, which may cancel."""
    slack = {
        "cosine": 1,
        "ip": -distances(np.abs(rows), np.abs(query), weights, "ip"),
    }.get(metric, 0)
    expected = distances(rows, query, weights, metric)
    close = np.abs(found - expected) <= precision * (np.abs(expected) + slack)
    assert (close | (np.isnan(found) & np.isnan(expected))).all(), (metric, found, expected)


def as_bytes(bits):
    return int(bits, 2).to_bytes(len(bits) // 8)


def as_bits(data):
    return "".join(f"{byte:08b}" for byte in data)


def decode(bits):
    """The vector that a code stands for, and the step between levels at each coordinate."""
    data = as_bytes(bits)
    version, dims, _, _, fields = struct.unpack_from("=5H", data)
    assert version == 0xCD01
    at, values, steps = (10 + 2 * fields + 3) // 4 * 4, [], []
    for size in struct.unpack_from(f"={fields}H", data, 10):
        for block in range(size // BLOCK):
            if block * BLOCK % RUN == 0:
                low, step = (np.uint32(struct.unpack_from("=2H", data, at)) << 16).view(np.float32)
                at += 4
            words = struct.unpack_from("=4I", data, at)
            levels = [words[i % 4] >> 4 * (i // 4) & 15 for i in range(BLOCK)]
            values += [min(float(low) + float(step) * level, FLOAT_MAX) for level in levels]
            steps += [float(step)] * BLOCK
            at += 16
        values += struct.unpack_from(f"={size % BLOCK}f", data, at)
        steps += [0] * (size % BLOCK)
        at += 4 * (size % BLOCK)
    assert (at, len(values)) == (len(data), dims)
    return np.array(values), np.array(steps)


def awkward_rows(rng, dims):
    """Rows that pgvector accepts, and that a careless sum or code would not."""
    noise = rng.uniform(-1, 1, (6, dims))
    spike = np.where(np.arange(dims) == dims // 2, 3e38, noise[0])
    constants = [0, -0.0, 0.1, -7, 1e-38, 1e-45, 3e38, FLOAT_MAX, -FLOAT_MAX]
    return np.float32(
        [
            *(np.full(dims, value) for value in constants),
            *(noise * np.array([[1e-44], [1e-38], [1e-25], [1], [1e25], [3e38]])),
            np.sign(noise[0]) * FLOAT_MAX,
            spike,
        ]
    )
