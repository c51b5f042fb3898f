"""The page of `cdr-pg explore`, in a real browser."""

import os
import shutil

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
    make_flats,
    make_homes,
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
        click(page, "#marks .chip")
        listed(page)
    assert sliders(page) == [1] * 6


def test_each_kind_has_a_control_for_the_query(page, flats, shared_db):
    def control(label):
        return page.find_element(By.CSS_SELECTOR, f'[aria-label="{label}"]')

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

    def add_filter():
        Select(page.find_element(By.ID, "filter-column")).select_by_value("floor")
        page.find_element(By.ID, "filter-value").send_keys("5", Keys.ENTER)

    views = [seen()]
    for step in [
        lambda: click(page, ".neighbour button"),
        add_filter,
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
    wait_for(lambda: texts(page, "#rows .title")[:3] == ["Street 2", "Street 12", "Street 20"])
    press(page, Keys.DOWN, Keys.ENTER)
    first = listed(page)[0]
    assert focused() == "Nearest to Street 12"
    press(page, Keys.TAB * 7)
    assert focused() == f"More like Street {first}"
    press(page, Keys.SPACE)
    first = listed(page)[0]
    assert focused() == f"More like Street {first}"
    press(page, "/", Keys.ESCAPE, Keys.TAB * 2, "7.5")
    listed(page)
    assert sliders(page)[0] == 7.5


def test_it_fits_a_phone(page):
    phone = {"width": 360, "height": 720, "deviceScaleFactor": 1, "mobile": False}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        slider = page.find_element(By.CSS_SELECTOR, "[type=range]")
        wait_for(lambda: not page.find_element(By.ID, "panel").get_property("open"))
        click(page, "summary")
        before = listed(page)
        slider.send_keys(Keys.END)
        assert listed(page) != before
        widest = "return Math.max(...[...document.querySelectorAll('body *')]"
        assert page.execute_script(f"{widest}.map(e => e.getBoundingClientRect().right))") <= 360
    finally:
        page.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_no_two_fields_share_a_colour(browser, shared_db, rng):
    wide = shared_db.create_collection("wide", 40, fields={f"f{n}": 1 for n in range(40)})
    wide.upsert(range(2), rng.normal(size=(2, 40)))
    with serving(wide) as address:
        browser.get(address)
        wait_for(lambda: texts(browser, ".neighbour"))
    pieces = browser.find_elements(By.CSS_SELECTOR, ".bar span")
    assert len({piece.value_of_css_property("background-color") for piece in pieces}) == 40
