"""What `load` suggests and --guess takes, and the questions that the kinds then answer."""

import re
import shlex

import numpy as np
import pytest

from cdr_pg.cli import suggesting
from cdr_pg.cli.files import formats
from cdr_pg.cli.parser import build_parser
from tests.cli.test_notation import table
from tests.cli.test_scale import distances

HOMES = table(
    ",",
    lat=[60, 60, 61, 20, -30, 60],
    lon=[10, 10.5, 10, 11, 179.9, -179.9],
    has=["lift, garden", "garden, lift", "garden", "pool|lift", "", "garden;pool;lift"],
    visits=[0, 12, 15, 900000, 3, 40],
    price=["$1,200", "$900", "$1,250", "$2,000", "$480", "$1,100"],
    listed=[f"{day}/03/2021" for day in (1, 2, 13, 20, 21, 30)],
)


@pytest.fixture
def suggested(tmp_path, capsys):
    def run(content, *arguments):
        (path := tmp_path / "input.csv").write_text(content)
        options = build_parser().parse_args(["load", "t", str(path), "--scale", *arguments])
        with formats.opened(options, print) as source:
            suggesting.advise(source, options, is_new=True)
        run.notes = capsys.readouterr().err
        return re.findall(r"; try (.*)\.", run.notes)

    return run


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (
            {"start_lat": [60, 61], "start_lng": [9, 8]},
            "--kind start_place=geo:start_lat,start_lng",
        ),
        ({"lat": [600, 610], "long": [9, 8]}, None),
        ({"a": ["Crime, Drama", "Drama, Crime", "Western"]}, "--kind a=tags"),
        ({"a": ["Lyon, France", "Nice, France", "Metz, France", "Nice, France"]}, None),
        ({"a": ["1", "1, 5", "5", "5, 8", "8"]}, "--kind a=tags"),
        ({"a": range(561, 567), "year": range(1990, 1996)}, "--metadata a"),
        ({"a": ["Yes", "no"]}, "--kind a=category"),
        ({"a": ["north"] * 3000 + ["south"] * 9}, "--kind a=category"),
        ({"a": [4, 6, 4, 6, 4, 6, 4, 6, "rotary"]}, "--kind a=category"),
        ({"a": ["1 Mar 2021", "2021/04/02"]}, "--kind a=time"),
        ({"a": ["1.2.3", "10.0.1"]}, None),
        ({"a": [1, 3, 9, 20, 5000]}, "--kind a=log"),
        ({"a": ["12 min", "9 min"]}, "--kind a=number"),
        ({"a": ["12B", "9C"]}, None),
        ({"a": ["01234", "75001"]}, "--metadata a"),
        ({"name": ["Elm", "Oak", "Total"], "x": [4, 5, 9]}, "--skip-last 1"),
        ({"name": ["BP", "Shell", "Total"], "x": [4, 5, 7]}, None),
    ],
)
def test_a_better_reading_is_named_only_where_it_is_likely(suggested, columns, options):
    assert suggested(table(**columns)) == ([options] if options else [])


def test_a_choice_that_loses_something_is_pointed_out(suggested):
    content = table(plays=[0, 1, 2], genres=["a, b", "b, a", "a"], code=["NA", "NO", "NP"])
    assert suggested(content, "--kind", "plays=log", "--categories", "genres,code") == [
        *("--kind plays=count", "--kind genres=tags", "--verbatim code")
    ]


def test_guess_takes_just_the_options_that_load_names(cli):
    cli.load(HOMES, "--scale")
    assert list(cli.db.space("t", "alike").fields) == ["lat", "lon", "visits", "price"]
    named = [line.partition("; try ")[2][:-1] for line in cli.notes.splitlines()]
    cli.load(HOMES, "--scale", "--replace", *shlex.split(" ".join(named)))
    cli.load(HOMES, "--scale", "--guess", name="u")
    definition = cli.db.space("u", "alike").definition
    assert definition == cli.db.space("t", "alike").definition
    assert {field: spec["kind"] for field, spec in definition.items()} == {
        **{"place": "geo", "has": "tags", "visits": "count", "price": "number", "listed": "time"}
    }


def test_the_guessed_kinds_follow_their_formulas(cli):
    def terms(query):
        field = query.partition("=")[0].strip("<>")
        found = cli.json("search", "t", "--query", query)
        scale = scales[field]
        return [hit["distance"] * scale for hit in sorted(found, key=lambda hit: hit["id"])]

    cli.load(HOMES, "--scale", "--guess", "--cap", "listed=14")
    scales = cli.json("info", "t")[0]["spreads"] | {"listed": 14}
    assert terms("place=60,10")[:3] == pytest.approx([0, 27.8, 111.2], abs=0.1)
    assert terms("has=lift,garden")[:4] == pytest.approx([0, 0, np.sqrt(2 - np.sqrt(2)), 1])
    assert terms("visits=0") == pytest.approx(np.log1p([0, 12, 15, 900000, 3, 40]))
    assert terms("listed=2021-03-01") == pytest.approx([0, 1, 12, 14, 14, 14])
    assert terms("price<=1200") == pytest.approx([0, 0, 50, 800, 0, 0])
    assert terms("price>=1000") == pytest.approx([0, 100, 0, 0, 520, 0])
    found = cli.json("search", "t", "--like", 0, "--filter", "has=pool", "--filter", "lat>30")
    assert [hit["id"] for hit in found] == [5]
    line = cli("search", "t", "--like", 0).splitlines()[1]
    assert all(text in line for text in ("60, 10", "lift, garden", "2021-03-01 "))
    cli("search", "t", "--query", "has=lfit")
    assert 'No row has "lfit"' in cli.notes


def test_places_tags_and_caps_survive_an_export_and_a_second_load(cli):
    cli.load(HOMES, "--scale", "--guess", "--cap", "place=500")
    cli("export", "t", cli.folder / "out.csv")
    options = shlex.split(cli.notes.partition("load the file with ")[2].partition(".\n")[0])
    cli("load", "back", cli.folder / "out.csv", *options)
    cli.load(HOMES, "--scale", "--guess")
    assert distances(cli, name="back") == pytest.approx(distances(cli))
    assert "another definition" in cli.load(HOMES, "--scale", "--cap", "place=9", code=1)


def test_codes_totals_and_letter_case(cli):
    content = "name,zip,code,x\nA,10001,NA,1\nB,94110,NO,2\nC,10002,no,4\nTotal,,,7\n"
    cli.load(content, "--scale", "--guess", "--categories", "code", "--verbatim", "code")
    assert "differ only in letter case, such as" in cli.notes
    space = cli.db.space("t", "alike")
    assert (len(space), space.field_values(0)) == (3, {"x": 1, "code": "NA"})


def test_a_unit_in_letters_counts_unasked_only_beside_other_signs(cli):
    cli.load(table(rent=["$5", "$7"], walk=["12 min", "9 min"]), "--scale")
    assert cli.db.space("t", "alike").field_values(0) == {"rent": 5, "walk": 12}
    cli.load(table(rent=[5, 7], walk=["12 min", "9 min"]), "--scale", "--replace")
    assert cli.db.space("t", "alike").field_values(0) == {"rent": 5}


@pytest.mark.parametrize("option", ["--scale", "--no-sketches"])
def test_several_likes_learn_which_column_matters(cli, rng, option):
    x, y = np.arange(40) % 2 * 10 + rng.normal(size=40) / 9, rng.uniform(0, 20, 40)
    cli.load(table(",", x=x, y=y), option)
    marks = ["--like", 0, "--like", 2, "--like", 4, "--unlike", 1, "--unlike", 3]
    found = [hit["id"] for hit in cli.json("search", "t", *marks)]
    target = cli.db.space("t", "alike") if option == "--scale" else cli.db.collection("t")
    assert found == [hit.id for hit in target.recommend([0, 2, 4], [1, 3])]
    weights = dict(
        pair.split("=") for pair in cli.notes.split("weights: ")[1].split()[0].split(",")
    )
    assert float(weights["x"]) > float(weights["y"])
    page = cli.json("search", "t", *marks, "--after", found[4], "--limit", 5)
    assert [hit["id"] for hit in page] == found[5:]
    assert "path:" in cli("explain", "t", *marks)
    assert "are learned" in cli("search", "t", *marks, "--weights", "x=2", code=1)
