"""The benchmark runs, scores answers rightly, and keeps its pages when a section fails."""

import numpy as np
import pytest

from benchmarks import run, trials
from benchmarks.datasets import Dataset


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


def test_a_failing_section_loses_neither_its_figures_nor_the_next_section(tmp_path, monkeypatch):
    def broken(section):
        section.page.judge("the first figure", "1", "1", True)
        raise ZeroDivisionError

    def sound(section):
        section.page.judge("the second figure", "1", "2", False)

    monkeypatch.setitem(run.SECTIONS, "broken", ("Broken", broken))
    monkeypatch.setitem(run.SECTIONS, "sound", ("Sound", sound))
    with pytest.raises(SystemExit, match=r"failed: broken$"):
        run.main(["broken", "sound", "--rows", "200", "--out", str(tmp_path)])

    overview = (tmp_path / "speed.md").read_text()
    assert "| [Broken](broken.md) | 1 of 2 |" in overview
    assert "it raised ZeroDivisionError" in overview
    assert "| Text | not run |" in overview
    assert "| [Sound](sound.md) | the second figure | 1 | 2 |" in overview
