"""What real tables hold beside plain numbers is read rightly, or named with its option."""

import random
import unicodedata
from datetime import date, datetime, timedelta
from statistics import mean, median

import pytest

from cdr_pg.cli import suggesting
from cdr_pg.cli.files import formats
from cdr_pg.cli.files.reading import Contents
from cdr_pg.cli.parser import build_parser
from cdr_pg.errors import Error
from tests.cli.test_notation import table


@pytest.fixture
def guessed(tmp_path, capsys):
    """The values that --scale --guess compares, by column. No database is needed for that."""

    def run(content, *arguments):
        (path := tmp_path / "input.csv").write_text(content)
        words = ["load", "t", str(path), "--scale", "--guess", *arguments]
        options = build_parser().parse_args(words)
        with formats.opened(options, print) as source:
            contents = Contents(*suggesting.advise(source, options, is_new=True), None, None)
            batch, *_ = contents.batches()
        run.notes = "".join(capsys.readouterr())
        columns = [*batch.numbers.T.tolist(), *map(list, zip(*batch.labels, strict=True))]
        return dict(zip([*contents.layout.fields, *contents.layout.labels], columns, strict=True))

    return run


def drawn(count, low=20, high=90, seed=0):
    return random.Random(seed).choices(range(low, high), k=count)


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        *(("x", p) for p in ["%Y%m%d", "%Y%m%d.0", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M", "%Y%m"]),
        *(("x", p) for p in ["%Y%m%d%H%M%S", "%b-%y", "%B-%y", "%m/%Y", "%b %Y"]),
        ("date", "%m%d%y"),
    ],
)
def test_dates_without_separators_or_days(guessed, name, pattern):
    times = [datetime(2019, 1, 1) + timedelta(seconds=s) for s in drawn(40, 0, 10**8)]
    cells = [time.strftime(pattern) for time in times]
    # A spreadsheet takes the digits for a number.
    found = guessed(table(y=drawn(40), **{name: [cell.lstrip("0") for cell in cells]}))
    assert found[name] == [datetime.strptime(cell, pattern) for cell in cells]


def test_digits_that_may_be_either_are_asked_about_and_amounts_are_no_dates(guessed):
    content = table(day=["01022021", "03042021"])
    with pytest.raises(Error, match="--date-format DMY or --date-format MDY"):
        guessed(content)
    assert guessed(content, "--date-format", "MDY")["day"][0] == datetime(2021, 1, 2)
    for prices in ([201105, 199912], drawn(30, 10**5, 10**6), drawn(30, 19 * 10**6, 21 * 10**6)):
        assert guessed(table(price=prices)) == {"price": prices}


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        ([20231231, 20240101, 99999999], "dates but for '99999999'"),
        (["2023-12-31", "2024-01-01", "soon"], "is not compared, as it has 'soon'"),
        ([100 * (n // 60) + n % 60 for n in drawn(30, 0, 1440)], "times of day"),
    ],
)
def test_times_that_are_not_read_as_times_are_pointed_out(guessed, cells, note):
    guessed(table(x=drawn(len(cells)), time=cells))
    assert note in guessed.notes


def test_what_looks_like_dates_but_cannot_be_read_does_not_stop_the_load(guessed):
    content = table(x=[1, 5], month=["Jan 24", "Feb 24"])
    assert list(guessed(content)) == ["x"]
    assert "'%b %y'" in guessed.notes
    assert guessed(content, "--date-format", "%b %y")["month"][1] == datetime(2024, 2, 1)


@pytest.mark.parametrize("pattern", ["%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%m/%d/%y %H:%M"])
@pytest.mark.parametrize("given", [False, True])
def test_two_digit_years_that_land_ahead_are_pointed_out(guessed, pattern, given):
    year = date.today().year
    born = [datetime(year - age, 3, 25) for age in range(0, 100, 7)]
    content = table(born=[day.strftime(pattern) for day in born])
    options = ["--date-format", pattern] * given
    guessed(content, *options)
    assert "--past born" in guessed.notes
    assert guessed(content, *options, "--past", "born") == {"born": born}
    with pytest.raises(Error, match="--past x needs --kind x=time"):
        guessed(table(x=[1, 5]), "--past", "x")
    ahead = [datetime(year + 5, 3, 25)]
    assert guessed(table(born=ahead), "--past", "born") == {"born": ahead}


@pytest.mark.parametrize(
    "time", ["1 Jul 2024 12:00", "July 1, 2024 12:00:00 PM", "2024-07-01 12:00"]
)
def test_an_offset_counts_whatever_name_stands_beside_it(guessed, time):
    hours = {
        **dict.fromkeys(["GMT+02:00", "GMT +02:00", "UTC +2", "utc + 2", "(GMT+2)"], 10),
        **dict.fromkeys(["CEST+0200", "CEST +02:00", "+0200 CEST", "+02", "+0200 GMT"], 10),
        **dict.fromkeys(["GMT-5", "UTC−05:00", "EST-0500", "GMT-0500 (Central Daylight Time)"], 17),
        **dict.fromkeys(["UTC", "GMT", "Z", "UTC+0"], 12),
    }
    found = guessed(table(seen=[f"{time} {zone}" for zone in hours]))["seen"]
    assert dict(zip(hours, (moment.hour for moment in found), strict=True)) == hours
    for zone in ("CET-1", "CEST", "GMT+2 GMT+3", "UTC +25"):
        with pytest.raises(Error, match="is no time"):
            guessed(table(seen=[f"{time} {zone}"]), "--kind", "seen=time")


@pytest.mark.parametrize(
    ("name", "values", "is_counter"),
    [
        ("n", [*range(1, 6), *range(1, 4), *range(1, 9)], True),
        ("n", [*range(561, 567), *range(2986, 2992), *range(70, 74)], True),
        ("n", [n for n in range(3, 40) if n % 4], True),
        ("n", range(20, 0, -1), True),
        ("Order No", [507, 112, 950, 33, 781], True),
        ("Sample Number", [1, 2, 3, 1, 2, 3], True),
        ("month", [*range(1, 13)] * 2, False),
        ("n", [*range(2001, 2010)] * 2, False),
        ("n", sorted(drawn(60, 1, 20)), False),
        *(("n", drawn(12, 1, 4, seed), False) for seed in range(5)),
        ("n", [40, 40, 50, 47, 33, *range(45, 56), *range(45, 49)], False),
    ],
)
def test_counters_that_restart_jump_or_run_down(guessed, name, values, is_counter):
    found = guessed(table(x=drawn(len(values)), **{name: values}))
    assert (name not in found) == is_counter == ("--metadata" in guessed.notes)


@pytest.mark.parametrize(
    "below",
    [
        {"Average": mean},
        {"Mean:": lambda values: round(mean(values), 1)},
        {"MEDIAN": median},
        {"Durchschnitt": mean},
        {"Overall": mean},
        {"": mean},
        {"Total": sum, "Average": mean},
        {"Avg.": mean, "Min": min, "Max": max},
        {"Count": len, "Max": max, "Sum": sum},
    ],
)
def test_rows_of_statistics_below_the_data(guessed, below):
    x, y, names = drawn(6), drawn(6, seed=1), ["Elm", "Oak", "Ash", "Fir", "Yew", "Bay"]
    more = [[*column, *(f(column) for f in below.values())] for column in (x, y)]
    assert guessed(table(name=[*names, *below], x=more[0], y=more[1])) == {"x": x, "y": y}
    assert f"--skip-last {len(below)}" in guessed.notes


def test_other_rows_that_are_no_data_and_rows_that_are(guessed):
    assert guessed(table(name=["Total", "Elm", "Oak"], x=[9, 4, 5])) == {"x": [4, 5]}
    assert guessed(table(name=["Ann", "Max", "Total"], x=[4, 5, 9])) == {"x": [4, 5]}
    guessed(table(name=["Elm", "Oak", "North Total", "Ash", "Fir"], x=[4, 5, 9, 2, 7]))
    assert "'North Total' look like subtotals" in guessed.notes
    for names in (["Ann", "Bob", "Max"], ["Average", "Good", "Average"]):
        assert guessed(table(name=names, x=[4, 5, 7])) == {"x": [4, 5, 7]}


@pytest.mark.parametrize("units", [",,EUR,m2", "-,text,[€],(m²)", "no,,%,km/h", ",,$,-"])
def test_a_row_of_units_under_the_header(guessed, units):
    found = guessed(f"id,name,price,area\n{units}\n1,Elm,200,40\n2,Oak,300,60\n")
    assert found == {"price": [200, 300], "area": [40, 60]}
    assert "Line 2 looks like a row of units" in guessed.notes


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1:23:45", "58:10", "0:00:07.5"], [5025, 3490, 7.5]),
        (["0 days 01:00:00", "2 days, 3:00:00"], [3600, 183600]),
        (["2h 22m", "45m", "3h"], [8520, 2700, 10800]),
        (["1.2M", "80K", "950"], [1.2e6, 8e4, 950]),
        (["$1.1bn", "$2.5m", "$0"], [1.1e9, 2.5e6, 0]),
        (["€1,5M", "€80K"], [1.5e6, 8e4]),
        (["12 min", "9 min"], [12, 9]),
    ],
)
def test_durations_and_powers_of_ten(guessed, cells, values):
    assert guessed(table(x=cells)) == {"x": values}


@pytest.mark.parametrize(
    "cells", [["5 kg", "700 g"], ["5m", "10k"], ["10-20", "<5"], ["5 ft 11", "6 ft 2"]]
)
def test_measures_that_cannot_be_compared_are_named(guessed, cells):
    assert list(guessed(table(x=[1, 5], y=cells))) == ["x"]
    assert "not numbers in one unit" in guessed.notes


@pytest.mark.parametrize("values", [["Lost", "Seen"], ["2021-03-01", "2021-04-05"], [4, 9]])
def test_a_mostly_empty_column_is_compared_only_if_asked_for(guessed, values):
    content = table(x=drawn(27), y=[*values * 3, *[""] * 21])
    assert guessed(content) == {"x": drawn(27)}
    assert '"y" is mostly empty' in guessed.notes
    assert "y" in guessed(content, "--categories", "y", "--missing", "keep")


@pytest.mark.parametrize(("odd", "kind"), [(7, "log"), (0, "count"), (-3, None)])
def test_a_guess_holds_for_rows_outside_the_sample(guessed, odd, kind):
    stock, zones = [2**n for n in drawn(4100, 1, 20)], ["A", "B"] * 2050
    stock[2001], zones[2001], zones[0] = odd, "C", "B"
    guessed(table(stock=stock, zone=zones))
    assert f"stock={kind}" in guessed.notes if kind else "stock=" not in guessed.notes
    assert "only 3 different values" in guessed.notes


@pytest.mark.parametrize("years", [[2019, 2020, 2021], [2020, 2015], [1990, 2000, 2005]])
def test_years_are_a_header_only_above_other_numbers(guessed, years):
    def line(name, values):
        return ",".join([name, *map(str, values)]) + "\n"

    below = line("Elm", drawn(len(years))) + line("Oak", drawn(len(years), seed=1))
    assert list(guessed(line("Country", years) + below)) == list(map(str, years))
    with pytest.raises(Error, match="may be a header or data"):
        guessed(line("Ash", years) + line("Elm", years))


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "Err:502", "..", "—"])
def test_a_spreadsheets_errors_are_missing_values(guessed, cell):
    content = table(x=[0.5, cell, 0.7], y=[2, 3, 9])
    assert guessed(content, "--missing", "skip") == {"x": [0.5, 0.7], "y": [2, 9]}
    with pytest.raises(Error, match="--missing keep"):
        guessed(content)


def test_labels_that_look_the_same_are_one_or_are_pointed_out(cli):
    apart = unicodedata.normalize("NFD", "Orléans")
    columns = {"city": ["Orléans", apart], "has": ["é,a", unicodedata.normalize("NFD", "a,é")]}
    others = {"wide": ["AB", "ＡＢ"], "gap": ["a b", "a\xa0b"], "case": ["Été", "été"]}
    cli.load(
        table(**columns, **others), "--scale", "--kind=has=tags", "--categories=city,wide,gap,case"
    )
    assert [line.split('"')[1] for line in cli.notes.splitlines() if "differ only" in line] == [
        *others
    ]
    [_, second] = cli.json("search", "t", "--like", 0, "--parts")
    assert second["parts"]["city"] == second["parts"]["has"] == 0


def test_wide_results_say_which_row_they_are_and_metadata_says_how_to_be_compared(cli):
    numbers = {name: drawn(6, seed=n) for n, name in enumerate("abcdefgh")}
    cli.load(
        table(maker=["Elm", "Oak"] * 3, zip=drawn(6, 10**4, 10**5), **numbers), "--scale", "--guess"
    )
    assert "Elm" in cli("search", "t", "--like", 0, "--limit", 1)
    assert "--columns" in cli("search", "t", "--like", 0, "--weights", "zip=2", code=1)
