"""The ways to write a query, and the errors for bad ones."""

import struct

import psycopg
import pytest

from tests.native.reference import server  # noqa: F401
from tests.support import one

# ruff: noqa: F811

POINTS = ["'[1,2]'", "'{1,2}'", "'[1,2]'::vector", "'[1,2]'::halfvec"]
WEIGHTS = [
    *("'[3,0]'", "' {3, 0} '", "'[3,0]'::vector", "'[3,0]'::halfvec", "ARRAY[3,0]", "ARRAY[3.0,0]"),
    *(f"'{{3,0}}'::{kind}[]" for kind in ("real", "float8", "smallint", "bigint")),
]
CODE = "compact_code('[1,2]'::vector)"


def binary(version=1, metric=0, bits=0, dims=2, point=(1, 2), weights=(3, 0)):
    layout = f"!BBiH{len(point)}f{len(weights)}d"
    return struct.pack(layout, version, metric, bits, dims, *point, *weights)


def received(conn, data):
    """The text of a query that is sent in binary."""
    oid = one(conn, "SELECT 'weighted_query'::regtype::oid")
    result = conn.pgconn.exec_params(b"SELECT $1::text", [data], [oid], [1])
    if result.status != psycopg.pq.ExecStatus.TUPLES_OK:
        raise psycopg.errors.error_from_result(result)
    return result.get_value(0, 0).decode()


@pytest.mark.parametrize("point", POINTS)
def test_every_form_gives_the_same_query(server, point):
    for weights in WEIGHTS:
        assert one(server, f"SELECT weighted({point}, {weights})::text") == "[1,2];[3,0];l2"
    for rest in ("", ", NULL", ", NULL::vector", ", NULL::float8[]", ", metric => 'l2'"):
        assert one(server, f"SELECT weighted({point}{rest})::text") == "[1,2];[1,1];l2"


def test_parameters_need_no_types_and_null_gives_null(server):
    statement = "SELECT weighted(%s, %s, %s)::text"
    assert one(server, statement, "[1,2]", "[1e-60,4]", "ip") == "[1,2];[1e-60,4];ip"
    assert one(server, statement, "[1,2]", [0.5, 4.0], "l1") == "[1,2];[0.5,4];l1"
    assert one(server, statement, None, None, "l1") is None


@pytest.mark.parametrize("written", ["[0.1,3e+38];[1e-60,0.3];cosine", "[1e-45];[1];ip/128"])
def test_a_query_survives_text_and_binary(server, written):
    assert one(server, "SELECT %s::weighted_query::text", written) == written
    sent = one(server, "SELECT weighted_query_send(%s::weighted_query)", written)
    assert received(server, sent) == written


def test_the_binary_form(server):
    assert received(server, binary()) == "[1,2];[3,0];l2"


def test_a_table_can_hold_short_and_long_queries(server):
    server.execute(
        "CREATE TEMP TABLE saved AS SELECT x, weighted(x * x), compact_code(x) AS code"
        " FROM unnest('{1, 16000}'::int[]) AS n, CAST(array_fill(2, ARRAY[n]) AS vector) AS x"
    )
    found = server.execute(
        "SELECT x <@> weighted, code <@> compact_query(weighted, length(code)) FROM saved"
    )
    assert [d for row in found for d in row] == pytest.approx([2, 2, 64000**0.5, 64000**0.5])


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("'[1,2,3]'::vector <@> weighted('[1,2]')", "query has 2 dimensions, but the vector has 3"),
        ("'[1]'::halfvec <@> weighted('[1,2]')", "query has 2 dimensions, but the vector has 1"),
        ("weighted('[1,2]', '[1]')", "weights has 1 values, but the query has 2"),
        ("weighted('[1,2]', '[1,-1]')", "weight 2 is -1, but must be from 0"),
        ("weighted('[1,2]', '{NaN,1}'::real[])", "weight 1 is NaN"),
        ("weighted('[1,2]', '{1,Infinity}'::float8[])", "weight 2 is Infinity"),
        ("weighted('[1,2]', '[1,1e101]')", "weight 2 is 1e\\+101"),
        ("weighted('[1,2]', '[0,1e-101]')", "largest weight is 1e-101"),
        ("weighted('[1,2]', '[0,0]')", "must not all be 0"),
        ("weighted('[1,2]', '{1,NULL}'::int[])", "flat array without NULLs"),
        ("weighted('[1,2]', '{{1},{2}}'::int[])", "flat array without NULLs"),
        ("weighted('[1,2]', '{}'::int[])", "weights has 0 values"),
        ("weighted('[1,2]', '{1,2}'::text[])", "array of numbers, not of text"),
        ("weighted('[1,2]', '1,2')", "weights must be written as"),
        ("weighted('[1,NaN]')", "value 2 of the query is NaN"),
        ("weighted('[1,1e39]')", "out of range"),
        ("weighted(array_fill(1, '{16001}')::text)", "has 16001 values"),
        ("weighted('[1]', NULL, 'L2')", 'must be l2, l1, cosine or ip, not "L2"'),
        ("weighted('[1]', NULL, NULL)", "not NULL"),
        ("'[1,2];[1,1]'::weighted_query", "must be written as"),
        ("'[1,2];[1,1];l'::weighted_query", "metric must be"),
        ("'[1,2];[1,-1];l2'::weighted_query", "weight 2 is -1"),
        ("'[1];[1];l2/-8'::weighted_query", "length of a code cannot be -8"),
        ("compact_code('[1,2]'::vector, '{1,2}')", "add up to 3, but the vector has 2"),
        ("compact_code('[1,2]'::vector, '{3,-1}')", "field 2 has size -1"),
        ("compact_code('[1,2]'::vector, '{2,NULL}')", "has no NULLs"),
        ("compact_code('[1,2]'::vector, '{}')", "not empty"),
        ("B'101' <@> weighted('[1,2]')", "not a compact code"),
        (f"~{CODE} <@> weighted('[1,2]')", "not a compact code of a version"),
        (f"{CODE}::bit(128) <@> weighted('[1,2]')", "128 bits does not match its header"),
        (f"{CODE}::bit(192) <@> weighted('[1,2]')", "192 bits does not match its header"),
        (f"{CODE}::bit(159) <@> weighted('[1,2]')", "159 bits does not match its header"),
        (f"{CODE} <@> weighted('[1,2]')", "Write compact_query\\(weighted\\(...\\), 160\\)"),
        (f"{CODE} <@> compact_query(weighted('[1]'), 160)", "query has 1 dimensions"),
    ],
)
def test_bad_input_is_named(server, expression, message):
    with pytest.raises(psycopg.DataError, match=message):
        server.execute(f"SELECT {expression}")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (binary(version=2), "has version 2"),
        (binary(metric=4), "unknown metric 4"),
        (binary(bits=-1), "length of a code"),
        (binary(dims=0), "has 0 values"),
        (binary(dims=65535), "has 65535 values"),
        (binary(dims=3), "does not fit its 3 dimensions"),
        (binary()[:-1], "does not fit its 2 dimensions"),
        (binary() + b"0", "does not fit its 2 dimensions"),
        (binary()[:3], "cut short"),
        (b"", "cut short"),
        (binary(point=(1, float("inf"))), "must be finite"),
        (binary(weights=(0, 0)), "must not all be 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_forged_or_cut_binary_query_is_named(server, data, message):
    with pytest.raises(psycopg.DataError, match=message):
        received(server, data)
