"""Searching, filtering and changing rows, alike for every kind of table that `load` makes."""

import json

import numpy as np
import pytest

from tests.support import clustered

CARS = (
    "id,name,year,price,mass\n1,Alder,2019,0.1,12\n2,Birch,2021,11,15\n"
    "3,Cedar,999,60,13\n4,Birch,NA,20,12\n"
)


@pytest.fixture(params=["--compression=1", "--no-sketches", "--missing=keep"])
def cars(cli, request):
    """With sketches, without them, and as a space. None is scaled, so their distances agree."""
    cli.load(CARS, "--metadata", "year", request.param)
    return cli


def ids(cli, *options):
    return [hit["id"] for hit in cli.json("search", "t", "--like", 1, *options)]


def test_weights_shares_and_queries_by_name(cars):
    def found(*options):
        return [hit["distance"] for hit in cars.json("search", "t", *options)]

    gaps = np.array([[0, 0], [10.9, 3], [59.9, 1], [19.9, 0]])
    expected = pytest.approx(np.sort(np.hypot(2 * gaps[:, 0], 5 * gaps[:, 1])), abs=1e-4)
    assert found("--like=1", "--weights=price=2", "--weights=mass=5") == expected
    assert found("--query=mass=12,Price=0.1", "--shares=price=4,mass=25") == expected
    assert found("--query=0.1,12", "--weights=2,5") == expected
    assert found("--query=mass=12") == found("--like=1", "--shares=mass=1") == [0, 0, 1, 3]
    assert "once" in cars("search", "t", "--like=1", "--weights=mass=2", "--weights=mass=3", code=1)
    assert "repeated" in cars("search", "t", "--like=1", "--weights=1,2", "--weights=2,1", code=1)


def test_results_show_values_and_what_each_added(cars):
    lines = cars("search", "t", "--like", 1, "--filter", "id=2").splitlines()
    assert lines[0].split() == ["id", "distance", "name", "year", "price", "mass"]
    assert lines[1].split()[2:] == ["Birch", "2021", "11", "(93%)", "15", "(7%)"]
    hit = cars.json("search", "t", "--like", 1, "--parts")[1]
    assert hit["values"] == {"price": 11, "mass": 15}
    assert hit["parts"] == pytest.approx({"price": 10.9**2, "mass": 9})
    assert list(cars.json("search", "t", "--like", 1)[1]) == ["id", "distance", "metadata"]
    assert cars.json("info")[0]["spreads"]["mass"] == pytest.approx(np.sqrt(2 * 1.5))


def test_filters(cars):
    for text, expected in {
        "price=0.1": [1],
        "price<=20": [1, 2, 4],
        "mass != 12": [2, 3],
        "Name=Birch": [2, 4],
        "name>Birch": [3],
        "year>=2000": [1, 2],
        "year!=999": [1, 2, 4],
        '{"year": {"$in": [999, 2021]}}': [2, 3],
        '{"$or": [{"price": {"$gt": 50}}, {"name": "Alder"}]}': [1, 3],
        "name='; DROP TABLE t": [],
    }.items():
        assert ids(cars, "--filter", text) == expected, text
    assert ids(cars, "--filter", "name=Birch", "--filter", "price>11") == [4]
    for text, message in {
        "colour=red": 'is called "colour"',
        "price<cheap": "number",
        '{"year": {"$near": 1}}': "unknown operator",
        "year": "KEY=VALUE",
    }.items():
        assert message in cars("search", "t", "--like", 1, "--filter", text, code=1)


def test_filters_on_truth_values_and_with_commas(cli):
    cli.load("id,x,kind,sold\n1,1,A,True\n2,2,B,False\n3,4,A,TRUE\n4,5,A,true\n")
    assert ids(cli, "--filter", "sold=true") == ids(cli, "--filter", "sold=True") == [1, 3, 4]
    assert ids(cli, "--filter", "sold!=true") == [2]
    assert ids(cli, "--filter", "kind=A,sold=True") == []
    assert 'with "A,sold=True"' in cli.notes


def test_filters_follow_paths_and_refuse_misspelt_ones(cli):
    rows = [{"name": "Ann", "age": "41"}, {"name": "Bo", "age": 7}, [{"name": "Cy", "age": 50}]]
    lines = [json.dumps({"id": n, "x": n, "author": row}) for n, row in enumerate(rows, start=1)]
    cli.load("\n".join(lines), suffix=".jsonl")
    assert ids(cli, "--filter", "author.name!=Ann") == [2, 3]
    assert ids(cli, "--filter", "author.age>=10") == [1, 3]
    for text in ("author.nmae!=Ann", '{"author": {"nmae": {"$ne": "Ann"}}}', "auhtor!=Ann"):
        assert 'nearest name is "author' in cli("delete", "t", "--filter", text, code=1)
    assert "is called" in cli("search", "t", "--like", 1, "--include", "author.name", code=1)


def test_pages_and_groups(cars):
    assert ids(cars, "--limit", 2) + ids(cars, "--after", 2) == [1, 2, 4, 3]
    assert ids(cars, "--group-by", "name") == [1, 2, 3]
    assert "nmae" in cars("search", "t", "--like", 1, "--group-by", "nmae", code=1)
    assert "there is no 9" in cars("search", "t", "--like", 1, "--after", 9, code=1)


def test_update_delete_and_drop(cars):
    cars("update", "t", "--filter", "price<15", "--set", "sold=true", "--unset", "year")
    cars("update", "t", "--id", 2, "--id", 9, "--set", "name=Box")
    assert cars.json("search", "t", "--like", 2)[0]["metadata"] == {"name": "Box", "sold": True}
    assert "is a field" in cars("update", "t", "--id", 2, "--set", "price=1", code=1)
    assert "which rows" in cars("delete", "t", code=1)
    cars("delete", "t", "--filter", "sold=true", "--filter", "mass>12")
    cars("delete", "t", "--id", 4)
    assert ids(cars) == [1, 3]
    cars("drop", "t")
    assert cars.json("info") == []
    cars.load("id,other\n1,2\n")


def test_a_weight_for_a_column_beside_the_vector_gets_advice(cli):
    cli.load('id,price,embedding\n1,10,"[1,2]"\n')
    message = cli("search", "t", "--like", 1, "--weights", "price=2", code=1)
    assert "--columns price,embedding" in message


def test_a_table_of_the_users_own(cli, rng):
    rows, connection = clustered(rng, 300, 8), cli.db.connection
    connection.execute("CREATE TABLE own (sku text PRIMARY KEY, shelf integer, v vector(8))")
    with connection.cursor().copy("COPY own FROM STDIN") as copy:
        for n, row in enumerate(rows):
            copy.write_row([f"s{n}", n % 3, str(row.tolist())])
    search = ["own", "--like", "s0", "--shares", "b=1", "--filter", "shelf>0", "--limit", 3]
    order = [n for n in np.argsort(np.linalg.norm((rows - rows[0])[:, 3:], axis=1)) if n % 3][:3]
    found = cli.json("search", *search, "--fields", "a=3,b=5", "--include", "shelf")
    assert [(h["id"], h["columns"]["shelf"]) for h in found] == [(f"s{n}", n % 3) for n in order]

    cli("index", "own", "--fields", "a=3,b=5", "--no-field-graphs")
    [info] = cli.json("info")
    assert (info["column"], info["fields"], bool(info["index"])) == ("v", {"a": 3, "b": 5}, True)
    assert "path: exact" in cli("explain", *search, "--exact")
    [measured] = cli.json("evaluate", "own", "--recall", 0.99, "--queries", 10)
    assert (measured["recall"] > 0.9, measured["share_under_half"]) == (True, 0)

    assert "does not exist" in cli("drop", "own", code=1)
    assert "already exists" in cli.load("id,x\n1,2\n", "--scale", name="own", code=1)
    cli.db.create_space("own", "near", {"shelf": "number"})
    assert "pick one with --column" in cli("search", "own", "--like", "s0", code=1)
    found = cli.json("search", "own", "--column", "near", "--query", "shelf=2", "--parts")
    assert {hit["values"]["shelf"] for hit in found} == {2}


def test_a_key_of_two_columns_is_shown_as_it_is_typed(cli):
    cli.db.connection.execute(
        "CREATE TABLE t (a integer, b text, v real[], PRIMARY KEY (a, b));"
        "INSERT INTO t VALUES (1, 'x,y', '{1,2}'), (2, 'z', '{1,5}')"
    )
    found = cli("search", "t", "--like", "1,x,y", "--after", "1,x,y")
    assert found.split() == ["id", "distance", "2,z", "3"]


@pytest.mark.parametrize("option", [["--query"], ["--like", 1, "--filter"]])
def test_a_typed_date_whose_day_may_come_first_is_refused(cli, option):
    cli.load("id,day\n1,03/04/2020\n2,04/03/2020\n3,25/04/2020\n", "--scale", "--guess")
    for day in ("03/04/2020", "25/04/2020"):
        assert "like 2024-01-31" in cli("search", "t", *option, f"day={day}", code=1)
    for day, key in {"2020-04-03": 1, "04/25/2020": 3}.items():
        assert cli.json("search", "t", *option, f"day={day}")[0]["id"] == key


@pytest.mark.parametrize("kind", [["--kind", "seen=time"], []], ids=["column", "metadata"])
def test_a_date_in_a_filter_is_the_whole_day(cli, kind):
    times = ["2024-01-30 23:59", "2024-01-31 00:00", "2024-01-31 18:30", "2024-02-01 00:00"]
    rows = "".join(f"{n},{n},{time}\n" for n, time in enumerate(times, start=1))
    cli.load("id,x,seen\n" + rows, "--scale", *kind)
    tests = {"=": [2, 3], "!=": [1, 4], "<=": [1, 2, 3], "<": [1], ">": [4], ">=": [2, 3, 4]}
    for sign, expected in tests.items():
        assert sorted(ids(cli, "--filter", f"seen{sign}2024-01-31")) == expected, sign
    if kind:
        assert sorted(ids(cli, "--filter", "seen=Jan 2024")) == [1, 2, 3]
        for time in ("2024-01-31 20:30+02:00", "31 Jan 2024 20:30 GMT+2"):
            assert ids(cli, "--filter", f"seen={time}") == [3]
            assert cli.json("search", "t", "--query", f"seen={time}")[0]["id"] == 3


def test_typed_values_are_read_as_load_reads_them(cli):
    content = (
        'id,price,has,lat,lon,day\n1,0.5,lift,1,2,3/13/21\n2,300000,"garden,lift",45.76,4.84,\n'
    )
    cli.load(content, "--scale", "--kind", "has=tags,place=geo:lat,lon")
    for text in ("price=0300000", "price=$300,000", "has=lift, Garden", "place=(45.76, 4.84)"):
        [hit] = cli.json("search", "t", "--query", text, "--limit", 1)
        assert (hit["id"], hit["distance"]) == (2, pytest.approx(0, abs=1e-6)), text
    for text, expected in {"price=.5": [1], "price>=$1,000": [2], "has=garden, lift": [2]}.items():
        assert ids(cli, "--filter", text) == expected, text
    assert "decimals or thousands" in cli("search", "t", "--query", "price=300,000", code=1)
    ids(cli, "--filter", "day>=2021-01-01")
    assert "--kind day=time" in cli.notes
