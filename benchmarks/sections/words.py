"""A text field beside an embedding: recall, speed, and how well the two find what is meant."""

import json
from collections import Counter
from collections.abc import Sequence

import numpy as np

from benchmarks import families, glosses, harness, methods, tables, trials
from benchmarks.glosses import PARAPHRASE, RARE, REWORDED, Glosses, Query
from benchmarks.methods import DEFAULT
from benchmarks.pages import Run
from benchmarks.records import EXACT
from benchmarks.study import add_costs, add_searches
from benchmarks.trials import Case, Connection, Method, Series
from benchmarks.verdicts import judge_search

WORDS, MEANING, BOTH = ["body"], ["meaning"], ["body", "meaning"]
ALONE = "the embedding alone"
RANKED = "`ts_rank` on a stored `tsvector`"
SCALE = 0.5
QUERIES_FOR_TIMES = 50
# Reciprocal ranks vary much from query to query.
QUERIES_FOR_RANKS = 500
# Reciprocal rank fusion, as it is usually run.
FUSED_ROWS, FUSION_OFFSET = 100, 60


def _load(run: Run, data: Glosses) -> None:
    """The peer's table is the same, with the words stored beside the text."""
    conn = run.db.connection
    dims = data.embeddings.shape[1]
    conn.execute(
        f"CREATE TABLE docs (id int PRIMARY KEY, body text, meaning vector({dims}) STORAGE PLAIN)"
    )
    with conn.cursor().copy("COPY docs FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int4", "text", "vector"])
        for row in zip(range(len(data.texts)), data.texts, data.embeddings, strict=True):
            copy.write_row(row)
    conn.execute(
        "CREATE TABLE peer (LIKE docs INCLUDING STORAGE, words tsvector);"
        " INSERT INTO peer SELECT *, to_tsvector('simple', body) FROM docs;"
        " CREATE INDEX ON peer USING gin (words)"
    )
    for table in ("docs", "peer"):
        harness.settle(run.db, table)
    conn.execute(
        """SELECT cdr.create_space('docs', 'find', '{"body": "text", "meaning": "cosine"}')"""
    )


def _spelled(query: Query, fields: Sequence[str]) -> str:
    values = {"body": query.text, "meaning": query.embedding.astype(float).round(8).tolist()}
    return json.dumps({field: values[field] for field in fields})


def _search(
    conn: Connection, spelled: str, rows: int = 10, exact: bool = False
) -> list[tuple[int, float]]:
    statement = (
        "SELECT id::int, distance"
        " FROM cdr.search('docs', 'find', %s::jsonb, max_results => %s::int, exact => %s)"
    )
    return conn.execute(statement, (spelled, rows, exact), prepare=True).fetchall()


def _ours(spelling: str, exact: bool = False) -> Method:
    return Method(
        lambda conn, query, _: [hit[0] for hit in _search(conn, query[spelling], 10, exact)]
    )


def _by_ts_rank(conn: Connection, query: dict[str, str], _: None) -> list[int]:
    statement = (
        "SELECT id FROM peer WHERE words @@ %(any)s::tsquery"
        " ORDER BY ts_rank(words, %(any)s::tsquery) DESC LIMIT 10"
    )
    return methods.ids(conn, statement, any=query["any word"])


class Truth:
    """The distances in NumPy, from the lexemes that PostgreSQL finds."""

    def __init__(self, conn: Connection, data: Glosses) -> None:
        self.conn, self.embeddings = conn, data.embeddings
        self.squared_spread = 2 * data.embeddings.var(axis=0).sum()
        postings = conn.execute(
            "SELECT lexeme, array_agg(id), array_agg(cardinality(positions))"
            " FROM peer, unnest(words) GROUP BY 1"
        )
        self.postings = {word: (np.array(rows), np.array(times)) for word, rows, times in postings}
        lengths = np.zeros(len(data.texts))
        for rows, times in self.postings.values():
            lengths[rows] += times
        self.damping = 1.2 * (0.25 + 0.75 * lengths / lengths.mean())

    def cases(self, query: Query) -> tuple[Case, Case]:
        """For both fields, and for words alone."""
        lexemes = "SELECT tsvector_to_array(v), v::text FROM strip(to_tsvector('simple', %s)) AS v"
        [(words, quoted)] = self.conn.execute(lexemes, [query.text])
        scores, most = np.zeros(len(self.damping)), 0.0
        for word in words:
            rows, times = self.postings.get(word, (np.zeros(0, int),) * 2)
            count = max(len(rows), 1)
            idf = np.log(1 + (len(scores) - count + 0.5) / (count + 0.5))
            scores[rows] += idf * times / (times + self.damping[rows])
            most += idf
        by_words = (1 - scores / most) / SCALE**2
        by_meaning = (2 - 2 * self.embeddings @ query.embedding) / self.squared_spread
        spellings = {
            "both": _spelled(query, BOTH),
            "words": _spelled(query, WORDS),
            "meaning": _spelled(query, MEANING),
            "any word": quoted.replace(" ", " | "),
        }
        return (
            Case(spellings, None, families.neighbours(by_words + by_meaning)),
            Case(spellings, None, families.neighbours(by_words)),
        )


def _reciprocal_ranks(conn: Connection, query: Query) -> dict[str, float]:
    """Within the first ten. Fusion takes no row that has none of the words from their list."""
    no_word = 1 / SCALE
    words, meaning = (
        [
            row
            for row, distance in _search(conn, _spelled(query, one), FUSED_ROWS)
            if distance < most
        ]
        for one, most in ((WORDS, no_word), (MEANING, np.inf))
    )
    fused: Counter[int] = Counter()
    for ranking in (meaning, words):
        fused.update({row: 1 / (FUSION_OFFSET + rank) for rank, row in enumerate(ranking, 1)})
    rankings = {
        "words": words[:10],
        "meaning": meaning[:10],
        "both": [row for row, _ in _search(conn, _spelled(query, BOTH))],
        "fusion": [row for row, _ in fused.most_common(10)],
    }
    return {
        name: 1 / (rows.index(query.answer) + 1) if query.answer in rows else 0
        for name, rows in rankings.items()
    }


def _judge_ranks(run: Run, queries: dict[str, list[Query]]) -> None:
    table = []
    for name in (RARE, PARAPHRASE, REWORDED):
        ranks = [_reciprocal_ranks(run.db.connection, query) for query in queries[name]]
        mean = {method: float(np.mean([one[method] for one in ranks])) for method in ranks[0]}
        error = np.std([one["both"] - one["fusion"] for one in ranks]) / np.sqrt(len(ranks))
        table.append([name, len(ranks), *(f"{rank:.3f}" for rank in [*mean.values(), error])])
        single = max(mean["words"], mean["meaning"])
        run.page.judge(
            f"{name}: mean reciprocal rank",
            "above fusion's, and within 0.1 of the better field's",
            f"{mean['both']:.3f}, against {mean['fusion']:.3f} and {single:.3f}",
            mean["both"] > mean["fusion"] and mean["both"] >= single - 0.1,
        )
    run.page.add_table(
        "Finding the gloss that a query was made from",
        "A cell is the mean reciprocal rank within the first ten, at default weights. Reciprocal"
        f" rank fusion takes {FUSED_ROWS} rows from each field, with k = {FUSION_OFFSET}.",
        [
            "query",
            "queries",
            "words",
            "meaning",
            "both",
            "fusion",
            "standard error of both − fusion",
        ],
        table,
    )


def measure(run: Run) -> None:
    conn, data = run.db.connection, glosses.load(run.capped(glosses.GLOSSES))
    queries = glosses.queries(data, run.queries if run.rows else QUERIES_FOR_RANKS)
    _load(run, data)
    build = tables.build_ours(run.db, "docs", column="find")

    truth = Truth(conn, data)
    by_both = {DEFAULT: _ours("both"), ALONE: _ours("meaning")}
    by_words = {DEFAULT: _ours("words"), RANKED: Method(_by_ts_rank)}
    hybrid: dict[str, dict[str, Series]] = {}
    alone: dict[str, dict[str, Series]] = {}
    for name in (name for name in queries if name != REWORDED):
        both, words = zip(*map(truth.cases, queries[name][: run.queries]), strict=True)
        hybrid[name] = trials.compare(conn, by_both, both, QUERIES_FOR_TIMES)
        alone[name] = trials.compare(conn, by_words, words, QUERIES_FOR_TIMES)
        found, other = hybrid[name].values()
        judge_search(run.page, f"both: {name}", found, 0.97, other, 2.5, "× the embedding alone")
        found, other = alone[name].values()
        judge_search(run.page, f"words: {name}", found, 1, other, 1, "× ts_rank")
        hybrid[name][EXACT] = trials.measure(conn, _ours("both", exact=True), both[:2])

    note = (
        f"The table has {len(data.texts):,} of WordNet's glosses, each embedded by MiniLM."
        f" {glosses.HOW_QUERIES_ARE_MADE} Recall is against the distance in NumPy, so that of a"
        " peer says only how far its ranking agrees."
    )
    add_searches(run.page, "Words and meaning", note, hybrid)
    add_searches(run.page, "Words alone", "The peer has a GIN index, and matches any word.", alone)
    _judge_ranks(run, queries)
    add_costs(run.page, {"words and meaning": (build, None)})
