"""`load --scale` and `--missing keep`, checked against the formula of a space in NumPy."""

import numpy as np
import pandas
import pytest
from sklearn.datasets import load_wine

from tests.cli.test_formats import saved


@pytest.fixture
def frame(rng):
    return pandas.DataFrame(
        {
            "id": np.arange(30) * 2,
            "name": [f"n{n}" for n in range(30)],
            "price": rng.uniform(1e5, 9e5, 30),
            "rooms": rng.integers(1, 6, 30),
            "town": rng.choice(["Oslo", "=Bern", "None"], 30),
            "built": pandas.Timestamp("2000") + pandas.to_timedelta(rng.integers(0, 999, 30), "D"),
            "photo": (rng.integers(1, 99, (30, 3)) / 8).tolist(),
        }
    )


def scaled_gaps(values):
    """Squared differences from the first row, as multiples of their mean over all pairs."""
    values = np.array(list(values), float).reshape(len(values), -1)
    return ((values - values[0]) ** 2).sum(axis=1) / (2 * values.var(axis=0).sum())


def distances(cli, *options, name="t", like=0):
    found = cli.json("search", name, "--like", like, "--limit", 99, *options)
    return [hit["distance"] for hit in sorted(found, key=lambda hit: hit["id"])]


ALL_KINDS = ["--scale", "--categories", "Town", "--kind", "price=log,built=time,photo=cosine"]


def test_each_kind_of_field_adds_its_scaled_term(cli, frame):
    cli.load(frame.to_csv(index=False), *ALL_KINDS)
    towns, photos = frame.town.to_numpy(), np.array(frame.photo.tolist())
    terms = {
        "price": 9 * scaled_gaps(np.log(frame.price)),
        "rooms": scaled_gaps(frame.rooms),
        "town": (towns != towns[0]) / (towns != towns[:, None]).mean(),
        "built": scaled_gaps((frame.built - frame.built[0]).dt.days),
        "photo": scaled_gaps(photos / np.linalg.norm(photos, axis=1, keepdims=True)),
    }
    assert distances(cli, "--weights", "price=3") == pytest.approx(
        np.sqrt(sum(terms.values())), abs=1e-4
    )
    [hit] = cli.json("search", "t", "--like", 0, "--weights", "price=3", "--filter=id=2", "--parts")
    assert hit["parts"] == pytest.approx({name: t[1] for name, t in terms.items()}, abs=1e-4)
    assert (hit["values"]["price"], hit["metadata"]) == (frame.price[1], {"name": "n1"})


def test_the_nearest_wines_share_their_class(cli):
    wines = load_wine(as_frame=True)
    cli.load(wines.data.to_csv(), "--scale")
    space, classes = cli.db.space("t", "alike"), wines.target.to_numpy()
    answers = space.search_many(wines.data, limit=6)
    same = [classes[hit.id] == classes[n] for n, hits in enumerate(answers) for hit in hits[1:]]
    assert np.mean(same) >= 0.92
    assert "largest parts" in cli("search", "t", "--like", 0)


def test_a_missing_value_costs_what_the_others_do_on_average(cli):
    cli.load("id,a,b\n0,1,10\n1,NA,13\n2,5,\n3,2,14\n", "--missing", "keep")
    assert "Missing values: 1 in a, 1 in b." in cli.notes
    a, b = np.mean([0, 16, 1]), np.mean([0, 9, 16])
    assert distances(cli) == pytest.approx(np.sqrt([0, a + 9, 16 + b, 1 + 16]))
    assert distances(cli, like=1)[3] == pytest.approx(1)
    assert "missing" in cli("search", "t", "--like", 0)


def test_a_query_by_names_counts_only_those(cli, frame):
    cli.load(frame.to_csv(index=False), *ALL_KINDS)
    query = f"Photo={frame.photo[4]},town={frame.town[4]}"
    [hit] = cli.json(
        "search", "t", "--query", query, "--query", f"built={frame.built[4]}", "--limit=1"
    )
    assert (hit["id"], hit["distance"]) == (8, pytest.approx(0, abs=1e-3))
    assert not cli.notes
    cli("search", "t", "--query", "town=oslo")
    assert 'No row has "oslo"' in cli.notes
    assert "no value" in cli("search", "t", "--query=rooms=2", "--weights=price=2", code=1)
    assert "name them" in cli("search", "t", "--query=1,2", code=1)


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet"])
def test_an_export_loads_back_with_the_options_that_it_names(cli, frame, suffix):
    frame.loc[3, ["price", "town", "built", "photo"]] = None
    frame = frame.rename(columns={"rooms": "xmin"})
    cli.load(saved(frame.to_parquet), *ALL_KINDS, "--missing", "keep", suffix=".parquet")
    cli("export", "t", cli.folder / f"out{suffix}")
    options = cli.notes.partition("load the file with ")[2].partition(".\n")[0].split()
    cli("load", "back", cli.folder / f"out{suffix}", *options)
    before, after = (
        cli.db.connection.execute(f"SELECT to_jsonb(r) FROM {name} r ORDER BY id").fetchall()
        for name in ("t", "back")
    )
    assert before == after
    assert distances(cli, name="back") == pytest.approx(distances(cli))


def test_a_second_load_keeps_the_scales_until_a_refit(cli, frame):
    cli.load(frame[["id", "name", "price", "rooms"]].to_csv(index=False), "--scale")
    before = distances(cli)
    cli.load(f"rooms,id,price\n{frame.rooms[1]},2,{frame.price[1]}\n3,99,1e9\n")
    assert "refit" in cli.notes
    assert distances(cli)[:30] == pytest.approx(before)
    assert cli.json("search", "t", "--like", 2)[0]["metadata"] == {"name": "n1"}
    cli("refit", "t")
    [info] = cli.json("info", "t")
    assert info["spreads"]["price"] == pytest.approx(np.sqrt(2 * np.var([*frame.price, 1e9])))


def test_the_columns_of_an_array_are_scaled_one_by_one(cli, rng):
    rows = rng.normal(size=(12, 2)) * [1, 1000]
    cli.load(saved(np.save, rows), "--scale", suffix=".npy")
    assert distances(cli) == pytest.approx(np.sqrt(sum(map(scaled_gaps, rows.T))))


def test_what_cannot_be_scaled_as_asked_is_refused_or_pointed_out(cli):
    content = "id,price,day\n1,0,01/02/2024\n2,5,03/02/2024\n"
    for options, message in {
        "--categories day": "need --scale",
        "--scale --kind day=time": "line 2: column \"day\" has '01/02/2024', whose day and month",
        "--scale --kind price=cosine": "can be number or log",
        "--scale --kind cost=log": 'no column "cost"',
        "--scale --compression 2": "has no sketches",
    }.items():
        assert message in cli.load(content, *options.split(), code=1)
    cli.load(content, "--scale", "--kind", "price=log")
    assert '"price" counts as missing in 1 row' in cli.notes
    assert "log cannot use this row's value, 0" in cli("search", "t", "--like", 1, code=1)
    assert "another definition" in cli.load(content, "--scale", "--categories", "day", code=1)
    cli.load(content, name="plain")
    assert "leave out --scale" in cli.load(content, "--scale", name="plain", code=1)
