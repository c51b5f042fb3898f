"""Each column gets the role that its writer meant, or the load says what it cannot tell."""

import json

import numpy as np
import pandas
import pytest

from tests.cli.test_formats import parquet, saved
from tests.cli.test_load import CLEAN, ROWS

FRAME = pandas.DataFrame({"size": [5.0, 9, 7], "age": [30.0, 20, 60]})
VECTORS = FRAME.to_numpy().tolist()


def json_lines(*rows):
    return "\n".join(map(json.dumps, rows))


@pytest.mark.parametrize(
    ("index", "ids"),
    [
        (pandas.RangeIndex(3), [0, 1, 2]),
        (pandas.Index([0, 1, 5]), [0, 1, 5]),
        (pandas.Index([4, 4, 5]), [0, 1, 2]),
        (pandas.Index(["a", "b", "c"]), ["a", "b", "c"]),
        (pandas.RangeIndex(101, 107, 2, name="id"), [101, 103, 105]),
    ],
)
@pytest.mark.parametrize(
    ("method", "suffix"), [("to_csv", ".csv"), ("to_parquet", ".parquet"), ("to_excel", ".xlsx")]
)
def test_the_index_of_pandas_is_the_key_if_it_can_be(cli, index, ids, method, suffix):
    cli.load(saved(getattr(FRAME.set_axis(index), method)), suffix=suffix)
    assert [row[:2] for row in cli.rows()] == list(zip(ids, VECTORS, strict=True))


def test_row_numbers_of_a_second_file_replace_nothing_unasked(cli):
    cli.load(FRAME.to_csv())
    assert "--id index" in cli.load(FRAME.to_csv(), code=1)
    cli.load(FRAME.to_csv(), "--first-id", 3)
    cli.load(FRAME.to_csv(), "--id", "index")
    assert [row[1] for row in cli.rows()] == VECTORS * 2


@pytest.mark.parametrize(
    ("content", "suffix", "key"),
    [
        ('"","size","age"\n"Mini 3",5,30\n', ".csv", "Mini 3"),
        ('"size" "age"\n"Mini 3" 5 30\n"Maxi 4" 9 20\n', ".txt", "Mini 3"),
        ("# id,size,age\n8,5,30\n", ".csv", 8),
        ("# made today\n# id size age\n8 5 30\n", ".txt", 8),
        ("Unnamed: 0,size,age\n4,5,30\n", ".csv", 0),
        ("level_0,ownerId,house_id,size,age\n4,1,77,5,30\n", ".csv", 0),
        ("size,age,sold\n5,30,02.01.2020\n", ".csv", 0),
        ("size,age,created_at\n5,30,1700000000123\n", ".csv", 0),
        ("n,size,age\n1,5,30\n" + "".join(f"{n},1,1\n" for n in range(2, 12)), ".csv", 0),
    ],
)
def test_labels_and_counters_are_no_dimensions(cli, content, suffix, key):
    cli.load(content, suffix=suffix)
    assert cli.fields() == {"size": 1, "age": 1}
    assert (key, [5, 30]) in [row[:2] for row in cli.rows()]


def test_a_doubtful_column_can_still_be_compared(cli):
    cli.load("house_id,size\n7,5\n")
    assert '"house_id" looks like an id' in cli.notes
    cli.load("house_id,size\n7,5\n", "--columns", "house_id,size", name="u")
    cli.load("size,house_id\n5,7\n", "--first-id", 0, name="u")
    assert cli.rows("u") == [(0, [7, 5], {})]


def test_a_header_of_numbers(cli):
    assert "--header" in cli.load("1990,2000\n1.5,2.5\n", code=1)
    cli.load("450,550\n1.5,2.5\n")
    assert "--header makes it the header" in cli.notes
    cli.load(pandas.DataFrame(VECTORS).to_csv(), name="u")
    assert [row[1] for row in cli.rows("u")] == VECTORS


@pytest.mark.parametrize(
    "spelling",
    [
        "0.5,-2",
        "0.5 -2",
        "0.5;-2",
        "(0.5, -2)",
        "[[0.5, -2]]",
        "['0.5', '-2']",
        "c(0.5, -2)",
        "[np.float32(0.5), np.float64(-2.0)]",
        "array([ 0.5,\n -2. ], dtype=float32)",
        "tensor([[ 0.5000, -2.0000]], grad_fn=<Mean>)",
    ],
)
def test_an_embedding_in_any_spelling_is_the_vector(cli, spelling):
    cli.load(f'id,words,text_embedding\n1,5,"{spelling}"\n')
    assert cli.rows() == [(1, [0.5, -2], {"words": "5"})]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("AAAAPwAAAMA=", "cannot be read as a vector"),
        (None, "cannot be read as a vector"),
        ({"values": [0.5, 2]}, "cannot be read as a vector"),
        (str(np.zeros(2000)), '"..." in place of most'),
    ],
)
def test_an_unreadable_embedding_is_not_replaced_by_its_neighbour(cli, value, message):
    row = json_lines({"id": 1, "words": 5, "embedding": value})
    assert message in cli.load(row, suffix=".jsonl", code=1)


@pytest.mark.parametrize(
    ("beside", "fields"),
    [
        ({"size": 5, "age": 30, "owner_ids": [4, 7]}, {"size": 1, "age": 1}),
        ({"embeddings": [5, 30], "mask": [1, 1], "n": 3, "metadata": {}}, {"embeddings": 2}),
        ({"photo": [5, 30], "updated": 1.7e9, "metadata": {}}, {"photo": 2}),
    ],
)
def test_what_stands_beside_the_vector_is_metadata(cli, beside, fields):
    cli.load(json_lines(beside), suffix=".jsonl")
    assert (cli.fields(), cli.rows()[0][1]) == (fields, [5, 30])


@pytest.mark.parametrize(
    ("content", "suffix", "note"),
    [
        ('id,price,embedding\n1,10,"[1,2]"\n', ".csv", "--columns price,embedding"),
        ("size,sold\n5,43832\n7,44530\n", ".csv", '"sold" may hold dates'),
        ("serial\n71\n72\n73\n74\n75\n", ".csv", '"serial" rises by 1'),
        ('{"size": 5, "price": "9.5"}', ".jsonl", '"price" has its numbers stored as text'),
    ],
)
def test_what_may_not_be_meant_is_pointed_out(cli, content, suffix, note):
    cli.load(content, suffix=suffix)
    assert note in cli.notes


def test_a_column_that_swamps_the_others_is_pointed_out(cli):
    cli.load("id,price,grams\n1,10,1200\n2,12,1500\n")
    assert 'Field "grams" makes up 99%' in cli.notes
    cli.load("id,price,kilos\n1,10,12\n2,12,15\n", name="u")
    assert "swamps" not in cli.notes


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "null", "?"])
def test_missing_values_are_refused_or_skipped(cli, gap):
    content = "id,size,age\n" + "".join(f"{n},{gap},1\n" for n in range(250)) + "250,5,30\n"
    message = cli.load(content, code=1)
    assert all(part in message for part in ('line 2: column "size"', "g skip", "g keep"))
    cli.load(content, "--missing", "skip")
    assert cli.rows() == [(250, [5, 30], {})]
    assert "Skipped 250 rows" in cli.notes


def test_skipping_keeps_the_row_numbers_and_hides_no_typo(cli):
    cli.load(parquet(v=[None, [1.5, np.nan], [1.5, 2]]), "--missing", "skip", suffix=".parquet")
    assert cli.rows() == [(2, [1.5, 2], {})]
    typo = CLEAN.replace("1000", "1OOO")
    assert "not a finite number" in cli.load(typo, "--missing", "skip", name="u", code=1)
    assert "every row" in cli.load("a,b\n1,\n,2\n", "--missing", "skip", name="u", code=1)


def test_chosen_columns_are_matched_by_name(cli):
    cli.load(CLEAN)
    cli.load(CLEAN, "--columns", "rooms,price")
    assert cli.rows() == ROWS
    cli.load("id,cost,beds\n1,8,9\n", "--columns", "cost,beds")
    assert cli.rows()[0][1] == [8, 9]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--metadata rooms", "the collection has that field"),
        ("--id rooms", "the collection has that field"),
        ("--id-type text", "leave out --id-type"),
        ("--columns floor,price", "the collection has price, rooms"),
        ("--columns price", "has 1 dimensions"),
    ],
)
def test_options_that_contradict_the_collection_are_refused(cli, options, message):
    cli.load(CLEAN)
    assert message in cli.load("id,price,rooms,floor\n1,7,8,9\n", *options.split(), code=1)
    assert cli.rows() == ROWS


def test_numbered_columns_go_by_their_numbers(cli):
    def wide(key, names):
        return f"id,{','.join(names)}\n{key},{','.join(str(values[n]) for n in names)}\n"

    values = {f"{stem}{n}": start + n for stem, start in (("b", 0), ("a", 70)) for n in range(70)}
    cli.load(wide(1, [*sorted(values)[70:], *sorted(values)[:70]]))
    cli.load(wide(2, [*list(values)[70:], *list(values)[:70]]))
    assert "--columns b0..b69,a0..a69" in cli.load(wide(3, sorted(values)), code=1)
    cli.load(wide(3, sorted(values)), "--columns", "a0..a69,b0..b69")
    assert [row[1] for row in cli.rows()] == [list(range(140))] * 3


def test_a_header_past_the_limit_is_refused_before_it_is_parsed(cli):
    # Parsing would first find that the names repeat.
    assert "line 1: a vector may have at most" in cli.load("a," * 2**21 + "a\n1\n", code=1)
