"""Labels, shares and missing values, in every form that users hold them."""

import subprocess
import sys
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cdr_pg import InvalidInputError, Matrix, diagnose
from cdr_pg.sketch.coordinates import Coordinates
from cdr_pg.sketch.frames import check_same_order
from cdr_pg.sketch.vectors import as_batch, as_query
from cdr_pg.sketch.weights import by_name, expand_weights, weight_sets

HOMES = Coordinates(2, {"price": 1, "rooms": 1}, "homes")
MIXED = Coordinates(3, {"photo": 2, "price": 1}, "mixed")
PLAIN = Coordinates(3, None, "plain")

TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow table": pa.table,
    "arrow batch": pa.record_batch,
    "polars structs": lambda columns: pl.DataFrame(columns).to_struct(),
}
BATCHES = TABLES | {
    "arrow structs": lambda columns: pa.table(columns).to_struct_array(),
    "dicts": lambda columns: pd.DataFrame(columns).to_dict("records"),
    "series": lambda columns: [row for _, row in pd.DataFrame(columns).iterrows()],
    "named tuples": lambda columns: list(pd.DataFrame(columns).itertuples(index=False)),
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
}


def batch(values, coordinates):
    return as_batch(values, "vector", coordinates)[0].tolist()


@pytest.mark.parametrize("make", BATCHES.values(), ids=BATCHES)
def test_columns_go_to_the_fields_that_they_name(make):
    assert batch(make({"rooms": [3, 4], "price": [900, 800]}), HOMES) == [[900, 3], [800, 4]]
    expected = [[1, 2, 9], [3, 4, 8]]
    assert batch(make({"price": [9, 8], "photo": [[1, 2], [3, 4]]}), MIXED) == expected
    assert batch(make({"photo_1": [2, 4], "price": [9, 8], "photo_0": [1, 3]}), MIXED) == expected


@pytest.mark.parametrize("make", BATCHES.values(), ids=BATCHES)
@pytest.mark.parametrize(
    ("columns", "coordinates", "message"),
    [
        ({"Rooms": [3], "Price": [9]}, HOMES, 'no field "Rooms"; its fields are: price, rooms'),
        ({"rooms": [3], "price": [9], "id": [1]}, HOMES, 'no field "id"'),
        ({"rooms": [3]}, HOMES, 'no values for field "price"'),
        ({"price": [9], "x": [1], "y": [2]}, MIXED, 'no field "x"'),
        ({"price": [9], "photo": [[1, 2, 3]]}, MIXED, '"photo" in vector has 3 values'),
        ({"rooms": ["3"], "price": [9]}, HOMES, "real numbers"),
    ],
)
def test_labels_that_cannot_be_followed_are_refused(make, columns, coordinates, message):
    with pytest.raises(InvalidInputError, match=message):
        batch(make(columns), coordinates)


def test_labels_that_contradict_no_field_leave_the_order_alone():
    assert batch(pd.DataFrame({"z": [1], "y": [2], "x": [3]}), PLAIN) == [[1, 2, 3]]
    assert batch(pd.DataFrame({"x": [1], "y": [2], "price": [3]}), MIXED) == [[1, 2, 3]]
    for unnamed in (pd.DataFrame(np.eye(2)), pl.DataFrame(np.eye(2))):
        assert batch(unnamed, HOMES) == [[1, 0], [0, 1]]
    vectors = pd.Series([np.array([1, 2]), np.array([3, 4])], index=["b", "a"])
    for column in (vectors, pl.Series([[1, 2], [3, 4]]), pa.array([[1, 2], [3, 4]])):
        assert batch(column, HOMES) == [[1, 2], [3, 4]]


@pytest.mark.parametrize("coordinates", [PLAIN, MIXED])
def test_a_dict_is_never_read_by_position(coordinates):
    for query in ({"x": 1, "y": 2, "z": 3}, {"picture": [1, 2, 3]}):
        with pytest.raises(InvalidInputError, match="has no field"):
            as_query(query, coordinates)


def test_numbers_as_labels_are_positions():
    assert expand_weights(PLAIN, pd.Series([5, 1, 3]).sort_values()).tolist() == [5, 1, 3]
    assert batch(pd.DataFrame([[7, 8, 9]], columns=[4, 5, 6]), PLAIN) == [[7, 8, 9]]
    with pytest.raises(InvalidInputError, match="neither rise nor are the positions 0 to 2"):
        batch(pd.DataFrame([[7, 8, 9]], columns=[6, 5, 4]), PLAIN)


def test_a_series_of_weights_is_read_like_a_dict():
    assert expand_weights(HOMES, pd.Series({"rooms": 10, "price": 1})).tolist() == [1, 10]
    assert expand_weights(MIXED, pd.Series({"photo": 4})).tolist() == [4, 4, 1]
    assert expand_weights(HOMES, namedtuple("W", "rooms price")(10, 1)).tolist() == [1, 10]
    assert by_name(pd.Series({"rooms": 10, "price": 1})) == {"rooms": 10, "price": 1}
    for wrong in ({"room": 1}, {"room": 1, "price": 2}):
        with pytest.raises(InvalidInputError, match='no field "room"'):
            expand_weights(HOMES, pd.Series(wrong))
    with pytest.raises(InvalidInputError, match='"price" is given more than once'):
        expand_weights(HOMES, pd.Series([1, 2], index=["price", "price"]))


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_a_table_holds_a_set_of_weights_in_each_row(make):
    sets = weight_sets(make({"price": [1, 2, 3], "photo": [6, 5, 4]}))
    assert [expand_weights(MIXED, w).tolist() for w in sets] == [[6, 6, 1], [5, 5, 2], [4, 4, 3]]


def test_matrices_and_sizing_follow_labels(rng):
    matrix = Matrix(2, compression=1, fields=HOMES.fields)
    assert matrix.sketch(pd.Series({"rooms": 3, "price": 900})).tolist() == [900 + 3j]
    sample = pd.DataFrame(rng.normal(size=(20, 3)) * [1, 5, 25], columns=list("abc"))
    labelled = diagnose(sample, pd.Series({"c": 1, "a": 9, "b": 2}), blocks=2)
    assert labelled == diagnose(sample.to_numpy(), [9, 2, 1], blocks=2)


def test_rows_that_are_labelled_in_different_orders_are_refused():
    frame = pd.DataFrame({"id": [1, 2], "x": [3, 4]}, index=["a", "b"])
    check_same_order(ids=frame.id, vectors=frame, metadata=None)
    check_same_order(ids=frame.id, vectors=frame.reset_index(drop=True))
    with pytest.raises(InvalidInputError, match="ids and vectors have the same row labels"):
        check_same_order(ids=frame.id, vectors=frame[::-1])


def test_no_data_frame_library_is_imported():
    program = (
        "import sys, cdr_pg; cdr_pg.Matrix(2, fields={'a': 1, 'b': 1}).sketch({'b': 1, 'a': 2});"
        "assert not {'pandas', 'polars', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_shares_are_squares_of_weights_and_an_unnamed_field_has_none():
    assert expand_weights(MIXED, None, {"photo": 0.25}).tolist() == [0.5, 0.5, 0]
    assert expand_weights(MIXED, None, pd.Series({"price": 9})).tolist() == [0, 0, 3]
    assert expand_weights(PLAIN, None, [4, 0, 9]).tolist() == [2, 0, 3]
    assert expand_weights(PLAIN, None, {1: 16}).tolist() == [0, 4, 0]
    for shares, message in [
        ({"photo": -1}, "shares must not be negative"),
        ({}, "shares must not all be zero"),
        ([1e101, 0, 0], "largest share"),
    ]:
        with pytest.raises(InvalidInputError, match=message):
            expand_weights(MIXED, None, shares)
    with pytest.raises(InvalidInputError, match="weights or shares, not both"):
        expand_weights(MIXED, {"photo": 1}, {"photo": 1})


@pytest.mark.parametrize(
    "query",
    [
        [np.nan, np.nan, 5],
        [None, None, 5],
        np.ma.array([1, 2, 5], mask=[True, True, False]),
        pd.Series([pd.NA, pd.NA, 5]),
        pd.Series([None, None, 5], dtype="Int64"),
        pl.Series([None, None, 5]),
        pa.array([None, None, 5]),
        {"price": 5},
        {"price": 5, "photo": None},
    ],
)
def test_a_query_may_be_unknown_only_where_its_weight_is_zero(query):
    np.testing.assert_equal(as_query(query, MIXED, np.array([0, 0, 1.0])), [np.nan, np.nan, 5])
    with pytest.raises(InvalidInputError, match='field "photo" has a weight'):
        as_query(query, MIXED, np.array([0, 1, 1.0]))
    with pytest.raises(InvalidInputError, match=r"NaN|real numbers|no values for field"):
        as_query(query, MIXED)


def test_infinity_is_never_unknown_and_a_stored_vector_is_never_masked():
    with pytest.raises(InvalidInputError, match="NaN or infinity"):
        as_query([np.inf, np.nan, 5], MIXED, np.array([0, 0, 1.0]))
    with pytest.raises(InvalidInputError, match="NaN or infinity"):
        Matrix(2).sketch(np.ma.array([[1, 2]], mask=[[True, False]]))
