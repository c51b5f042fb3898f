"""Numbers and dates are read as their writers meant them, or the load says how to settle it."""

import re
import sys
from datetime import datetime

import openpyxl
import pytest
from babel import numbers

from cdr_pg.cli.files import dates, formats
from cdr_pg.cli.files.reading import Contents
from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.parser import build_parser
from cdr_pg.errors import Error
from tests.cli.test_formats import saved


@pytest.fixture
def read(tmp_path):
    """The compared values of a file's first batch, by column. No database is needed for that."""

    def run(content, *arguments, suffix=".csv"):
        path = tmp_path / f"input{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = build_parser().parse_args(["load", "t", str(path), *arguments])
        with formats.opened(options, run.notes.append) as source:
            contents = Contents(Sample(source), options, None, None)
            [batch] = contents.batches()
        columns = [*batch.numbers.T.tolist(), *map(list, zip(*batch.labels, strict=True))]
        return dict(zip([*contents.layout.fields, *contents.layout.labels], columns, strict=True))

    run.notes = []
    return run


def table(delimiter=";", **columns):
    rows = zip(range(10**6), *columns.values(), strict=False)
    lines = [["id", *columns], *rows]
    return "".join(delimiter.join(f'"{cell}"' for cell in line) + "\n" for line in lines)


@pytest.mark.parametrize("locale", ["en_US", "de_DE", "fr_FR", "de_CH", "en_IN", "pt_BR", "sv_SE"])
@pytest.mark.parametrize("style", ["plain", "standard", "accounting"])
def test_amounts_as_each_locale_formats_them(read, locale, style):
    values = [1200, -1234567.25, 950, 0, -0.5]
    cells = [
        numbers.format_decimal(value, locale=locale)
        if style == "plain"
        else numbers.format_currency(value, "USD", locale=locale, format_type=style)
        for value in values
    ]
    assert read(table(x=cells), "--scale", "--kind", "x=number") == {"x": values}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["95%", "4.5 %", "0"], [95, 4.5, 0]),
        (["12 min", "1,200.5 min"], [12, 1200.5]),
        (["50 m²", "7,5 m²"], [50, 7.5]),
        (["CHF 1'200", "CHF 3"], [1200, 3]),
        (["3-", "(4)", "−5", "$6"], [-3, -4, -5, 6]),
        (["$1,200", "$480"], [1200, 480]),
        (["1,250", "0,125"], [1.25, 0.125]),
        (["1.250e3", "2"], [1250, 2]),
        (["1.200"] * 300 + ["1.000.000"], [1200] * 300 + [1e6]),
    ],
)
def test_a_whole_column_decides(read, cells, values):
    assert read(table(x=cells), "--scale", "--kind", "x=number") == {"x": values}


@pytest.mark.parametrize(
    "cells",
    [["95%", "9%", "0.95"], ["1.2k", "3k", "5 g"], ["5 kg", "6 kg", "7 g"], ["1.5", "2", "1,23,4"]],
)
def test_a_cell_that_does_not_fit_its_column_is_refused(read, cells):
    with pytest.raises(Error, match=f"line 4: column \"x\" has '{cells[2]}'"):
        read(table(x=cells), "--scale", "--kind", "x=number")


def test_the_other_columns_decide_only_if_they_agree(read):
    assert read(table(x=["1.200"], y=["0,5"]))["x"] == [1200]
    assert read(table(x=["1,200"], y=["0,5"]))["x"] == [1.2]
    assert read(table(y=["0,5"], z=["0.5"])) == {"y": [0.5], "z": [0.5]}
    with pytest.raises(Error, match="may mark decimals or thousands"):
        read(table(x=["1.200"], y=["0,5"], z=["0.5"]))


def test_a_number_in_a_workbook_is_never_taken_for_thousands(read):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1.234, "2,5"], ["1.234,5", 1.125]):
        book.active.append(row)
    for options in ([], ["--decimal", ","]):
        found = read(saved(book.save), *options, suffix=".xlsx")
        assert found == {"x": [1.234, 1234.5], "y": [2.5, 1.125]}


@pytest.mark.parametrize(("delimiter", "cell"), [(",", "1,200"), (";", "1.200"), (",", "$1.200")])
def test_each_piece_of_advice_gives_the_value_that_it_promises(read, delimiter, cell):
    content = table(delimiter, x=["950", cell])
    with pytest.raises(Error) as refusal:
        read(content)
    advice = re.findall(r"--decimal (.) (?:reads it )?as ([\d.]+)", str(refusal.value))
    assert [value for _, value in advice] == ["1200", "1.2"]
    for mark, value in advice:
        assert read(content, "--decimal", mark) == {"x": [950, float(value)]}


def test_what_is_assumed_is_said(read):
    assert read(table(",", x=["1.200"])) == {"x": [1.2]}
    assert "--decimal , reads it as 1200" in read.notes[0]
    assert read(table(",", lines=["1", "1,5"])) == {"lines": [1, 1.5]}
    assert any("Decimal commas are assumed" in note for note in read.notes)
    with pytest.raises(Error, match="--kind lines=tags"):
        read(table(",", lines=["1", "1,5"], x=[0.5, 2]))


def test_one_run_reports_every_open_column(read):
    content = table(a=["1,200"], b=["2,400"], lot=["007"], day=["01/02/2021"])
    with pytest.raises(Error) as refusal:
        read(content, "--scale", "--kind", "day=time")
    assert sorted(re.findall(r'column "(\w+)"', str(refusal.value))) == ["a", "b", "day", "lot"]


@pytest.mark.parametrize(
    "cells",
    [
        ["2021/03/01", "2021/03/13"],
        ["01/03/2021", "13/03/2021"],
        ["3/1/21", "3/13/21"],
        ["01.03.2021 00:00", "13.03.2021 00:00"],
        ["1 Mar 2021", "13-Mar-21"],
        ["March 1st, 2021", "Sat, 13 Mar 2021 00:00:00 GMT"],
        ["1. März 2021", "13 de marzo de 2021"],
        ["2021-03", "Sat Mar 13 2021 01:00:00 GMT+0100"],
        ["2/28/2021 7:00 PM -0500", "2021-03-13T05:30+05:30"],
    ],
)
def test_dates_in_common_spellings(read, cells):
    found = read(table(day=cells), "--scale", "--kind", "day=time")
    assert found == {"day": [datetime(2021, 3, 1), datetime(2021, 3, 13)]}


def test_an_open_date_is_settled_by_an_option_a_late_row_or_another_column(read):
    def first(*options, **columns):
        return read(table(**columns), "--scale", "--kind", "day=time", *options)["day"][0]

    with pytest.raises(Error, match="--date-format DMY or --date-format MDY"):
        first(day=["01/02/2021"])
    february = datetime(2021, 2, 1)
    assert first("--date-format", "MDY", day=["01/02/2021"]) == datetime(2021, 1, 2)
    assert first("--date-format", "DMY", day=["01/02/2021"]) == february
    assert first("--date-format", "YMD", day=["21/02/01"]) == february
    assert first("--date-format", "%d%m%Y", day=["01022021"]) == february
    assert first(day=["01/02/2021"] * 300 + ["13/02/2021"]) == february
    assert first(day=["01/02/2021"], sold=["25/12/2021"]) == february


@pytest.mark.parametrize("cell", ["02/13/2021", "12:30", "March 5", "44197", "1 Mar 2021 9:00 CST"])
def test_no_part_of_a_time_is_made_up(read, cell):
    with pytest.raises(Error, match=r"line 3.*which is no time"):
        read(table(day=["13/02/2021", cell]), "--scale", "--kind", "day=time")


def test_only_grouped_numbers_and_other_dates_need_the_extra(read, monkeypatch):
    for module in ("babel.numbers", "babel.dates", "dateutil.parser"):
        monkeypatch.setitem(sys.modules, module, None)
    dates._parser.cache_clear()
    time = ["--scale", "--kind", "day=time"]
    found = read(table(x=["1,250", "0,5"], day=["2021-03-01"] * 2), *time)
    assert found == {"x": [1.25, 0.5], "day": [datetime(2021, 3, 1)] * 2}
    for content in (table(x=["1.250,5"], day=["2021-03-01"]), table(day=["1 Mar 2021"])):
        with pytest.raises(Error, match="`files` extra"):
            read(content, *time)
