"""Each option of a search or of upkeep is obeyed, or refused."""

import numpy as np
import pytest

from tests.cli.conftest import Cli
from tests.cli.test_notation import table


def ids(cli, *options, name="t"):
    return [hit["id"] for hit in cli.json("search", name, *options)]


def test_metrics(cli, rng):
    rows, weights = rng.normal(size=(20, 3)).round(2), np.array([1, 3, 0.5])
    cli.load(table(",", **dict(zip("xyz", rows.T, strict=True))), "--no-sketches")
    x = rows * weights
    lengths = np.linalg.norm(x, axis=1)
    search = ["--like", 0, "--weights", "1,3,0.5"]
    for metric, truth in {
        "l1": np.abs(x - x[0]).sum(axis=1),
        "ip": -x @ x[0],
        "cosine": 1 - x @ x[0] / lengths / lengths[0],
    }.items():
        order = np.argsort(truth).tolist()
        assert ids(cli, *search, "--metric", metric) == order[:10]
        assert ids(cli, *search, "--metric", metric, "--after", order[9]) == order[10:]
        second = cli("search", "t", *search, "--metric", metric).splitlines()[2]
        assert float(second.split()[1]) == pytest.approx(truth[order[1]], abs=1e-4)
    assert "parts" in cli("search", "t", *search, "--metric", "l1", "--parts", code=1)
    assert cli.json("evaluate", "t", "--metric", "l1", "--queries", 3)[0]["recall"] == 1


def test_groups_diversity_and_the_steps_of_a_search(cli):
    cli.load(table(",", x=[0, 1, 2, 10, 11, -20.5], doc=[*"aaabbc"]), "--scale")
    assert ids(cli, "--like", 0, "--group-by", "doc", "--per-group", 2, "--limit", 2) == [
        0,
        1,
        3,
        4,
    ]
    assert ids(cli, "--like", 0, "--diversity", 1, "--limit", 3) == [0, 5, 4]
    assert " ms" in cli("explain", "t", "--like", 0, "--diversity", 0.5)
    for command in ("search", "explain"):
        assert "needs --group-by" in cli(command, "t", "--like", 0, "--per-group", 2, code=1)
        assert "by examples" in cli(command, "t", "--like=0", "--like=1", "--diversity=1", code=1)


def test_a_view_is_searched_by_its_key(cli):
    cli.db.connection.execute(
        "CREATE TABLE parts (sku text PRIMARY KEY, shape vector(2));"
        "INSERT INTO parts VALUES ('a', '[0,0]'), ('b', '[1,0]'), ('c', '[5,0]');"
        "CREATE VIEW t AS SELECT * FROM parts WHERE sku <> 'b'"
    )
    assert ids(cli, "--like", "c", "--key", "sku") == ["c", "a"]
    assert "--key" in cli("search", "t", "--like", "c", code=1)
    assert "no collection" in cli("info", "t", code=1)


def test_maintain_does_what_is_due_and_then_nothing(cli):
    cli.db.connection.execute("CREATE TABLE t (id integer PRIMARY KEY, x real)")
    cli.db.create_space("t", "near", {"x": "number"})
    cli.db.connection.execute("INSERT INTO t SELECT n, n * n FROM generate_series(1, 50) AS n")
    assert "would run" in cli("maintain", "--dry-run")
    assert [repair["error"] for repair in cli.json("maintain")][:1] == [None]
    assert cli.db.space("t", "near").definition["x"]["scale"] > 0
    assert cli("maintain") == ""


def test_the_extension_is_added_used_and_taken_out_again(db, native, tmp_path, capsys, rng):
    def state():
        asked = (
            "SELECT to_regtype('weighted_query') IS NOT NULL, bool_and(portable) FROM cdr.indexes"
        )
        return db.connection.execute(asked).fetchone()

    cli = Cli(db, tmp_path, capsys)
    cli.load(table(",", embedding=rng.normal(size=(60, 24)).round(2).tolist()), "--no-sketches")
    cli("index", "t", "--portable")
    assert state() == (True, True)
    cli("index", "t", "--rebuild")
    assert state() == (True, False)
    cli("install", "--native", "--portable", code=1)
    cli("install", "--portable")
    assert state() == (False, True)
    cli("install", "--native")
    assert state() == (True, True)
