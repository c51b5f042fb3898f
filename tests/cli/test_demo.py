import re
import shlex
import subprocess
import sys

import numpy as np

import cdr_pg
from cdr_pg import embedding
from cdr_pg.cli import opening
from cdr_pg.cli.demo import cars, digits, weaknesses
from cdr_pg.cli.explore.explorer import Explorer
from cdr_pg.cli.parser import build_parser


def table_under(output, header_ending):
    return output.partition(f"{header_ending}\n")[2].partition("\n\n")[0].splitlines()


def test_the_demo_searches_estimates_and_leaves_tables_to_explore(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CDR_PG_MODELS", "")
    output = subprocess.check_output([sys.executable, "-m", "cdr_pg", "demo"], text=True)
    assert table_under(output, "distance")[0].startswith("volkswagen super beetle")

    searches = [line.split() for line in table_under(output, "search recall")]
    assert len(searches) == 4
    assert np.mean([float(line[-1]) for line in searches]) >= 0.8
    nearest = {line[0]: line[1:11] for line in searches}
    assert nearest["top"].count("9") > 5 < nearest["bottom"].count("7")

    walks = [line.split() for line in table_under(output, "walk recall")]
    assert [line[-2] for line in walks] == ["index"] * 4 or "lacks the extension" in output
    if walks:
        assert np.mean([float(line[-1]) for line in walks]) >= 0.7
    assert "Only words are searched" in output
    assert "Deadlock" in output

    learned = output.partition("Learned weights: ")[2].splitlines()[0]
    weights = {name: float(weight) for name, weight in map(str.split, learned.split(", "))}
    assert weights["pounds"] > 1 > max(weights["year"], weights["origin"])
    _, without, with_marks = [int(line.split()[-1]) for line in table_under(output, "right digit")]
    assert with_marks > without

    assert "cdr.rho(" in output
    estimates = np.array([line.split() for line in table_under(output, "true value")], float)
    assert 0.5 < estimates[:, 2].mean() / estimates[:, 3].mean() < 2
    assert (tmp_path / "cdr-pg-demo.png").stat().st_size > 10_000

    with cdr_pg.connect("cdr-pg-demo") as db:
        for line, fields in zip(output.splitlines()[-3:], [5, 1, 3], strict=True):
            words = shlex.split(line)
            options = build_parser().parse_args(words[words.index("explore") :])
            assert options.db == "cdr-pg-demo"
            assert len(Explorer(opening.target(db, options), None).overview()["fields"]) == fields


def test_the_demo_replaces_its_own_table_and_no_other(cli):
    for _ in range(2):
        cars.show(cli.db)
    assert len(cli.db.space("demo_cars", "alike")) == 392
    cli.db.connection.execute("COMMENT ON TABLE demo_cars IS NULL")
    assert "is not the demo's" in cli("demo", "--picture", cli.folder / "unused.png", code=1)


def test_the_demo_works_without_the_extension_and_with_a_model(cli, capsys, monkeypatch):
    digits._walk(cli.db, None, None, None)
    assert "install --native" in capsys.readouterr().out
    cdr_pg.register_model("locks", lambda texts: [[1, "wait" in text] for text in texts])
    monkeypatch.setattr(embedding, "DEFAULT_MODEL", "locks")
    weaknesses.show(cli.db)
    assert re.search(r"both +833 +Deadlock", capsys.readouterr().out)
