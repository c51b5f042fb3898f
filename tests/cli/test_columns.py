"""A column of a file stays a column: it can be shown, chosen, exported, and can name a row."""

import csv
import io
import os

import pandas
import pytest

from tests.cli.test_commands import command

NOTES = [f"n{n}" for n in range(9)]
FILMS = (
    "id,Film_Title,Star,Year,Score\n1,The Long Tide,Ann Roe,1990,7.1\n"
    "2,Zoë,Bo Lind,1992,7.4\n3,=1984,Ann Roe,2005,6.2\n4,1984,Zoë,1984,7\n"
)


@pytest.mark.parametrize("options", [["--scale"], ["--no-sketches"]])
def test_a_row_is_found_by_its_name_or_any_column(cli, options):
    def found(text):
        return cli.json("search", "t", "--like", text, "--limit", 1)[0]["id"]

    cli.load(FILMS, *options)
    names = ["the long tide", "Zoë", "Bo Lind", "film_title=1984", "Year=2005"]
    assert list(map(found, names)) == [1, 2, 2, 4, 3]
    assert "one of the ids 1, 3" in cli("search", "t", "--like", "Ann Roe", code=1)
    assert 'no row has "Tide"' in cli("search", "t", "--like", "Tide", code=1)
    assert "with id 1984" in cli("search", "t", "--like", 1984, code=1)


def test_many_columns_are_cut_to_a_few_that_can_be_chosen(cli):
    def header(*options):
        return cli("search", "t", "--like", 1, *options).splitlines()[0].split()

    cli.load(f"id,{','.join(NOTES)},name,rooms\n1,{'x,' * 9}Alder,2\n", "--scale")
    assert header() == ["id", "distance", "name", *NOTES[:3], "rooms"]
    assert "--include" in cli.notes
    assert header("--include", "n7,Name") == ["id", "distance", "n7", "Name", "rooms"]
    [hit] = cli.json("search", "t", "--like", 1, "--include", "name,rooms")
    assert hit["columns"] == {"name": "Alder", "rooms": 2}


def test_nested_metadata_is_no_raw_json(cli):
    cli.load('{"x": 1, "about": {"seen": ["a", "b"]}}', suffix=".jsonl")
    assert cli("search", "t", "--like", 0).splitlines()[1].split(None, 2)[2] == "seen: (a, b)  1"


def test_flat_output_has_the_columns_of_the_file(cli):
    cli.load(FILMS, "--scale")
    expected = list(csv.DictReader(io.StringIO(FILMS.replace("=", "'="))))
    cli("export", "t", cli.folder / "out.csv", "--flat")
    with (cli.folder / "out.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.DictReader(file)) == expected
    for suffix, read in (("parquet", {}), ("jsonl", {"lines": True})):
        cli("export", "t", path := cli.folder / f"out.{suffix}", "--flat")
        frame = pandas.read_json(path, **read) if read else pandas.read_parquet(path)
        assert (frame.Film_Title[2], frame.Year[2], len(frame.columns)) == ("=1984", 2005, 5)
    text = cli("search", "t", "--like", 1, "--limit", 1, "--format", "csv", "--flat")
    assert list(csv.DictReader(io.StringIO(text))) == [expected[0] | {"distance": "0"}]


def test_a_filter_says_when_text_is_no_number_to_it(cli):
    cli.load("id,x,fee\n1,1,$5\n", "--metadata", "fee")
    assert cli.json("search", "t", "--like", 1, "--filter", "fee<9") == []
    assert "'$5' is no plain number" in cli.notes


def test_a_letter_that_the_locale_lacks_is_escaped(cli):
    cli.load(FILMS)
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "Zo\\xeb" in command("search", "--db", cli.db.dsn, "t", "--like", 1, env=plain).stdout


def test_replace_loads_afresh_and_a_failure_keeps_the_old_table(cli):
    cli.load(FILMS)
    before = cli.rows()
    assert "--replace" in cli.load(FILMS, "--scale", code=1)
    assert "line 6" in cli.load(FILMS + "5,a,b,,1\n", "--scale", "--replace", code=1)
    assert cli.rows() == before
    cli.load(FILMS, "--scale", "--categories", "Star", "--replace")
    assert list(cli.db.space("t", "alike").fields) == ["Year", "Score", "Star"]
    cli.load("id,x\n9,1\n", "--replace")
    assert cli.rows() == [(9, [1], {})]
    cli.db.connection.execute("CREATE TABLE own AS SELECT 1 AS kept")
    assert "already exists" in cli.load(FILMS, "--scale", "--replace", name="own", code=1)
    assert cli.db.connection.execute("TABLE own").fetchall() == [(1,)]
