"""`cdr-pg explore`: its answers, its server, and its page in a real browser."""

import http.client
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager
from urllib.parse import urlencode, urlsplit

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import cdr_pg
from cdr_pg.cli.explore.explorer import Explorer
from cdr_pg.cli.explore.server import PageServer
from tests.support import distances, ids, needs, text, wait_for

MARKUP = "<img src=x onerror=\"document.title='run'\"> O'Hara"
# JavaScript would round this id to its neighbour's.
LARGE_ID = 2**53 + 1
HOMES = [
    (1, "Mill cottage", 100, 2),
    (2, "Same price", 100, 6),
    (3, "Same rooms", 300, 2),
    (4, "No price", None, 9),
    (LARGE_ID, MARKUP, 900, 9),
]
ROOMS = "<b>rooms</b>"


@pytest.fixture(scope="module")
def homes(shared_db):
    shared_db.connection.execute(
        "CREATE TABLE homes (id bigint PRIMARY KEY, name text, price real, rooms integer)"
    )
    shared_db.connection.cursor().executemany("INSERT INTO homes VALUES (%s, %s, %s, %s)", HOMES)
    fields = {
        "price": {"kind": "number", "scale": 100},
        ROOMS: {"kind": "number", "scale": 1, "column": "rooms"},
    }
    return shared_db.create_space("homes", "alike", fields)


@contextmanager
def serving(target):
    with PageServer(Explorer(target, None), 0) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server.url
        finally:
            server.shutdown()
            thread.join()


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
def test_neighbours_shares_and_snippets_agree_with_numpy(shared_db, make, sizes, rng, monkeypatch):
    rows = rng.normal(size=(30, sum(sizes))).astype("f4")
    target = make(shared_db, f"t{uuid.uuid4().hex}", rows)
    explorer, weights = Explorer(target, None), np.arange(len(sizes)) + 0.5
    assert len(explorer.overview()["fields"]) == len(sizes)
    [picked] = [row for row in explorer.find("17 ROW") if row["title"] == "row 17"]
    answer = explorer.neighbours(picked["key"], json.dumps(weights.tolist()))

    full = np.repeat(weights, sizes)
    truth = distances(rows, rows[17], full)
    order = np.argsort(truth)[:11]
    assert answer["picked"]["title"] == "row 17"
    assert [row["title"] for row in answer["neighbours"]] == [f"row {n}" for n in order[1:]]
    for row, n in zip(answer["neighbours"], order[1:], strict=True):
        terms = np.add.reduceat(((rows[n] - rows[17]) * full) ** 2, np.cumsum([0, *sizes[:-1]]))
        assert row["parts"] == pytest.approx(list(terms) * target.keeps_originals, rel=1e-4)

    from_sql = [distance for _, distance in shared_db.connection.execute(answer["sql"])]
    monkeypatch.setenv("CDR_PG_DB", shared_db.dsn)
    exec(answer["python"], names := {})
    names["db"].close()
    for found in (from_sql, [hit.distance for hit in names["hits"]]):
        assert found == pytest.approx(truth[order], abs=1e-2)
    assert shared_db.dsn not in json.dumps(answer)


def test_a_space_gives_its_values_and_snippets(shared_db, homes, monkeypatch):
    explorer = Explorer(homes, None)
    assert [row["title"] for row in explorer.find("3")][:1] == ["Same rooms"]
    assert explorer.find("100%") == []
    answer = explorer.neighbours("[1]", "[3, 1]")
    nearest = answer["neighbours"][0]
    assert (nearest["title"], nearest["values"]) == ("Same price", ["100", "6"])
    assert (nearest["distance"], nearest["parts"]) == (pytest.approx(4), pytest.approx([0, 16]))
    assert explorer.neighbours("[4]", "[1, 1]")["picked"]["values"] == [None, "9"]
    expected = [1, *(json.loads(row["key"])[0] for row in answer["neighbours"])]
    assert [int(key) for key, _ in shared_db.connection.execute(answer["sql"])] == expected
    monkeypatch.setenv("CDR_PG_DB", shared_db.dsn)
    exec(answer["python"], names := {})
    names["db"].close()
    assert ids(names["hits"]) == expected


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
    for path in ("/", "/rows", parts.path[:-2] + "/rows"):
        status, body = request(f"http://{parts.netloc}{path}")
        assert (status, "Mill" in body) == (403, False)
    assert request(url + "rows", Host="elsewhere.invalid")[0] == 403
    assert request(url + "rows", "POST")[0] == 501
    assert request(url + "server.py")[0] == 400


@pytest.mark.parametrize(
    ("key", "weights", "message"),
    [
        ("[99]", "[1, 1]", "no row with id 99"),
        ('["x"]', "[1, 1]", "not an integer"),
        ("1", "[1, 1]", "key must be a JSON array"),
        ("[1]", "[1]", "weights must be a JSON array of 2"),
        ("[1]", "[1, null]", "finite numbers"),
        ("[1]", "[1, -1]", "from 0 to"),
    ],
)
def test_a_bad_request_gets_its_reason(url, key, weights, message):
    status, body = request(f"{url}neighbours?{urlencode({'key': key, 'weights': weights})}")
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


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    needs(program and driver, "Debian's chromium and chromium-driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        # No name resolves, so neither the page nor the browser can reach the network.
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--window-size=1280,800",
        f"--user-data-dir={tmp_path_factory.mktemp('chromium')}",
    ]:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium does not start as root otherwise
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    # Given the driver's path, Selenium neither downloads one nor sends statistics.
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
    return browser.execute_script(script, selector)


def test_the_page_follows_the_sliders_and_shows_markup_as_text(browser, url):
    def first_neighbour():
        return texts(browser, ".neighbour .title")[:1]

    def click(selector):
        browser.find_element(By.CSS_SELECTOR, selector).click()

    browser.get(url)
    wait_for(lambda: first_neighbour() == ["Same rooms"])
    assert texts(browser, "#time")[0].endswith(" ms")
    price, rooms = browser.find_elements(By.CSS_SELECTOR, "[type=range]")
    price.send_keys(Keys.END)
    wait_for(lambda: first_neighbour() == ["Same price"])
    pieces = browser.find_elements(By.CSS_SELECTOR, ".neighbour:nth-child(2) .bar span")
    assert [piece.size["width"] > 0 for piece in pieces] == [False, True]
    click("#show-code")
    assert '"price": 5' in browser.find_element(By.ID, "sql").text
    assert "'price': 5" in browser.find_element(By.ID, "python").text
    click("dialog .main")

    browser.find_element(By.ID, "find").send_keys("o'hara")
    wait_for(lambda: texts(browser, "#rows .title") == [MARKUP])
    click("#rows button")
    wait_for(lambda: texts(browser, "#heading") == [f"Nearest to {MARKUP}"])
    assert texts(browser, ".slider .dot") == ["price", ROOMS]
    assert browser.find_elements(By.CSS_SELECTOR, "img, b") == []
    assert browser.get_log("browser") == []

    browser.refresh()
    wait_for(lambda: texts(browser, ".picked small") == [f"#{LARGE_ID}"])
    price, rooms = browser.find_elements(By.CSS_SELECTOR, "[type=range]")
    assert price.get_property("value") == "5"
    price.send_keys(Keys.HOME)
    rooms.send_keys(Keys.HOME)
    wait_for(browser.find_element(By.ID, "error").is_displayed)
    click("#reset")
    wait_for(lambda: not browser.find_element(By.ID, "error").is_displayed())
    [title] = first_neighbour()
    click(".neighbour button")
    wait_for(lambda: texts(browser, "#heading") == [f"Nearest to {title}"])


def test_the_page_draws_pixels_and_says_when_there_are_no_rows(browser, shared_db, rng):
    pictures = shared_db.create_collection("pictures", 64, fields={"top": 32, "bottom": 32})
    with serving(pictures) as address:
        browser.get(address)
        wait_for(lambda: texts(browser, "#error") == ["pictures has no rows to search."])
        pictures.upsert(range(3), rng.uniform(size=(3, 64)))
        browser.refresh()
        wait_for(lambda: len(texts(browser, "canvas.picture")) == 3)
        assert len(texts(browser, "canvas.strip")) == 6
    browser.find_element(By.ID, "reset").click()
    wait_for(lambda: "has stopped" in texts(browser, "#error")[0])
