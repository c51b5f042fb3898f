"""`cdr-pg explore`: its answers, the code that it shows, and its server."""

import http.client
import json
import signal
import subprocess
import sys
import uuid
from urllib.parse import urlencode, urlsplit

import numpy as np
import pytest

import cdr_pg
from cdr_pg.cli.explore.explorer import Explorer
from cdr_pg.cli.explore.view import View
from tests.cli.exploring import ROOMS, make_flats, make_homes, run_snippets, serving
from tests.support import distances, text


@pytest.fixture(scope="module")
def homes(shared_db):
    return make_homes(shared_db)


@pytest.fixture(scope="module")
def flats(shared_db):
    return make_flats(shared_db)


@pytest.fixture(scope="module")
def url(homes):
    with serving(homes) as address:
        yield address


def request(url, method="GET", **headers):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc)
    try:
        connection.request(method, f"{parts.path}?{parts.query}", headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def collection(fields, **options):
    def make(db, name, rows):
        made = db.create_collection(name, rows.shape[1], fields=fields, **options)
        made.upsert(range(len(rows)), rows, [{"name": f"row {n}"} for n in range(len(rows))])
        return made

    return make


def own_table(vector_type, key="id integer", value=lambda n: n, fields=None, indexed=False):
    def make(db, name, rows):
        table = f'"Other place"."{name}\'s"'
        db.connection.execute('CREATE SCHEMA IF NOT EXISTS "Other place"')
        db.connection.execute(
            f"CREATE TABLE {table} (shelf text DEFAULT 'a''b', {key}, name text,"
            f' "V" {vector_type}, PRIMARY KEY (id, shelf))'
        )
        db.connection.cursor().executemany(
            f'INSERT INTO {table} (id, name, "V") VALUES (%s, %s, %s::vector::{vector_type})',
            [(value(n), f"row {n}", text(row)) for n, row in enumerate(rows)],
        )
        if indexed:
            db.column(f"{name}'s", "V", schema="Other place").create_index(fields=fields)
        return db.column(f"{name}'s", "V", schema="Other place", fields=fields)

    return make


@pytest.mark.parametrize(
    ("make", "sizes"),
    [
        (collection({"2": 4, "1": 2}), [4, 2]),
        (collection({"a": 4, "b": 2}, keep_originals=False, compression=1), [4, 2]),
        (collection({"a": 4, "b": 2}, sketches=False), [4, 2]),
        (collection(None), [1] * 3),
        (collection(None, sparse=True), [3] * 4 + [2] * 4),
        (own_table("vector(6)", fields={"a": 4, "b": 2}, indexed=True), [4, 2]),
        (own_table("vector(6)", fields={"a": 4, "b": 2}), [4, 2]),
        (own_table("vector", "id uuid", lambda n: uuid.UUID(int=n)), [3] * 4 + [2] * 4),
        (own_table("real[]"), [1] * 3),
    ],
)
def test_neighbours_shares_and_snippets_agree_with_numpy(shared_db, make, sizes, rng):
    rows = rng.normal(size=(30, sum(sizes))).astype("f4")
    target = make(shared_db, f"t{uuid.uuid4().hex}", rows)
    explorer, weights = Explorer(target, None), np.arange(len(sizes)) + 0.5
    assert len(explorer.overview()["fields"]) == len(sizes)
    [picked] = [row for row in explorer.find("17 ROW") if row["title"] == "row 17"]
    key = json.loads(picked["key"])
    answer = explorer.neighbours(View(key, weights.tolist()))

    full = np.repeat(weights, sizes)
    truth = distances(rows, rows[17], full)
    order = np.argsort(truth)[:11]
    assert answer["picked"]["title"] == "row 17"
    assert [row["title"] for row in answer["neighbours"]] == [f"row {n}" for n in order[1:]]
    for row, n in zip(answer["neighbours"], order[1:], strict=True):
        terms = np.add.reduceat(((rows[n] - rows[17]) * full) ** 2, np.cumsum([0, *sizes[:-1]]))
        assert row["parts"] == pytest.approx(list(terms) * target.keeps_originals, rel=1e-4)

    for found in run_snippets(shared_db, answer["sql"], answer["python"]):
        assert [distance for _, distance in found] == pytest.approx(truth[order[1:]], abs=1e-2)
    assert shared_db.dsn not in json.dumps(answer)

    assert explorer.overview()["learns"] == target.keeps_originals
    if target.keeps_originals:
        keys = keys_of(answer)
        for sliders in (weights.tolist(), None):
            marked = explorer.neighbours(View(key, sliders, liked=keys[:2], disliked=keys[2:4]))
            assert not any(each in keys_of(marked) for each in [key, *keys[:4]])
            assert_snippets_agree(shared_db, marked)
        ids = [tuple(each) if len(each) > 1 else each[0] for each in [key, *keys]]
        learned = np.square(target.learn(liked=ids[:3], disliked=ids[3:5]).weights)
        by_field = np.add.reduceat(learned, np.cumsum([0, *sizes[:-1]])) / sizes
        assert marked["weights"] == pytest.approx(np.sqrt(by_field))


def keys_of(answer):
    return [json.loads(row["key"]) for row in answer["neighbours"]]


def titles(rows):
    return [row["title"] for row in rows]


def assert_snippets_agree(db, answer):
    keys, expected = keys_of(answer), [row["distance"] for row in answer["neighbours"]]
    assert expected
    for found in run_snippets(db, answer["sql"], answer["python"]):
        assert [distance for _, distance in found] == pytest.approx(expected, rel=1e-5)
        if len(keys[0]) == 1:
            assert [id for id, _ in found] == [str(id) for [id] in keys]


def test_a_space_gives_its_values_and_snippets(shared_db, homes):
    explorer = Explorer(homes, None)
    assert titles(explorer.find("3"))[:1] == ["Same rooms"]
    assert explorer.find("100%") == []
    answer = explorer.neighbours(View([1], [3, 1]))
    nearest = answer["neighbours"][0]
    assert (nearest["title"], nearest["values"]) == ("Same price", ["100", "6"])
    assert (nearest["distance"], nearest["parts"]) == (pytest.approx(4), pytest.approx([0, 16]))
    assert explorer.neighbours(View([4]))["picked"]["values"] == [None, "9"]
    assert_snippets_agree(shared_db, answer)


@pytest.mark.parametrize("weights", [None, [1, 2, 3, 0, 1, 1]])
@pytest.mark.parametrize(
    "marks", [{}, {"disliked": [[8]]}, {"liked": [[3], [6]], "disliked": [[8]]}]
)
@pytest.mark.parametrize(
    "wanted", [{}, {"price": {"at_most": 2e5}, "features": ["garden", "it's"]}]
)
def test_the_snippets_give_the_pages_rows(shared_db, flats, wanted, marks, weights):
    filters = [["district", "is not", "Hills"], ["floor", "at least", "2"]]
    answer = Explorer(flats, None).neighbours(View([1], weights, wanted, filters=filters, **marks))
    ids = [id for [id] in keys_of(answer)]
    assert len(ids) == 10
    assert all(id % 3 != 1 and id % 12 >= 2 for id in ids)
    assert not any([id] in keys for keys in marks.values() for id in ids)
    assert answer["learned"] == (bool(marks) and weights is None)
    assert_snippets_agree(shared_db, answer)


@pytest.mark.parametrize(
    ("filters", "condition"),
    [
        ([["price", "at most", "300000"]], "price <= 300000"),
        ([["listed", "at least", "2024-06-01"]], "listed >= '2024-06-01'"),
        ([["features", "has", "lift"]], "'lift' = ANY (features)"),
        ([["district", "is", "Hills"], ["district", "is", "Harbour"]], "id % 3 < 2"),
        ([["floor", "at most", "9"], ["sold", "is", "true"]], "id % 12 IN (0, 2, 4, 6, 8)"),
        ([["agent", "is not", "Agent 2"], ["floor", "is", "3"]], "id % 12 = 3"),
        ([["street", "is", "'; --"]], "false"),
        (
            [["price", "at most", "0300000"], ["floor", "at least", ".5"]],
            "price <= 3e5 AND id % 12 > 0",
        ),
        (
            [["price", "at least", "$300,000"], ["floor", "is", "03"]],
            "price >= 3e5 AND id % 12 = 3",
        ),
        ([["features", "has", "Garden, lift"]], "features @> '{garden,lift}'"),
        ([["district", "is not", " old town"], ["sold", "is", "TRUE"]], "id % 6 IN (0, 4)"),
        ([["agent", "is", "agent 2"]], "id % 4 = 2"),
    ],
)
def test_a_filter_keeps_the_rows_that_sql_does(shared_db, flats, filters, condition):
    answer = Explorer(flats, None).neighbours(View([1], filters=filters, limit=100))
    kept = shared_db.connection.execute(f"SELECT id FROM flats WHERE id > 1 AND {condition}")
    assert sorted(keys_of(answer)) == sorted(map(list, kept))
    assert answer["next_limit"] is None


def test_a_field_inside_a_vector_can_be_filtered(shared_db):
    rooms = shared_db.create_collection("rooms", 2, fields={"a": 1, "b": 1})
    rooms.upsert(range(5), [[n, 0] for n in range(5)])
    answer = Explorer(rooms, None).neighbours(View([0], filters=[["a", "at least", "3"]]))
    assert titles(answer["neighbours"]) == ["#3", "#4"]


def test_places_show_their_distance_and_tags_what_they_share(shared_db, flats):
    shared_db.connection.execute("UPDATE flats SET lat = 46, lon = 5 WHERE id = 2")
    view = View([2], wanted={"place": [45, 5], "features": ["garden"]})
    place, features, *_ = Explorer(flats, None).neighbours(view)["picked"]["values"]
    assert place == {"place": "46, 5", "kilometres": pytest.approx(6371 * np.pi / 180)}
    assert [tag["text"] for tag in features["tags"] if tag["shared"]] == ["garden"]


def test_a_value_that_does_not_count_is_not_read(flats):
    view = View([2], [0, 1, 1, 1, 1, 1], {"place": ["north"]})
    assert Explorer(flats, None).neighbours(view)["query"]["values"][0] is None


@pytest.mark.parametrize(("kind", "spelled"), [("jsonb", "[{}, 9]"), ("integer[]", "{{{}, 9}}")])
def test_tags_that_are_numbers_can_be_typed(shared_db, kind, spelled):
    table = f"t{uuid.uuid4().hex}"
    shared_db.connection.execute(f"CREATE TABLE {table} (id integer PRIMARY KEY, tags {kind})")
    for n in range(1, 5):
        shared_db.connection.execute(f"INSERT INTO {table} VALUES ({n}, '{spelled.format(n)}')")
    explorer = Explorer(shared_db.create_space(table, "alike", {"tags": "tags"}), None)
    assert keys_of(explorer.neighbours(View([1], wanted={"tags": ["3"]})))[0] == [3]
    assert keys_of(explorer.neighbours(View([1], filters=[["tags", "has", "4"]]))) == [[4]]


def loaded(cli, content, title=None):
    cli.load(content, "--scale")
    return Explorer(cli.db.space("t", "alike"), None, title)


FILMS = """id,Film_Title,Star,Year,Score
1,The Long Tide,Ann Roe,1990,7.1
2,Paper Moons,Bo Lind,1992,7.4
3,Night Ferry,Ann Roe,2005,6.2
"""


class TestNamingRows:
    @pytest.fixture
    def shared_db(self, db):
        """`cli` empties its database, and the module's has tables that other tests need."""
        return db

    @pytest.mark.parametrize(
        ("content", "title"),
        [
            (FILMS, "The Long Tide"),
            ("x,iata,airport\n1,LYS,Saint-Exupéry\n2,OSL,Gardermoen\n", "Saint-Exupéry"),
            ("x,url,town\n1,a.example/1,Oslo\n2,a.example/2,Oslo\n3,a.example/3,Rome\n", "Oslo"),
            (f"x,plot,film\n1,{'Long. ' * 30},Up\n2,{'Longer. ' * 30},Jaws\n", "Up"),
            ("x,by_name,movieTitle\n1,Ann,Up\n2,Ann,Jaws\n", "Up"),
            ("id,x\nFiat 128,1\nVolvo 142E,2\n", "Fiat 128"),
            ("id,x\n7,1\n8,2\n", "#7"),
        ],
    )
    def test_the_likeliest_column_names_a_row(self, cli, content, title):
        assert titles(loaded(cli, content).find(""))[0] == title

    def test_another_column_can_be_chosen(self, cli):
        explorer = loaded(cli, FILMS, "star")
        assert explorer.find("tide") == [
            {"key": "[1]", "title": "Ann Roe", "details": "#1 · Film_Title: The Long Tide"}
        ]
        assert explorer.neighbours(View([1], title="Year"))["picked"]["title"] == "1990"
        assert 'no column "Plot"; there are id, ' in cli("explore", "t", "--title", "Plot", code=1)


def test_nested_metadata_is_shown_as_words_and_found_by_its_values(shared_db):
    notes = shared_db.create_collection("notes", 1)
    metadata = {"name": "First", "by": {"who": 'A "B"', "tags": ["x", "y"]}, "ok": True}
    notes.upsert([1], [[0]], [metadata])
    explorer = Explorer(notes, None)
    assert explorer.find('"b"')[0]["details"] == '#1 · by: who A "B", tags x, y · ok: true'
    assert explorer.find("who") == []


def test_finding_ignores_accents_and_case(shared_db):
    names = ["Zürich", "ŁÓDŹ", "Großenhain", "МОСКВА", "Cafe\u0301 (1+1)", "Ærø", "Đà Nẵng", "서울"]
    towns = shared_db.create_collection("towns", 1)
    metadata = [{"name": name, "near": "Zurich" * (name == "Ærø")} for name in reversed(names)]
    towns.upsert(range(len(names)), np.zeros((len(names), 1)), metadata)
    explorer = Explorer(towns, None)
    typed = ["ZURICH", "lodz", "GROSSEN", "москва", "(1+1) café", "aero", "da nang", "서울"]
    assert [titles(explorer.find(text))[0] for text in typed] == names
    assert titles(explorer.find("zúrich")) == ["Zürich", "Ærø"]
    assert explorer.find(".") == explorer.find("\\") == []


def test_it_cannot_write_even_through_a_policy(db, new_role):
    role = new_role()
    db.create_collection("c", 2).upsert([1], [[1, 2]])
    db.connection.execute(
        "CREATE TABLE visits (n int);"
        "CREATE FUNCTION visit() RETURNS boolean LANGUAGE sql"
        " AS 'INSERT INTO public.visits VALUES (1) RETURNING true';"
        "ALTER TABLE c ENABLE ROW LEVEL SECURITY; CREATE POLICY counted ON c USING (visit());"
        f"GRANT ALL ON c, visits TO {role}; SET ROLE {role}"
    )
    with pytest.raises(cdr_pg.ServerError, match="read-only transaction"):
        Explorer(db.collection("c"), None).find("")


def test_the_server_answers_only_get_with_the_token_on_the_loopback_address(url):
    parts = urlsplit(url)
    assert parts.hostname == "127.0.0.1"
    assert request(url + "rows")[0] == 200
    for path in ("/", "/rows", "/main.js", parts.path[:-2] + "/rows"):
        status, body = request(f"http://{parts.netloc}{path}")
        assert (status, "Mill" in body) == (403, False)
    assert request(url + "rows", Host="elsewhere.invalid")[0] == 403
    assert request(url + "rows", "POST")[0] == 501
    assert request(url + "server.py")[0] == 400


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"key": '["x"]'}, "not an integer"),
        ({"key": "1"}, "key must be a JSON array"),
        ({"weights": "[1]"}, "weights must be a JSON array of 2"),
        ({"weights": "[1, null]"}, "finite numbers"),
        ({"weights": "[1, -1]"}, "from 0 to"),
        ({"words": '"mill"'}, "no field of this space takes words"),
        ({"wanted": '{"cost": "1"}'}, 'no field "cost"'),
        ({"limit": "201"}, "200"),
        ({"title": "nothing"}, 'no column "nothing"'),
        ({"wanted": '{"price": "dear"}'}, '"price" of the query has'),
        ({"filters": '[["price", "at most", "dear"]]'}, "needs a number"),
        ({"filters": '[["name", "has", "x"]]'}, "cannot be filtered by"),
        ({"filters": "[1]"}, "not a column, an operator and a value"),
    ],
)
def test_a_bad_request_gets_its_reason(url, given, message):
    status, body = request(f"{url}neighbours?{urlencode({'key': '[1]'} | given)}")
    assert status == 400
    assert message in json.loads(body)["error"]


def test_the_command_serves_until_it_is_interrupted(shared_db, homes, url):
    command = [sys.executable, "-m", "cdr_pg", "explore", "--db", shared_db.dsn, "homes"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        text=True,
        # A shell's background job starts with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            address = process.stdout.readline().strip()
            assert json.loads(request(address + "overview")[1])["fields"] == ["price", ROOMS]
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0
    taken = [*command, "--port", str(urlsplit(url).port)]
    assert (
        "choose another with --port" in subprocess.run(taken, capture_output=True, text=True).stderr
    )
