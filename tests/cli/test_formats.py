"""The same rows arrive, whichever way they were saved."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas
import pyarrow
import pyarrow.parquet
import pytest

from cdr_pg.cli.files import documents
from tests.cli.test_load import CLEAN, ROWS

RECORDS = [{"id": key, "price": v[0], "rooms": v[1], **rest} for key, v, rest in ROWS]
MATRIX = [[0.5, -1, 2], [3, 4.25, 5]]
NUMBERED = [(0, MATRIX[0], {}), (1, MATRIX[1], {})]


def saved(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def parquet(**columns):
    return saved(lambda buffer: pyarrow.parquet.write_table(pyarrow.table(columns), buffer))


SAVED = {
    ".csv": CLEAN.encode(),
    ".csv.gz": gzip.compress(CLEAN.encode()),
    ".csv.bz2": bz2.compress(CLEAN.encode()),
    ".tsv.xz": lzma.compress(CLEAN.replace(",", "\t").encode()),
    ".txt": CLEAN.replace(",", "   ").replace("\n", " \n").encode(),
    ".json": json.dumps(RECORDS, indent=2).encode(),
    ".jsonl.gz": gzip.compress("\n".join(map(json.dumps, RECORDS)).encode()),
    ".parquet": saved(pandas.DataFrame(RECORDS).to_parquet),
    ".xlsx": saved(pandas.DataFrame(RECORDS).to_excel, index=False, startrow=2, startcol=1),
}


@pytest.mark.parametrize("suffix", SAVED)
def test_a_table_from_a_file_and_from_standard_input(cli, monkeypatch, suffix):
    cli.load(SAVED[suffix], suffix=suffix)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED[suffix])))
    cli("load", "piped", "-")
    assert cli.rows() == cli.rows("piped") == ROWS


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (".txt", saved(np.savetxt, MATRIX)),
        (".txt", saved(np.savetxt, MATRIX, header="two lines\nof comment")),
        (".json", json.dumps(MATRIX)),
        (".npz", saved(np.savez_compressed, MATRIX)),
        (".npy.gz", gzip.compress(saved(np.save, MATRIX))),
        (".fvecs", b"".join(b"\3\0\0\0" + np.float32(row).tobytes() for row in MATRIX)),
    ],
    ids=lambda value: value if value[:1] == "." else "",
)
def test_a_bare_matrix(cli, suffix, content):
    cli.load(content, suffix=suffix)
    assert (cli.rows(), cli.fields()) == (NUMBERED, {})


@pytest.mark.parametrize("counts", ["", "5 2\n"])
@pytest.mark.parametrize("options", [[], ["--delimiter", " ", "--no-header", "--id", 1]])
def test_word_vectors_keep_each_word_as_it_is(cli, counts, options):
    words = ["the", '"', "'80s", "80s", "2.0"]
    lines = [f"{word} {n}.5 -1 \n" for n, word in enumerate(words)]
    cli.load(counts + "".join(lines), *options, suffix=".vec")
    assert sorted(cli.rows()) == sorted((w, [n + 0.5, -1], {}) for n, w in enumerate(words))


def test_the_arrays_of_an_npz_are_columns(cli):
    cli.load(saved(np.savez, ids=["a", "b"], x=MATRIX, label=[7, 8], model="m"), suffix=".npz")
    assert cli.rows() == [("a", MATRIX[0], {"label": 7}), ("b", MATRIX[1], {"label": 8})]
    assert '"model" is left out' in cli.notes
    two = saved(np.savez, train=MATRIX, test=MATRIX[:1])
    assert "--columns" in cli.load(two, name="u", suffix=".npz", code=1)
    cli.load(two, "--columns", "train", name="u", suffix=".npz")
    assert cli.rows("u") == NUMBERED


def test_a_json_array_is_decoded_across_pieces(cli, monkeypatch):
    monkeypatch.setattr(documents, "_PIECE", 7)
    cli.load(json.dumps(RECORDS), suffix=".json")
    assert cli.rows() == ROWS


def test_a_sheet_is_chosen_and_text_stays_text(cli):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Homes")
    sheet.append(["id", "price", "sold"])
    sheet.append(["007", 1.234, datetime.date(2020, 1, 2)])
    cli.load(saved(book.save), "--sheet", "Homes", suffix=".xlsx")
    assert cli.rows() == [("007", [np.float32(1.234)], {"sold": "2020-01-02"})]


def test_a_folder_of_parquet_files(cli):
    folder = cli.folder / "homes"
    pandas.DataFrame(RECORDS).to_parquet(folder, partition_cols=["city"])
    (folder / "_SUCCESS").touch()
    cli("load", "t", folder)
    assert cli.rows() == ROWS
    (folder / "other.parquet").write_bytes(parquet(id=[9], size=[1.0]))
    assert "has the columns id, size, but" in cli("load", "u", folder, code=1)


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        (".csv.gz", SAVED[".csv.gz"][:-9], "cannot be decompressed"),
        (".json", json.dumps(RECORDS)[:-9], "row 3: this is not one JSON value"),
        (".json", json.dumps(RECORDS)[:-1], 'row 3: a "," or "]" must follow'),
        (".json", json.dumps(RECORDS) * 2, "more text after the array"),
        (".json", pandas.DataFrame(RECORDS).to_json(), 'orient="records"'),
        (".fvecs", b"\2\0\0\0" + bytes(7), "cut short"),
        (".fvecs", b"\1\0\0\0" + bytes(4) + b"\3\0\0\0" + bytes(12), "row 1: there are 3 values"),
        (".xlsx", "junk", "cannot be read as a workbook"),
        (".npz", saved(np.savez, np.array([[{}]])), "cannot be read as an array"),
        (".data", CLEAN, "name its --format"),
    ],
    ids=lambda value: value if len(value) < 35 and isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused(cli, suffix, content, message):
    assert message in cli.load(content, suffix=suffix, code=1)
    assert cli.db.list_collections() == []


@pytest.mark.parametrize(
    ("written", "read"),
    [
        (['"Tall vase', "Rug", 'Frame 12"'], ['"Tall vase', "Rug", 'Frame 12"']),
        (['"Tall" vase', "Rug"], ['"Tall" vase', "Rug"]),
        (['"two\nlines"', '"say ""hi"""', '"a\tb"'], ["two\nlines", 'say "hi"', "a\tb"]),
        (["a\\nb\\\\n", "\\N", '"'], ["a\nb\\n", None, '"']),
        (["C:\\new", "x"], ["C:\\new", "x"]),
    ],
)
@pytest.mark.parametrize("layout", ["{n}\t{text}\t{x}\n", "{n}\t{x}\t{text}\n"])
def test_tsv_with_and_without_quoting(cli, written, read, layout):
    rows = [layout.format(n=n, text=text, x=n + 0.5) for n, text in enumerate(written)]
    cli.load(layout.format(n="id", text="title", x="x") + "".join(rows), suffix=".tsv")
    assert cli.rows() == [(n, [n + 0.5], {"title": text}) for n, text in enumerate(read)]


def test_quotes_never_merge_the_rows_of_a_ragged_tsv(cli):
    content = 'id\tx\ttitle\n1\t5\t"Tall\t\n2\t6\tRug\n3\t7\t12"\n'
    assert "line 2: a quotation mark" in cli.load(content, suffix=".tsv", code=1)
    cli.load(content, "--quoting", "none", suffix=".tsv")
    assert [key for key, _, _ in cli.rows()] == [1, 2, 3]


def test_metadata_that_json_has_no_type_for(cli):
    times = pyarrow.array([{"t": [0]}], pyarrow.struct([("t", pyarrow.list_(pyarrow.date32()))]))
    far = pyarrow.array([{"t": 3_000_000}], pyarrow.struct([("t", pyarrow.date32())]))
    content = parquet(
        embedding=[[1.0]],
        price=[Decimal("9.99")],
        exact=[Decimal("0.12345678901234567891")],
        image=[{"bytes": b"\xff", "path": "a.png"}],
        scores=[[float("nan"), float("inf")]],
        times=times,
        far=far,
    )
    cli.load(content, suffix=".parquet")
    assert cli.rows()[0][2] == {
        "price": 9.99,
        "exact": "0.12345678901234567891",
        "image": {"bytes": None, "path": "a.png"},
        "scores": [None, "Infinity"],
        "times": {"t": ["1970-01-01"]},
        "far": {"t": "10183-09-21"},
    }
    assert 'bytes in column "image" are left out' in cli.notes
