"""The page of `cdr-pg explore`, in a real browser."""

import os
import shutil
import time
from contextlib import contextmanager
from functools import partial
from urllib.parse import urlsplit

import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from tests.cli.exploring import (
    LARGE_ID,
    MARKUP,
    ROOMS,
    make_films,
    make_flats,
    make_homes,
    make_parts,
    run_snippets,
    serving,
)
from tests.support import ids, needs, wait_for


@pytest.fixture(scope="module")
def url(shared_db):
    with serving(make_homes(shared_db)) as address:
        yield address


@pytest.fixture(scope="module")
def flats(shared_db):
    return make_flats(shared_db)


@pytest.fixture
def page(browser, flats):
    """The browser, showing the first flat. The page must report no error to its console."""
    with serving(flats) as address:
        browser.get_log("browser")
        browser.get(address)
        listed(browser)
        yield browser
        assert browser.get_log("browser") == []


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


def click(browser, selector):
    browser.find_element(By.CSS_SELECTOR, selector).click()


def labelled(browser, label):
    return browser.find_element(By.CSS_SELECTOR, f'[aria-label="{label}"]')


def add_filter(browser, column, word, value):
    Select(browser.find_element(By.ID, "filter-column")).select_by_value(column)
    Select(browser.find_element(By.ID, "filter-word")).select_by_value(word)
    # How a date is typed depends on the browser's language.
    browser.execute_script("document.querySelector('#filter-value').value = arguments[0]", value)
    browser.find_element(By.CSS_SELECTOR, "#filter button").send_keys(Keys.ENTER)


def is_in_view(browser, element):
    """Its top and its bottom are on the screen, with nothing over them."""
    script = """const e = arguments[0], box = e.getBoundingClientRect();
        return [box.top + 2, box.bottom - 2].every(
            y => e.contains(document.elementFromPoint(box.left + box.width / 2, y)))"""
    return browser.execute_script(script, element)


@contextmanager
def on_a_phone(browser):
    """With the sheet of weights open."""
    phone = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        wait_for(lambda: not browser.find_element(By.ID, "panel").get_property("open"))
        click(browser, "summary")
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def press(browser, *keys):
    ActionChains(browser).send_keys(*keys).perform()


def listed(browser):
    """The ids of the results, once the answer to the latest change is shown."""
    wait_for(lambda: texts(browser, "#results[aria-busy=false]"))
    return [int(text.split()[0][1:]) for text in texts(browser, ".neighbour .named small")]


def sliders(browser):
    script = "return [...document.querySelectorAll('.slider > [type=number]')].map(e => +e.value)"
    return browser.execute_script(script)


def assert_the_code_gives_the_list(browser, db):
    shown = listed(browser)
    for found in run_snippets(db, *texts(browser, "#sql, #python")):
        assert [int(id) for id, _ in found] == shown


def test_the_page_follows_the_sliders_and_shows_markup_as_text(browser, url):
    def first_neighbour():
        return texts(browser, ".neighbour .title")[:1]

    browser.get(url)
    wait_for(lambda: first_neighbour() == ["Same rooms"])
    assert texts(browser, "#time")[0].endswith(" ms")
    price, rooms = browser.find_elements(By.CSS_SELECTOR, "[type=range]")
    price.send_keys(Keys.END)
    wait_for(lambda: first_neighbour() == ["Same price"])
    pieces = browser.find_elements(By.CSS_SELECTOR, ".neighbour:nth-child(2) .bar span")
    assert [piece.size["width"] > 0 for piece in pieces] == [False, True]
    click(browser, "#show-code")
    assert '"price": 5' in browser.find_element(By.ID, "sql").text
    assert "'price': 5" in browser.find_element(By.ID, "python").text
    click(browser, "dialog .main")

    browser.find_element(By.ID, "find").send_keys("o'hara")
    wait_for(lambda: texts(browser, "#rows .title") == [MARKUP])
    click(browser, "#rows [role=option]")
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
    click(browser, "#reset")
    wait_for(lambda: not browser.find_element(By.ID, "error").is_displayed())
    [title] = first_neighbour()
    click(browser, ".neighbour button")
    wait_for(lambda: texts(browser, "#heading") == [f"Nearest to {title}"])


def test_the_page_draws_pixels_and_says_when_there_are_no_rows(browser, shared_db, rng):
    pictures = shared_db.create_collection("pictures", 64, fields={"top": 32, "bottom": 32})
    with serving(pictures) as address:
        browser.get(address)
        wait_for(lambda: texts(browser, "#reason") == ["pictures has no rows to search."])
        pictures.upsert(range(3), rng.uniform(size=(3, 64)))
        browser.refresh()
        wait_for(lambda: len(texts(browser, "canvas.picture")) == 3)
        assert len(texts(browser, "canvas.strip")) == 6
    browser.find_element(By.ID, "reset").click()
    wait_for(lambda: "has stopped" in texts(browser, "#error")[0])


def test_thumbs_move_the_sliders_and_the_code_gives_the_same_rows(page, flats, shared_db):
    liked = listed(page)[3]
    page.find_elements(By.CSS_SELECTOR, ".thumb.liked")[3].click()
    disliked = listed(page)[0]
    click(page, ".thumb.disliked")
    marks = {"liked": [1, liked], "disliked": [disliked]}
    assert listed(page) == ids(flats.recommend(**marks))
    learned = [flats.learn(**marks).weights[field] for field in flats.fields]
    assert sliders(page) == pytest.approx(learned, rel=0.01)
    assert len(set(learned)) > 1
    assert texts(page, "#marks .chip") == [f"Street {liked}", f"Street {disliked}"]
    assert page.find_element(By.ID, "learned").is_displayed()
    assert_the_code_gives_the_list(page, shared_db)

    page.find_element(By.CSS_SELECTOR, "[type=range]").send_keys(Keys.END)
    assert_the_code_gives_the_list(page, shared_db)
    assert sliders(page) == pytest.approx([5, *learned[1:]], rel=0.01)
    assert not page.find_element(By.ID, "learned").is_displayed()

    for _ in range(2):
        page.find_element(By.CSS_SELECTOR, "#marks .chip").send_keys(Keys.ENTER)
        listed(page)
    assert sliders(page) == [1] * 6


def test_each_kind_has_a_control_for_the_query(page, flats, shared_db):
    control = partial(labelled, page)
    own = flats.field_values(1)
    control("Wanted place").send_keys("45.8, 4.9", Keys.ENTER)
    control("Wanted features").send_keys("pool", Keys.ENTER)
    listed(page)
    control(f"Remove {own['features'][0]}").click()
    Select(control("How price is compared")).select_by_visible_text("at most")
    listed(page)
    control("Wanted price").send_keys("300000", Keys.ENTER)
    control("Wanted visits").send_keys("0", Keys.ENTER)
    Select(control("How listed is compared")).select_by_visible_text("from")
    control("Wanted district").send_keys("Harbour", Keys.ENTER)
    query = {
        "place": [45.8, 4.9],
        "features": [*own["features"][1:], "pool"],
        "price": {"at_most": 300000},
        "visits": 0,
        "listed": {"at_least": own["listed"]},
        "district": "Harbour",
    }
    assert listed(page) == ids(flats.search(query, where="id <> 1"))
    assert texts(page, ".query .value")[2:4] == ["at most 300000", "0"]
    assert "past 90 days" in texts(page, ".wanted small")[0]
    assert_the_code_gives_the_list(page, shared_db)
    click(page, "#reset")
    assert listed(page) == ids(flats.search(own, where="id <> 1"))
    assert control("Wanted price").get_property("value") == ""


def test_back_undoes_each_step_and_the_address_restores_the_view(page):
    def seen():
        ids = listed(page)
        boxes = page.find_elements(By.CSS_SELECTOR, "#title, .wanted select")
        values = [box.get_property("value") for box in boxes]
        return ids, sliders(page), values, texts(page, "#heading, #chips .chip")

    views = [seen()]
    for step in [
        lambda: click(page, ".neighbour button"),
        lambda: add_filter(page, "floor", "at most", "5"),
        lambda: click(page, ".thumb.liked"),
        lambda: page.find_element(By.CSS_SELECTOR, "[type=range]").send_keys(Keys.LEFT * 4),
        lambda: Select(page.find_element(By.CSS_SELECTOR, ".wanted select")).select_by_index(1),
        lambda: click(page, "#more"),
        lambda: Select(page.find_element(By.ID, "title")).select_by_value("agent"),
    ]:
        step()
        views.append(seen())
        assert views[-1] != views[-2]
    assert len(views[-1][0]) == 20
    assert all(id % 12 <= 5 for id in views[-1][0])
    assert views[-1][3][0].startswith("Nearest to Agent")
    page.refresh()
    for view in reversed(views):
        wait_for(lambda view=view: seen() == view)
        if view is not views[0]:
            page.back()


def test_the_keyboard_is_enough(page):
    def focused():
        return page.switch_to.active_element.accessible_name

    press(page, "/", "STREET 2")
    wait_for(lambda: texts(page, "#rows .title")[:3] == ["Street 2", "Street 20", "Street 21"])
    press(page, Keys.DOWN, Keys.ENTER)
    first = listed(page)[0]
    assert focused() == "Nearest to Street 20"
    press(page, Keys.TAB * 7)
    assert focused() == f"More like Street {first}"
    press(page, Keys.SPACE)
    first = listed(page)[0]
    assert focused() == f"More like Street {first}"
    press(page, "/", Keys.ESCAPE, Keys.TAB * 2, "7.5")
    listed(page)
    assert sliders(page)[0] == 7.5


def test_it_fits_a_phone(page):
    with on_a_phone(page):
        before = listed(page)
        page.find_element(By.CSS_SELECTOR, "[type=range]").send_keys(Keys.END)
        assert listed(page) != before
        widest = "return Math.max(...[...document.querySelectorAll('body *')]"
        assert page.execute_script(f"{widest}.map(e => e.getBoundingClientRect().right))") <= 360
        labelled(page, "Find a row").send_keys(Keys.ESCAPE)
        for key, count in [(Keys.TAB, 32), (Keys.SHIFT + Keys.TAB, 28)]:
            for _ in range(count):
                page.switch_to.active_element.send_keys(key)
                focused = page.switch_to.active_element
                assert is_in_view(page, focused), focused.accessible_name


def test_no_two_fields_share_a_colour(browser, shared_db, rng):
    wide = shared_db.create_collection("wide", 40, fields={f"f{n}": 1 for n in range(40)})
    wide.upsert(range(2), rng.normal(size=(2, 40)))
    with serving(wide) as address:
        browser.get(address)
        wait_for(lambda: texts(browser, ".neighbour"))
    pieces = browser.find_elements(By.CSS_SELECTOR, ".bar span")
    assert len({piece.value_of_css_property("background-color") for piece in pieces}) == 40


@pytest.fixture(scope="module")
def films(shared_db):
    return make_films(shared_db)


@pytest.fixture
def film_page(browser, films):
    with serving(films) as address:
        browser.get(address)
        names(browser)
        yield browser


def names(browser):
    wait_for(lambda: texts(browser, "#results[aria-busy=false]"))
    return texts(browser, ".neighbour .title")


def test_the_exact_name_comes_first(film_page):
    press(film_page, "/", "her")
    wait_for(lambda: texts(film_page, "#rows .title")[:4] == ["Her", "Call Her", "Hers", "Heroes"])
    press(film_page, Keys.ENTER)
    wait_for(lambda: texts(film_page, "#heading") == ["Nearest to Her"])


def test_a_date_means_its_whole_day(film_page):
    before, day = {"Father", "Brothers"}, {"Heroes", "Other", "Hers"}
    after = {"Where", "There", "Her", "Call Her"}
    for word, kept in [
        ("is", day),
        ("is not", before | after),
        ("at most", before | day),
        ("at least", day | after),
    ]:
        add_filter(film_page, "shown", word, "2024-03-02")
        assert set(names(film_page)) == kept
        film_page.find_element(By.CSS_SELECTOR, "#filters .chip").send_keys(Keys.ENTER)
    film_page.execute_script(
        "location.hash = new URLSearchParams({weights: '[0, 1]', wanted: arguments[0]})",
        '{"shown": {"at_most": "2024-03-02"}}',
    )
    wait_for(lambda: texts(film_page, ".neighbour .distance").count("0") == len(before | day))


def test_rows_that_were_deleted_are_dropped_with_a_notice(film_page, shared_db):
    def without(name):
        shared_db.connection.execute("DELETE FROM films WHERE name = %s", [name])
        labelled(film_page, "score").send_keys(Keys.RIGHT)
        wait_for(lambda: "no longer there" in film_page.find_element(By.ID, "notice").text)
        assert names(film_page)
        assert not film_page.find_element(By.ID, "error").is_displayed()
        notice = texts(film_page, "#notice span")[0]
        film_page.find_element(By.CSS_SELECTOR, "#notice button").send_keys(Keys.ENTER)
        return notice

    for label in ("More like Hers", "Less like There"):
        labelled(film_page, label).send_keys(Keys.ENTER)
        names(film_page)
    shared_db.connection.execute("CREATE TEMP TABLE all_films AS TABLE films")
    try:
        assert without("Hers").startswith("Hers is no longer there")
        assert texts(film_page, "#marks .chip") == ["There"]
        assert "picked" in without("Mother")
        assert texts(film_page, "#heading") == ["Nearest to Father"]
    finally:
        shared_db.connection.execute("INSERT INTO films TABLE all_films ON CONFLICT DO NOTHING")


def test_a_double_tap_acts_once(page):
    def tap_twice(selector):
        """The second tap comes when the list has moved, however long that took."""
        box = page.find_element(By.CSS_SELECTOR, selector).rect
        start = time.time()
        for delay in (0, 0.15):
            for type in ("mousePressed", "mouseReleased"):
                event = {"type": type, "button": "left", "clickCount": 1}
                place = {"x": box["x"] + 8, "y": box["y"] + 8, "timestamp": start + delay}
                page.execute_cdp_cmd("Input.dispatchMouseEvent", event | place)
            listed(page)

    first = listed(page)[0]
    tap_twice(".thumb.liked")
    assert texts(page, "#marks .chip") == [f"Street {first}"]
    labelled(page, f"Less like Street {listed(page)[0]}").send_keys(Keys.ENTER)
    tap_twice("#marks .chip")
    assert len(texts(page, "#marks .chip")) == 1
    second = listed(page)[0]
    tap_twice(".neighbour button")
    assert texts(page, "#heading") == [f"Nearest to Street {second}"]


def test_undoing_a_mark_brings_back_the_weights_before_it(page):
    def use(selector, place=0):
        page.find_elements(By.CSS_SELECTOR, selector)[place].send_keys(Keys.ENTER)
        listed(page)

    labelled(page, "price").send_keys(Keys.END)
    by_hand = listed(page), sliders(page)
    use(".thumb.liked")
    assert sliders(page) != by_hand[1]
    use("#marks .chip")
    assert (listed(page), sliders(page)) == by_hand
    use(".thumb.liked")
    labelled(page, "visits").send_keys(Keys.END)
    adjusted = listed(page), sliders(page)
    use(".thumb.disliked")
    use("#marks .chip", 1)
    assert (listed(page), sliders(page)) == adjusted
    use(".thumb.disliked")
    page.refresh()
    listed(page)
    use("#marks .chip")
    assert page.find_element(By.ID, "learned").is_displayed()
    use("#marks .chip")
    assert sliders(page) == adjusted[1]


def test_typed_values_are_read_as_load_reads_them(page, flats, shared_db):
    typed = {"place": "(45.76, 4.84)", "price": "0300000", "visits": ".5", "district": "old town"}
    for field, text in (typed | {"features": "Garden, lift, pool"}).items():
        labelled(page, f"Wanted {field}").send_keys(text, Keys.ENTER)
    own = flats.field_values(1)
    tags = list(dict.fromkeys([*own["features"], "garden", "lift", "pool"]))
    read = {"place": [45.76, 4.84], "price": 300000, "visits": 0.5, "district": "Old Town"}
    assert listed(page) == ids(flats.search(own | read | {"features": tags}, where="id <> 1"))
    assert texts(page, ".wanted .chip") == tags
    assert 'No row has "pool"' in texts(page, "[data-field=features] .note")[0]
    assert_the_code_gives_the_list(page, shared_db)


def test_a_bad_value_stays_in_view_with_its_error(page):
    def assert_it_is_shown():
        error, box = page.find_element(By.ID, "error"), labelled(page, "Wanted price")
        wait_for(lambda: "dear" in error.text)
        beside = page.find_element(By.CSS_SELECTOR, "[data-field=price] .wrong")
        assert (box.get_property("value"), box.get_attribute("aria-invalid")) == ("dear", "true")
        assert [is_in_view(page, each) for each in (error, box, beside)] == [True] * 3

    click(page, ".thumb.liked")
    listed(page)
    click(page, "#more")
    listed(page)
    page.execute_script("scrollTo(0, 1e4)")
    labelled(page, "Wanted price").send_keys("dear", Keys.ENTER)
    assert_it_is_shown()
    with on_a_phone(page):
        page.refresh()
        assert_it_is_shown()
        assert len(texts(page, "#marks .chip")) == 1
        labelled(page, "Wanted price").send_keys(Keys.BACKSPACE * 4, "-5", Keys.ENTER)
        labelled(page, "Wanted price").send_keys(Keys.BACKSPACE * 2, "1e5", Keys.ENTER)
        wait_for(lambda: len(listed(page)) == 20)
        page.execute_script("scrollTo(0, 1e3)")
        labelled(page, "Wanted price").send_keys(Keys.BACKSPACE * 3, "dear", Keys.ENTER)
        assert_it_is_shown()
    assert all("400 (Bad Request)" in line["message"] for line in page.get_log("browser"))


def test_there_is_a_way_back_after_a_restart(browser, flats):
    def return_to(address):
        labelled(browser, "The new address").send_keys(f" {address}", Keys.ENTER)
        wait_for(lambda: browser.current_url.startswith(address))
        wait_for(lambda: sliders(browser)[:1] == [5])
        assert listed(browser) == shown

    with serving(flats) as first:
        browser.get(first)
        listed(browser)
        labelled(browser, "place").send_keys(Keys.END)
        shown = listed(browser)
        labelled(browser, "Wanted price").send_keys("dear", Keys.ENTER)
        wait_for(browser.find_element(By.ID, "again").is_displayed)
    with serving(flats, urlsplit(first).port) as second:
        click(browser, "#again")
        wait_for(labelled(browser, "The new address").is_displayed)
        browser.back()
        return_to(second)
    with serving(flats, urlsplit(first).port) as third:
        browser.refresh()
        return_to(third)


def test_the_box_for_words(browser, shared_db):
    parts = make_parts(shared_db)
    with serving(parts) as address:
        browser.get(address)
        listed(browser)
        press(browser, "/", "xk0 valve's")
        wait_for(lambda: texts(browser, "#heading") == ["Nearest to “xk0 valve's”"])
        hits = parts.search("xk0 valve's")
        assert listed(browser) == ids(hits)
        assert texts(browser, ".neighbour mark")[:2] == ["valve", "XK0"]
        share = round(100 * hits[0].parts["body"] / hits[0].distance ** 2)
        bar = browser.find_element(By.CSS_SELECTOR, ".bar")
        assert bar.accessible_name == f"body: {share}%, meaning: {100 - share}%"
        assert_the_code_gives_the_list(browser, shared_db)

        labelled(browser, "body").send_keys(Keys.END)
        labelled(browser, "Wanted meaning").send_keys("a hose", Keys.ENTER)
        labelled(browser, "Wanted price").send_keys("20", Keys.ENTER)
        query = {"body": "xk0 valve's", "meaning": "a hose", "price": 20}
        assert listed(browser) == ids(parts.search(query, {"body": 5}))
        assert_the_code_gives_the_list(browser, shared_db)
        liked = listed(browser)[0]
        click(browser, ".thumb.liked")
        browser.refresh()
        assert listed(browser) == ids(parts.recommend([liked], query=query))
        assert_the_code_gives_the_list(browser, shared_db)

        assert labelled(browser, "Search by words").get_property("value") == "xk0 valve's"
        browser.find_element(By.CSS_SELECTOR, ".neighbour button").send_keys(Keys.ENTER)
        assert_the_code_gives_the_list(browser, shared_db)
        assert labelled(browser, "Search by words").get_property("value") == ""
