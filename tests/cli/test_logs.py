"""`fit-weights` and `evaluate` on the user's own searches."""

import json

import numpy as np
import pytest

from cdr_pg.cli import logs
from tests.cli.test_notation import table


@pytest.mark.parametrize("option", ["--scale", "--no-sketches"])
def test_every_spelling_of_a_log_gives_the_weights_that_explain_it(cli, rng, option):
    rows = rng.uniform(size=(30, 2)).round(3)
    cli.load(table(",", x=rows[:, 0], y=rows[:, 1]), option)
    likes = range(25)
    shown = [rng.choice(np.delete(range(30), n), 6, replace=False).tolist() for n in likes]
    chosen = [min(ids, key=lambda i: abs(rows[i, 0] - rows[n, 0])) for n, ids in enumerate(shown)]
    x, y = rows[likes].T.tolist()
    lines = [
        {"query": {"x": x[n], "y": y[n]}, "chosen": chosen[n], "shown": shown[n]} for n in likes
    ]
    files = {
        "a.jsonl": "\n".join(map(json.dumps, [*lines, lines[0] | {"chosen": None}])),
        "b.csv": table(X=x, y=y, Chosen=chosen, shown=shown),
        "c.csv": table(
            like=[*likes, 99],
            chosen=[*map(float, chosen), 1],
            shown=[" ".join(map(str, ids)) for ids in [*shown, [1, 2]]],
        ),
    }
    fits = []
    for name, content in files.items():
        (cli.folder / name).write_text(content)
        fits += cli.json("fit-weights", "t", cli.folder / name)
    assert "Passed over 1 row" in cli.notes
    assert fits[0]["weights"]["x"] > 2 * fits[0]["weights"]["y"]
    assert fits[0]["after"] > fits[0]["before"]
    for fit in fits:
        assert (fit["searches"], fit["weights"]) == (25, pytest.approx(fits[0]["weights"], 1e-3))

    (log := cli.folder / "bad.csv").write_text("query,chosen,shown\nx=1,1,1 2\nz=1,1,1 2\n")
    assert 'line 3: there is no field "z"' in cli("fit-weights", "t", log, code=1)


def test_evaluate_takes_a_filter_and_a_file_of_searches(cli):
    cli.load("id,x,y,kind\n1,1,5,a\n2,2,3,b\n3,4,9,a\n4,7,1,b\n")
    (path := cli.folder / "q.csv").write_text('query,weights\n"x=1,y=2",x=3\n"4,5",\n')
    queries, sets = logs.searches(cli.db.collection("t"), path)
    assert (queries[1], sets) == ([4, 5], {"weights": [{"x": 3}, {"x": 1, "y": 1}]})
    [found] = cli.json("evaluate", "t", "--queries", path, "--filter", "kind=a")
    assert found["recall"] == 1
    assert found["milliseconds_95"] >= found["milliseconds"] > 0
    assert "has weights" in cli("evaluate", "t", "--queries", path, "--weights", "x=2", code=1)
    assert "knid" in cli("evaluate", "t", "--filter", "knid=a", code=1)

    cli.load('id,embedding\n1,"[1,2]"\n2,"[3,1]"\n', name="plain")
    path.write_text("like\n2\n")
    assert logs.searches(cli.db.collection("plain"), path)[0][0].tolist() == [3, 1]
    np.save(cli.folder / "q.npy", np.eye(2))
    assert cli.json("evaluate", "plain", "--queries", cli.folder / "q.npy")[0]["recall"] == 1
