"""From a file of text to a search by words and meaning."""

import shlex

import numpy as np
import pytest

import cdr_pg

TOPICS = ["cat pet kitten purr", "valve pipe water tap", "bicycle tyre wheel pedal"]
NOTES = """title,body
Tom,"The cat sleeps all day, and it will purr at night"
XK-204,"A valve that stops the water in a pipe.
It fits any tap"
XK-310,A larger valve for a larger pipe or tap
-Flat,How to mend the tyre of a bicycle wheel
NA,
"""


def by_topic(texts):
    words = [text.lower().split() for text in texts]
    return [[0.1 + sum(map(w.count, topic.split())) for topic in TOPICS] for w in words]


@pytest.fixture
def embedded():
    """The texts that the model "topics" was given as rows."""
    seen = []
    cdr_pg.register_model("topics", lambda t: seen.extend(t) or by_topic(t), for_queries=by_topic)
    return seen


BOTH = ["--kind", "title=text", "--embed", "body", "--model", "topics"]


def found(cli, *options, name="t"):
    return [hit["id"] for hit in cli.json("search", name, *options)]


def test_two_commands_give_a_search_by_words_and_meaning(cli, embedded):
    cli.load(NOTES, "--scale", *BOTH)
    assert found(cli, "--text", "a kitten")[0] == 0
    assert found(cli, "--text", "water XK-310")[:2] == [2, 1]
    assert found(cli, "--text", "kitten XK-310", "--shares", "title=1")[0] == 2
    assert found(cli, "--text", "kitten XK-310", "--shares", "meaning=1")[0] == 0
    assert found(cli, "--text", "kitten", "--query", "meaning=pedal")[0] == 3
    assert "with --text" in cli("search", "t", "--query", "a kitten", code=1)
    header, first, *_ = cli("search", "t", "--text", "tap XK-204").splitlines()
    assert header.split() == ["id", "distance", "title", "meaning"]
    assert "in a pipe. It fits" in first
    assert "no words" in cli("search", "t", "--text", " ", code=1)


def test_prose_is_pointed_out_with_options_that_work(cli, embedded):
    message = cli.load(NOTES, "--scale", "--guess", code=1)
    hint = shlex.split(message.partition("holds prose; ")[2].partition(" searches")[0])
    cli.load(NOTES, *hint, "--model", "topics", "--kind", "body=text:english")
    assert found(cli, "--text", "sleeping", "--shares", "body=1")[0] == 0
    assert found(cli, "--text", "pedal")[0] == 3


def test_a_load_that_was_stopped_goes_on_and_only_new_texts_are_embedded(cli, embedded):
    def stops(texts):
        if len(embedded) > 250:
            raise KeyboardInterrupt
        embedded.extend(texts)
        return by_topic(texts)

    content = "body\n" + "".join(f"note {n} on the {TOPICS[n % 3]}\n" for n in range(300))
    options = ["--embed", "body", "--model", "topics"]
    cdr_pg.register_model("topics", stops)
    cli.load(content, *options, code=130)
    assert "`cdr-pg embed t` does the rest" in cli.notes
    cdr_pg.register_model("topics", by_topic)
    assert "has no ids" in cli.load(content.replace("note 7", "line 7"), *options, code=1)
    cli.load(content, *options)
    assert "Embedded 44 texts" in cli.notes
    cli.load(content.replace("note 7 ", "line 7 "), "--first-id", 0)
    assert "Embedded 1 text." in cli.notes
    cli.db.connection.execute("UPDATE t SET body = 'pedal' WHERE id = 0")
    cli("embed", "t")
    stored = cli.db.connection.execute("SELECT body, meaning::real[] FROM t").fetchall()
    texts, vectors = zip(*stored, strict=True)
    assert np.allclose(vectors, by_topic(texts))


def test_text_survives_an_export_and_contradictions_are_refused(cli, embedded):
    cli.load(NOTES, *BOTH)
    cli("export", "t", cli.folder / "out.csv")
    options = shlex.split(cli.notes.partition("load the file with ")[2].partition(".\n")[0])
    cli("load", "back", cli.folder / "out.csv", *options)
    rows = "SELECT id, title, body, meaning::text FROM {} ORDER BY id"
    first, second = (cli.db.connection.execute(rows.format(t)).fetchall() for t in ("t", "back"))
    assert first == second
    assert "--model" in cli.load(NOTES, "--embed", "body", "--model", "other", code=1)
    assert "--embed title" in cli.load(NOTES, "--embed", "title", code=1)
    assert "needs --embed" in cli.load(NOTES, "--model", "topics", code=1)
    cli.load("id,x\n1,2\n", name="plain")
    assert "no field takes text" in cli("search", "plain", "--text", "valve", code=1)
