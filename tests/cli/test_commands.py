import csv
import io
import json
import os
import subprocess
import sys
import uuid

import numpy as np
import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.cli.test_load import CLEAN
from tests.support import clustered

RISKY = [
    "=1+1",
    "+1",
    "-1",
    "@x",
    "007",
    "12",
    "1e5",
    "'tis",
    " pad ",
    "",
    "TRUE",
    "MAR1",
    "May 5 2020",
    "Sept. 5, 2020",
    'a\n,"b',
]


def test_search(cli):
    cli.load(CLEAN)
    found = cli.json("search", "t", "--like", 1, "--weights", "Price=2,rooms=0.5", "--limit", 2)
    assert [hit["id"] for hit in found] == [1, 2]
    assert found[1]["distance"] == pytest.approx(np.hypot(3.5, 0.5))
    assert cli.json("search", "t", "--like", 1, "--weights", "2,0.5", "--limit", 2) == found
    assert len(cli.json("search", "t", "--query=-1,2", "--max-distance", 5)) == 2
    assert cli("search", "t", "--like", 1, "--filter", "city=Oslo").split() == [
        *("id", "distance", "city", "price", "rooms"),
        *("2", "2.01556", "Oslo", "-0.25", "(75%)", "3", "(25%)"),
    ]
    rows = list(csv.DictReader(io.StringIO(cli("search", "t", "--like", 3, "--format", "csv"))))
    assert json.loads(rows[0]["metadata"]) == {"city": "Bern"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("search nothing --like 1", 'collection "nothing" does not exist'),
        ("search t", "give --like"),
        ("search t --like 9", "no vector with id 9"),
        ("search t --like x", "not an integer"),
        ("search t --like 1 --weights 1,2,3", "weights has 3 values"),
        ("search t --like 1 --weights size=2", 'no field "size"'),
        ("search t --like 1 --weights price=2,3", "cannot read"),
        ("search t --like 1 --weights price=lots", "real numbers"),
        ("search t --like 1 --limit 0", "the limit must be"),
        ("load t missing.csv", "there is no file"),
        ("export t out.xlsx", "must end in"),
        ("export t missing/out.csv", "there is no folder"),
        ("info nothing", "no collection"),
        ("tune t", "too few rows"),
    ],
)
def test_mistakes_get_a_message(cli, arguments, message):
    cli.load(CLEAN)
    assert message in cli(*arguments.split(), code=1)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl", ".parquet"])
@pytest.mark.parametrize(
    ("keys", "options"),
    [
        (RISKY, {"fields": {"=a": 1, "b": 4, "2": 1}}),
        (["1", "2"], {}),
        ([1, 2], {"fields": {"price": 1, "embedding": 5}}),
        ([1, 2], {"fields": {"id": 2, "metadata": 1, "car_id": 1, "created": 2}}),
        ([-5, 2**62], {"fields": dict.fromkeys("abcdef", 1)}),
        ([uuid.UUID(int=1), uuid.UUID(int=2**127)], {"sparse": True}),
    ],
)
def test_load_reads_back_all_that_export_writes(cli, rng, suffix, keys, options):
    rows = rng.normal(size=(len(keys), 6)) * 10.0 ** rng.integers(-9, 9, (len(keys), 6))
    rows[0] = 0
    metadata = [{"id": 1, "n": 2.5, "text": "=é\n", "deep": [{"a": None}]}, {}] * len(keys)
    items = cli.db.create_collection("t", 6, 1, id_type=type(keys[0]), **options)
    items.upsert(keys, rows, metadata[: len(keys)])
    path = cli.folder / f"out{suffix}"
    cli("export", "t", path)
    assert "--force" in cli("export", "t", path, code=1)
    cli("load", "back", path)
    assert cli.rows("back") == cli.rows()
    assert cli.db.matrix("back") == items.matrix


def test_exported_text_stays_text_in_a_spreadsheet(cli):
    items = cli.db.create_collection("t", 1, 1, id_type=str)
    items.upsert([*RISKY, "plain"], np.ones((len(RISKY) + 1, 1)))
    cli("export", "t", cli.folder / "out.csv")
    with (cli.folder / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        written = {row["id"] for row in csv.DictReader(file)}
    assert written == {f"'{key}" for key in RISKY[:-1]} | {RISKY[-1], "plain"}


def test_npy_is_written_only_when_it_loses_nothing(cli):
    items, path = cli.db.create_collection("t", 2), cli.folder / "out.npy"
    items.upsert([0, 1], [[1, 2], [3, 4]])
    cli("export", "t", path)
    items.upsert([5], [[1, 2]])
    assert "would be lost" in cli("export", "t", path, "--force", code=1)
    assert np.load(path).tolist() == [[1, 2], [3, 4]]
    assert list(cli.folder.iterdir()) == [path]


def test_index_info_tune_and_doctor(cli, rng):
    cli.db.create_collection("t", 16).upsert(range(700), clustered(rng, 700, 16))
    cli("index", "t", "--concurrently")
    [info] = cli.json("info")
    assert (info["rows"], info["compression"], info["index"]) == (700, 4, "t_embedding_cdr_idx")
    assert cli.json("tune", "t", "--evaluate")[0]["recall"] > 0.9
    assert "<- recommended" in cli(
        "tune", "t", "--sample-rows", 300, "--plot", cli.folder / "p.png"
    )
    assert cli("doctor") == "No problems found.\n"
    cli.db.connection.execute("ALTER TABLE t DISABLE TRIGGER USER")
    assert "remedy: SELECT cdr.attach(" in cli("doctor", code=3)


def command(*arguments, **options):
    arguments = [sys.executable, "-m", "cdr_pg", *map(str, arguments)]
    return subprocess.run(arguments, capture_output=True, text=True, **options)


def test_the_pg_variables_are_honoured(db):
    db.create_collection("mine", 2)
    parts = conninfo_to_dict(db.dsn)
    variables = {"PG" + key.upper().replace("DBNAME", "DATABASE"): v for key, v in parts.items()}
    assert "mine" in command("info", env=os.environ | variables).stdout


def test_a_folder_and_psql(tmp_path):
    result = command("info", "--db", tmp_path / "typo")
    assert (result.returncode, (tmp_path / "typo").exists()) == (1, False)
    assert command("search").returncode == 2
    assert command("install", "--db", tmp_path).returncode == 0
    result = command(
        "psql", "--db", tmp_path, "--", "-XAt", input="SELECT count(*) FROM cdr._version"
    )
    assert (result.returncode, result.stdout) == (0, "1\n")


def test_a_compact_index_is_shown_and_says_when_it_is_chosen(cli, rng):
    for name, dims, options in (("t", 64, ["--compact"]), ("wide", 4100, [])):
        items = cli.db.create_collection(name, dims, sketches=False)
        items.upsert(range(20), rng.normal(size=(20, dims)))
        cli("index", name, *options)
    assert "its index will be compact" in cli.notes
    cli("index", "t", "--rebuild")
    assert [row["compact"] for row in cli.json("info")] == [True, True]
    cli("index", "t", "--rebuild", "--no-compact")
    assert [row["compact"] for row in cli.json("info")] == [False, True]
    cli("doctor")
    assert cli.notes == "Index wide_embedding_cdr_idx is compact.\n"
