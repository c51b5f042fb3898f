"""Search by examples: how good the next page is."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import harness, methods, tables
from benchmarks.pages import Run
from benchmarks.sections import learning_people
from benchmarks.sections.learning_people import PAGE, TABLE_ROWS, VECTOR_ROWS, People

TABLE = "liking"
PUSHES = (0, 0.5, 1, 1.5, 2.5, 4)
WRONG_SHARE = 0.1
ARGUMENTS = f"'{TABLE}', 'embedding', %(liked)b::integer[], %(disliked)b::integer[], %(query)b"

Rows = NDArray[np.int_]
Marks = NDArray[np.bool_]
# From the rows that each person has seen, and which of them were liked, to each one's next page.
NextPage = Callable[[Rows, Marks], Rows]


def _load(run: Run, people: People) -> None:
    if not people.kinds:
        tables.load(run.db, TABLE, people.data)
        return
    conn = run.db.connection
    columns = (f"{c} {'text' if k == 'category' else 'float8'}" for c, k in people.kinds.items())
    conn.execute(f"DROP TABLE IF EXISTS {TABLE}")
    conn.execute(f"CREATE TABLE {TABLE} (id integer PRIMARY KEY, {', '.join(columns)})")
    with conn.cursor().copy(f"COPY {TABLE} FROM STDIN") as copy:
        for number, row in enumerate(people.records.to_numpy(object)[: len(people.data.rows)]):
            copy.write_row((number, *row))
    conn.execute("SELECT cdr.create_space(%s, 'embedding', %s)", (TABLE, json.dumps(people.kinds)))
    harness.settle(run.db, TABLE)


def _arguments(people: People, seen: Rows, likes: Marks) -> list[dict[str, Any]]:
    queries: Any = people.data.queries
    if people.kinds:
        queries = map(json.dumps, people.records[-len(queries) :].to_dict("records"))
    return [
        {"liked": rows[liked].tolist(), "disliked": rows[~liked].tolist(), "query": query}
        for rows, liked, query in zip(seen, likes, queries, strict=True)
    ]


def _nearest_unseen(people: People, queries: Any, seen: Rows) -> Rows:
    rows = people.data.rows
    distances = np.einsum("ij,ij->i", rows, rows) - 2 * np.asarray(queries, rows.dtype) @ rows.T
    np.put_along_axis(distances, seen, np.inf, axis=1)
    return np.argpartition(distances, PAGE, axis=1)[:, :PAGE]


def _first_page(people: People) -> Rows:
    return _nearest_unseen(people, people.data.queries, np.empty((len(people.wanted), 0), int))


def _rocchio(people: People, push: float) -> NextPage:
    def moved(query: Any, rows: Any, liked: Marks) -> Any:
        mean = np.vstack([query, rows[liked]]).mean(axis=0)
        return mean if liked.all() else mean + push * (mean - rows[~liked].mean(axis=0))

    return lambda seen, likes: _nearest_unseen(
        people, list(map(moved, people.data.queries, people.data.rows[seen], likes)), seen
    )


def _ours(run: Run, people: People) -> NextPage:
    statement = f"SELECT id FROM cdr.recommend({ARGUMENTS}, {PAGE})"
    return lambda seen, likes: np.array(
        [
            methods.ids(run.db.connection, statement, **own)
            for own in _arguments(people, seen, likes)
        ]
    )


def _precisions(people: People, next_page: NextPage) -> NDArray[np.float64]:
    """For each person: after one round, after two, and after one with some marks wrong."""
    first = _first_page(people)
    likes = people.likes(first)
    second = next_page(first, likes)
    third = next_page(np.hstack([first, second]), np.hstack([likes, people.likes(second)]))
    wrong = np.random.default_rng(0).random(likes.shape).argsort(axis=1) < WRONG_SHARE * PAGE
    pages = second, third, next_page(first, likes ^ wrong)
    return np.array([np.take_along_axis(people.wanted, p, axis=1).mean(axis=1) for p in pages])


def _compare(run: Run, people: People) -> list[list[str]]:
    name, queries = people.data.name, people.data.queries
    plain = _precisions(people, lambda seen, _: _nearest_unseen(people, queries, seen)).mean(axis=1)
    pushed = np.array([_precisions(people, _rocchio(people, push)) for push in PUSHES])
    ours, lines = _precisions(people, _ours(run, people)), []
    for step, marks in enumerate(["20", "40, in two rounds", "20, two of them wrong"]):
        best = pushed[:, step].mean(axis=1).argmax()
        own, peer = ours[step].mean(), pushed[best, step].mean()
        error = (ours[step] - pushed[best, step]).std(ddof=1) / np.sqrt(len(queries))
        cells = f"{plain[step]:.3f}", f"{peer:.3f} ({PUSHES[best]})", f"{own:.3f}"
        lines.append([name, marks, *cells, f"{own - peer:+.3f} ± {error:.3f}"])
    return lines


def measure(run: Run) -> None:
    precisions = []
    few, many = run.queries, run.queries * 2
    for people_of, rows, count, is_indexed in [
        (learning_people.weather, TABLE_ROWS, few, False),
        (learning_people.flights, TABLE_ROWS, few, False),
        (learning_people.fashion, VECTOR_ROWS, many, True),
        (learning_people.nouns, VECTOR_ROWS, many, True),
        (learning_people.digits, VECTOR_ROWS, run.queries, False),
    ]:
        people = people_of(run.capped(rows), count)
        _load(run, people)
        if is_indexed:
            tables.build_ours(run.db, TABLE)
        precisions += _compare(run, people)
    run.page.add_table(
        "Search by examples",
        f"A simulated person searches, marks the first {PAGE} hits, and asks for {PAGE} more. "
        "A cell is the share of those that the person wants. "
        f"On a table ({run.capped(TABLE_ROWS):,} rows in a space of eight fields, {few} people), "
        f"a person wants the {learning_people.WANTED_ROWS} rows that are nearest in "
        f"{learning_people.COLUMNS_THAT_MATTER} random columns, and likes the better half of each "
        f"page. Elsewhere (up to {run.capped(VECTOR_ROWS):,} vectors; {many} people, or "
        f"{run.queries} for the digits), a person wants and likes the rows of the query's class. "
        "A text's class is its WordNet lexicographer file.\n\n"
        "Rocchio's method moves the query to the mean of itself and the liked rows, and pushes it "
        "away from the mean of the disliked ones. It searches exactly. Each line shows its best "
        f"push of {', '.join(map(str, PUSHES))}, chosen on the same people. `cdr.recommend` has "
        "its one rule, and uses the default index on Fashion-MNIST and the texts. "
        "The difference has its standard error.",
        ["set", "marks", "marks ignored", "Rocchio (push)", "`cdr.recommend`", "less Rocchio"],
        precisions,
    )
