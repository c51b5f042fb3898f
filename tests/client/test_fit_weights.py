"""`fit_weights` on logs that are simulated from known weights."""

import datetime

import numpy as np
import pytest

from cdr_pg import ConflictError, InvalidInputError
from cdr_pg.sketch.choices import Choices

FIELDS = {"a": 1, "b": 1, "c": 2, "d": 2}
SHARES = np.array([6, 0.2, 1, 0])
ROWS = np.float32(np.random.default_rng(5).normal(size=(300, 6)))


@pytest.fixture(scope="module")
def items(shared_db):
    items = shared_db.create_collection("items", 6, fields=FIELDS, sketches=False)
    items.upsert(range(len(ROWS)), ROWS)
    return items


def parts_of(query, shown):
    return np.add.reduceat((ROWS[shown] - query) ** 2, [0, 1, 2, 4], axis=1)


def simulate(rng, count, shares):
    """People see the ten nearest rows under equal weights, and choose by their own, with noise."""
    log = []
    for query in rng.normal(size=(count, 6)):
        shown = np.argsort(((ROWS - query) ** 2).sum(axis=1))[:10]
        dislike = parts_of(query, shown) @ shares + 0.7 * rng.normal(size=10)
        log.append((query, shown[dislike.argmin()], shown))
    return log


def mean_reciprocal_rank(log, shares):
    orders = (shown[np.argsort(parts_of(query, shown) @ shares)] for query, _, shown in log)
    return np.mean([1 / (1 + list(o).index(e[1])) for o, e in zip(orders, log, strict=True)])


def test_500_searches_come_close_to_the_true_weights(items, rng):
    log, unseen = simulate(rng, 500, SHARES), simulate(rng, 2000, SHARES)
    fit = items.fit_weights(log)
    shares = np.array([fit.weights[field] for field in FIELDS]) ** 2
    assert mean_reciprocal_rank(unseen, shares) > mean_reciprocal_rank(unseen, SHARES) - 0.02
    assert fit.before == pytest.approx(mean_reciprocal_rank(log, np.ones(4)))
    assert fit.after == pytest.approx(mean_reciprocal_rank(log, SHARES), abs=0.02)
    assert (fit.within_noise, fit.searches, fit.skipped) == (False, 500, 0)
    assert shares.mean() == pytest.approx(1)
    assert "noise" not in str(fit)


@pytest.mark.parametrize(("count", "shares"), [(200, np.zeros(4)), (5, SHARES)])
def test_random_clicks_and_a_small_log_show_no_gain(items, rng, count, shares):
    fit = items.fit_weights(simulate(rng, count, shares))
    assert fit.within_noise
    assert "no gain" in str(fit)
    assert list(fit.weights.values()) == pytest.approx([1] * 4, abs=0.5)


def test_the_fit_does_not_depend_on_a_fields_units(rng):
    log = simulate(rng, 500, SHARES)
    searches = [parts_of(q, [chosen, *shown[shown != chosen]]) for q, chosen, shown in log]
    units = np.array([1e-8, 1e10, 1, 1])
    shares = Choices.of([parts * units for parts in searches]).fit() * units
    assert mean_reciprocal_rank(log, shares) > mean_reciprocal_rank(log, SHARES) - 0.02


def test_a_tie_earns_the_mean_of_its_ranks():
    choices = Choices.of([np.array([[1.0, 0], [0, 0], [0, 1], [2, 2]]), np.zeros((2, 2))])
    assert choices.reciprocal_ranks(np.ones(2)) == pytest.approx([(1 / 2 + 1 / 3) / 2, 3 / 4])
    assert list(choices[np.array([False, True])].fit()) == [1, 1]


def test_a_space_whose_rows_come_and_go(db, conn):
    conn.execute("""
        CREATE TABLE t (day date, n int, x int, y int, z int, PRIMARY KEY (day, n));
        INSERT INTO t SELECT '2024-01-01', i, i, i * 7 % 30, nullif(i % 4, 0)
        FROM generate_series(0, 29) AS i""")
    space = db.create_space("t", "s", {"x": "number", "y": "number", "z": "number"})
    keys = [(datetime.date(2024, 1, 1), n) for n in range(30)]
    log = [({"x": n, "y": 15}, keys[n], keys[max(n - 4, 0) : n + 5]) for n in range(30)]
    conn.execute("DELETE FROM t WHERE n IN (3, 4)")
    fit = space.fit_weights([*log, ({"x": 1}, None, keys), ({"x": 1}, keys[5], keys[3:6])])
    assert (fit.searches, fit.skipped, fit.within_noise) == (28, 4, False)
    assert fit.weights["x"] > fit.weights["z"] == 1 > fit.weights["y"]
    with pytest.raises(InvalidInputError, match=r"search 2 of the log: .*colour"):
        space.fit_weights([log[0], ({"colour": 1}, keys[0], keys)])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ((ROWS[0], 1), "search 2 of the log: it must be a query"),
        ((ROWS[0], 1, "12"), "search 2 of the log: .* list of ids"),
        ((ROWS[0], "one", [1, 2]), "search 2 of the log: .*not an integer"),
        (([1, 2], 1, [1, 2]), "search 2 of the log: .*has 2 values"),
        ((ROWS[0], 999, [1, 2]), "the log has 1 of 2"),
    ],
)
def test_a_bad_log_is_refused(items, entry, message):
    with pytest.raises(InvalidInputError, match=message):
        items.fit_weights([(ROWS[0], 1, [1, 2]), entry])


def test_a_column_without_fields_is_refused(db):
    with pytest.raises(ConflictError, match="at least two fields"):
        db.create_collection("t", 6, sketches=False).fit_weights([])
