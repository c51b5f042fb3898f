"""`<@>` against NumPy, for every loop, type and metric."""

import numpy as np
import pytest

from tests.native.reference import (  # noqa: F401
    METRICS,
    assert_distances,
    awkward_rows,
    decode,
    loops,
    server,
)
from tests.support import column, one, text

# ruff: noqa: F811

# Around the edges of a vector register, a block and a run.
WIDTHS = [1, 3, 15, 17, 31, 32, 33, 63, 64, 65, 97, 161, 300]
QUERY = "weighted(%s::vector, %s::float8[], %s)"


def to_rows(server, rows, query, weights, metric, kind="vector"):
    statement = f"SELECT x <@> {QUERY} FROM unnest(%s::{kind}[]) AS x"
    return np.array(
        column(server, statement, text(query), list(weights), metric, list(map(text, rows)))
    )


def codes_of(server, rows, sizes=None):
    statement = "SELECT compact_code(x, %s::int[])::text FROM unnest(%s::vector[]) AS x"
    return column(server, statement, sizes, list(map(text, rows)))


def to_codes(server, codes, query, weights, metric):
    statement = f"SELECT x <@> compact_query({QUERY}, length(x)) FROM unnest(%s::varbit[]) AS x"
    return np.array(column(server, statement, text(query), list(weights), metric, codes))


def some_weights(rng, dims):
    """Dense, sparse, and one stretch, since the loops skip what lies outside the weights."""
    dense = rng.uniform(0.1, 2, dims)
    start, end = np.sort(rng.choice(dims + 1, 2, replace=False))
    stretch = (start <= np.arange(dims)) & (np.arange(dims) < end)
    return dense, dense * ((rng.random(dims) < 0.1) | (dense == dense.max())), dense * stretch


def some_sizes(rng, dims):
    cuts = rng.choice(np.arange(1, dims), min(dims - 1, 3), replace=False)
    return np.diff([0, *np.sort(cuts), dims]).tolist()


@pytest.mark.parametrize(("kind", "dtype"), [("vector", np.float32), ("halfvec", np.float16)])
def test_a_row_is_at_its_exact_distance(server, loops, rng, kind, dtype):
    for dims in WIDTHS:
        # The smallest are subnormal as halves.
        rows = dtype(rng.normal(size=(3, dims)) * [[1e-6], [1], [1e4]])
        query = np.float32(rng.normal(size=dims))
        for weights in some_weights(rng, dims):
            for metric in METRICS:
                found = to_rows(server, rows, query, weights, metric, kind)
                assert_distances(found, rows, query, weights, metric, 1e-12)


def test_a_code_is_at_the_distance_of_what_it_stands_for(server, loops, rng):
    for dims in WIDTHS:
        rows, query = np.float32(rng.normal(size=(2, dims))), np.float32(rng.normal(size=dims))
        codes = codes_of(server, rows) + codes_of(server, rows, some_sizes(rng, dims))
        decoded = [decode(code)[0] for code in codes]
        for weights in some_weights(rng, dims):
            for metric in METRICS:
                found = to_codes(server, codes, query, weights, metric)
                assert_distances(found, decoded, query, weights, metric, 1e-4)


@pytest.mark.parametrize("metric", METRICS)
def test_sums_beyond_the_range_of_a_float_keep_their_values(server, loops, rng, metric):
    rows = awkward_rows(rng, 100)
    codes = codes_of(server, rows)
    decoded = [np.float32(decode(code)[0]) for code in codes]
    for size, scale in [(1e-38, 1e-60), (1e-25, 1), (1, 1e-99), (1, 1e99), (3e38, 1e60)]:
        query = np.float32(rng.uniform(-size, size, 100))
        weights = rng.uniform(0.1, 1, 100) * scale
        found = to_rows(server, rows, query, weights, metric)
        assert_distances(found, rows, query, weights, metric, 1e-12)
        found = to_codes(server, codes, query, weights, metric)
        assert_distances(found, decoded, query, weights, metric, 1e-4)


def test_the_smallest_weight_breaks_a_tie_of_the_largest(server, loops):
    rows, weights = np.zeros((2, 65), np.float32), np.r_[np.full(64, 1e-60), 1e60]
    rows[:, :64] = [[1], [2]]
    query, expected = np.zeros(65), pytest.approx([8e-60, 16e-60], rel=1e-6, abs=0)
    assert to_rows(server, rows, query, weights, "l2") == expected
    assert to_codes(server, codes_of(server, rows), query, weights, "l2") == expected


@pytest.mark.parametrize(
    ("metric", "operator"), list(zip(METRICS, ["<->", "<+>", "<=>", "<#>"], strict=True))
)
def test_the_values_are_those_of_pgvectors_operators(server, metric, operator):
    ours, theirs = zip(
        *server.execute(
            f"SELECT x <@> weighted(q, w, %s), x * w {operator} q * w"
            ' FROM unnest(\'{"[1,2,3]", "[0,0,0]", "[4,-1,2]"}\'::vector[]) AS x,'
            " CAST('[4,-1,2]' AS vector) AS q, CAST('[0.5,0,3]' AS vector) AS w",
            [metric],
        ),
        strict=True,
    )
    assert ours == pytest.approx(theirs, abs=1e-6, nan_ok=True)


def test_the_widest_vector(server, loops, rng):
    rows, weights = np.float32(rng.normal(size=(2, 16_000))), rng.random(16_000)
    found = to_rows(server, rows[:1], rows[1], weights, "l2")
    assert_distances(found, rows[:1], rows[1], weights, "l2", 1e-12)


def test_a_query_is_made_anew_when_any_argument_changes(server):
    """weighted() keeps its last result, also across the calls of a PL/pgSQL function."""
    calls = [("[1]", [1], "l2"), ("[2]", [1], "l2"), ("[2]", [3], "l2"), ("[2]", [3], "ip")]
    calls += [("[2]", None, "ip"), ("[1]", [1], "l2")]
    calls = [call for call in calls for _ in range(3)]
    expected = np.repeat([4, 3, 9, -90, -10, 4], 3).tolist()
    server.execute(
        "CREATE FUNCTION pg_temp.far(q vector, w float8[], m text) RETURNS float8 AS"
        " $$ BEGIN RETURN '[5]'::vector <@> weighted(q, w, m); END $$ LANGUAGE plpgsql"
    )
    values = ", ".join(["(%s::vector, %s::float8[], %s)"] * len(calls))
    arguments = [value for call in calls for value in call]
    for distance in ("'[5]'::vector <@> weighted(q, w, m)", "pg_temp.far(q, w, m)"):
        statement = f"SELECT array_agg({distance}) FROM (VALUES {values}) AS calls (q, w, m)"
        assert one(server, statement, *arguments) == expected
