"""The benchmark runs, scores answers rightly, and keeps its pages when a section fails."""

import numpy as np
import pytest

from benchmarks import pages, records, run, trials
from benchmarks.datasets import Dataset, Records
from benchmarks.pages import Page


def test_recall_is_the_share_of_true_neighbours_that_pass_the_filter(rng):
    data = Dataset("noise", rng.normal(size=(300, 8)), np.float32(rng.normal(size=(4, 8))))
    kept = np.arange(300) % 3 == 0

    def three_right_and_one_twice(conn, query, weights):
        order = np.argsort(np.linalg.norm((data.rows - query) * weights, axis=1))
        passing = order[kept[order]]
        return [*passing[:3], passing[0], *order[~kept[order]][:5], passing[10]]

    cases = trials.draw_cases(data, "wide", 4, kept)
    series = trials.measure(None, trials.Method(three_right_and_one_twice), cases)
    assert series.recalls == [0.3] * 4
    assert series.under_half == 1


@pytest.mark.parametrize(("recall", "expected"), [(0.1, 2), (0.5, 5), (0.55, 7), (1, 9)])
def test_tuning_finds_the_fewest_candidates_or_else_the_most(recall, expected):
    cases = [trials.Case(None, None, np.arange(100) < 10)]

    def finding(count):
        return trials.Method(lambda conn, query, weights: list(range(count)))

    assert trials.tune(None, finding, [2, 3, 5, 7, 9], cases, recall) == expected


def test_a_mean_of_rows_is_no_stored_row(rng):
    data = Dataset("corners", np.eye(40, dtype=np.float32), np.zeros((1, 40), np.float32))
    cases = trials.draw_cases(data, "mean of five", 9)
    assert [case.query.sum() for case in cases] == pytest.approx([1] * 9)
    assert all(case.query.max() < 1 for case in cases)


def test_the_true_answers_of_a_space_follow_its_caps_and_sides():
    rows = {"price": np.arange(30.0), "size": np.arange(30.0)[::-1]}
    queries = {"price": np.array([12.0]), "size": np.array([0.0])}
    none = dict.fromkeys(rows, np.zeros(30, bool))
    data = Records(dict.fromkeys(rows, "number"), rows, queries, none, caps={"size": 2})
    truth = records.Truth(data, {"price": 1, "size": 1}, 1)

    cheap = truth.case(0, {"price": 1, "size": 1}, {"price": "at_most"})
    assert cheap.query.values == {"price": {"at_most": 12}, "size": 0}
    assert np.flatnonzero(cheap.is_neighbour).tolist() == list(range(13))
    dear = truth.case(0, {"price": 1}, {"price": "at_least"})
    assert np.flatnonzero(dear.is_neighbour).tolist() == list(range(12, 30))


def test_a_failing_section_loses_neither_its_figures_nor_the_next_section(tmp_path, monkeypatch):
    def broken(section):
        section.shared["left"] = "a table"
        section.page.add_table("So far", "", ["figure"], [[17]])
        section.page.judge("the first figure", "1", "1", True)
        raise ZeroDivisionError

    def sound(section):
        section.page.judge("the second figure", "1", section.shared["left"], False)

    monkeypatch.setitem(run.SECTIONS, "broken", run.Section("search", broken))
    monkeypatch.setitem(run.SECTIONS, "sound", run.Section("native", sound, follows="broken"))
    with pytest.raises(SystemExit, match=r"failed: broken$"):
        run.main(["broken", "sound", "--rows", "200", "--out", str(tmp_path)])

    page = (tmp_path / "search.md").read_text()
    assert "| 17 |" in page
    assert "it raised ZeroDivisionError" in page
    assert "the first figure" not in page
    verdicts = (tmp_path / "verdicts.md").read_text()
    assert "| met | the first figure | 1 | 1 |" in verdicts
    assert "| MISSED | the second figure | 1 | a table |" in verdicts
    overview = (tmp_path / "speed.md").read_text()
    assert "(search.md)" in overview
    assert "(native.md)" in overview


def test_a_section_replaces_only_its_own_rows_of_a_shared_table(tmp_path):
    for part, figure in (("text", 1), ("images", 2), ("text", 3)):
        page = Page("search", part)
        page.add_table("Times", "In ms.", ["time"], [[figure]])
        pages.publish(tmp_path, part, page, {"seconds": 5, "machine": "a laptop", "error": None})

    written = (tmp_path / "search.md").read_text()
    assert "in 10 s, on a laptop." in written
    assert written.endswith(
        "In ms.\n\n| set | time |\n| --- | --- |\n| text | 3 |\n| images | 2 |\n"
    )
