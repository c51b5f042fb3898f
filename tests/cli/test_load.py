import datetime
import json

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

CLEAN = "id,price,rooms,city\n1,1.5,2,Köln\n2,-0.25,3,Oslo\n3,1000,4,Bern\n"
ROWS = [
    (1, [1.5, 2], {"city": "Köln"}),
    (2, [-0.25, 3], {"city": "Oslo"}),
    (3, [1000, 4], {"city": "Bern"}),
]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("id,", "ID,").replace("-", "−"),
        CLEAN.replace("1000", '"1,000"'),
        "Homes for sale,,,\nSource,the agent,,\n" + CLEAN,
        CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
        "Homes for sale\n\n" + CLEAN,
        "Homes for sale,,,\n" + CLEAN,
    ],
)
def test_files_as_people_save_them(cli, content):
    cli.load(content)
    assert cli.rows() == ROWS
    matrix = cli.db.matrix("t")
    assert (matrix.fields, matrix.lossless) == ({"price": 1, "rooms": 1}, True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 2: this is not utf-8 text"),
        (CLEAN.replace("1000", "n/a"), "line 4: column \"price\" has 'n/a'"),
        (CLEAN.replace("1000", ""), 'line 4: column "price" is empty'),
        (CLEAN.replace("1000", "NaN"), 'line 4: column "price" has'),
        (CLEAN.replace("1000", "1_000"), 'line 4: column "price" has'),
        (CLEAN.replace("1000", "1e99"), "line 4: vector is too large"),
        (CLEAN.replace("1000", '"10,00"'), "line 4: column \"price\" has '10,00'"),
        (CLEAN.replace("1000", "1,000"), "line 4: there are 5 cells, but 4 columns"),
        (CLEAN.replace("Oslo", '"Oslo'), "line 3: the quotation marks"),
        (CLEAN.replace("\n3,", "\n1,"), "line 4: the id repeats that of line 2"),
        (CLEAN.replace("\n3,", "\n,"), "line 4: the id is empty"),
        (CLEAN.replace("\n3,", "\n1.23E+15,"), "line 4: the id '1.23E+15' looks like"),
        (CLEAN + "Total,1001,9,\n", "line 5: the id 'Total' is not an integer"),
        (CLEAN.replace("city", "Price"), 'line 1: two columns are called "price"'),
        ("id,price\n1,$5\n2,€6\n", "line 3: column \"price\" has '€6'"),
        ("id,x,lot\n1,5,01234\n", "line 2: column \"lot\" has '01234'"),
        ("id;x\n1;1,250\n2;3,500\n", "may mark decimals or thousands"),
        ("x,,y\n0,1,2\n", "line 2: column 2 has a value, but no name"),
        ("0,1,2\n5,6,7\n", "line 1: this may be a header or data"),
        ('id,v\n1,"[1,2]"\n2,"[1,2,3]"\n', 'line 3: column "v" has 3 values, but 2'),
        ("id,city\n1,Oslo\n", "has no column of numbers"),
        ("id,x\n", "has no rows"),
        ("", "is empty"),
    ],
)
def test_a_fault_is_named_with_its_line_and_nothing_is_written(cli, content, message):
    assert message in cli.load(content, code=1)
    assert cli.db.list_collections() == []


def test_options_settle_what_a_file_leaves_open(cli):
    cli.load(CLEAN.encode("cp1252"), "--encoding", "cp1252")
    assert cli.rows() == ROWS
    cli.load(
        "sku;x;zip\n7;1,250;01234\n", "--decimal", ",", "--metadata", "zip", "--id", "SKU", name="u"
    )
    assert cli.rows("u") == [(7, [1.25], {"zip": "01234"})]
    cli.load("0,1\n5,6\n", "--no-header", name="v")
    assert cli.rows("v") == [(0, [0, 1], {}), (1, [5, 6], {})]


def test_ids_with_leading_zeros_stay_text(cli):
    cli.load("id,x\n" + "".join(f"{n},1\n" for n in range(1, 500)) + "007,2\n")
    assert cli.json("search", "t", "--like", "007", "--limit", 1) == [{"id": "007", "distance": 0}]
    assert len(cli.rows()) == 500


def test_a_second_file_follows_the_collections_fields(cli):
    cli.load(CLEAN)
    cli.load("ROOMS,floor,Id,Price\n9,2,3,8\n")
    assert cli.rows()[2] == (3, [8, 9], {"floor": "2"})
    assert "the collection has price, rooms" in cli.load("id,a,b\n1,2,3\n", code=1)
    assert "'x' is not an integer" in cli.load("id,price,rooms\nx,2,3\n", code=1)
    assert "--first-id" in cli.load("price,rooms\n2,3\n", code=1)
    assert "another definition" in cli.load(CLEAN, "--sketches-only", code=1)


def test_numbered_columns_of_a_wide_file_form_fields(cli):
    names = [f"{stem}_{n}" for stem in ("title", "body") for n in range(80)]
    cli.load(",".join(names) + "\n" + ",".join(map(str, range(160))) + "\n")
    matrix = cli.db.matrix("t")
    assert (matrix.fields, matrix.width) == ({"title": 80, "body": 80}, 20)
    assert cli.rows()[0][1] == list(range(160))


def test_json_lines(cli):
    lines = [{"id": f"k{n}", "title": [n, 1], "body": [2, 3, 4]} for n in range(300)]
    lines[-1]["late"] = {"year": 2020}
    cli.load("\n".join(map(json.dumps, lines)), suffix=".jsonl")
    assert cli.db.matrix("t").fields == {"title": 2, "body": 3}
    assert ("k299", [299, 1, 2, 3, 4], {"late": {"year": 2020}}) in cli.rows()
    for line, message in {
        '{"v": [1, 2]': "line 2: this is not one JSON value",
        '{"v": [1, true]}': 'line 2: column "v" has True',
        '{"v": [1, 2], "v": [3, 4]}': 'line 2: the key "v" appears twice',
        '{"v": [1, 2], "n": "\\u0000"}': 'line 2: column "n" must not contain NUL',
        '{"w": [1, 2]}': 'line 1: column "w" is empty',
    }.items():
        assert message in cli.load('{"v": [1, 2]}\n' + line, name="u", suffix=".jsonl", code=1)


def test_parquet(cli):
    path = cli.folder / "a.parquet"
    vectors = pyarrow.array([[1, 2], [3, 4]], pyarrow.list_(pyarrow.float32(), 2))
    day = datetime.date(2020, 1, 2)
    table = pyarrow.table({"id": [5, 6], "embedding": vectors, "n": [1, None], "day": [day, day]})
    pyarrow.parquet.write_table(table, path)
    cli("load", "t", path)
    assert cli.rows()[1] == (6, [3, 4], {"n": None, "day": "2020-01-02"})
    assert "cannot be read as Parquet" in cli.load("junk", name="u", suffix=".parquet", code=1)


def test_npy(cli, rng):
    rows, path = np.asfortranarray(np.float32(rng.normal(size=(30, 200)))), cli.folder / "a.npy"
    np.save(path, rows)
    cli("load", "t", path)
    assert [vector for _, vector, _ in cli.rows()] == rows.tolist()
    assert cli.db.matrix("t").width == 25
    rows[17, 3] = np.nan
    for array, message in (
        (rows, "row 17"),
        (rows[0], "one row for each"),
        (rows.astype(object), "read"),
    ):
        np.save(path, array)
        assert message in cli("load", "u", path, code=1)
