"""Each fault is found, and its remedy cures it."""

import pytest

from tests.support import assert_in_step, clustered

QUIETLY = "SET session_replication_role = replica; {}; RESET session_replication_role"
# The last step hides that the triggers were ever disabled.
UNSEEN = (
    "ALTER TABLE {{t}} DISABLE TRIGGER USER; {};"
    " SELECT cdr._enable_always(a, '') FROM cdr._attachments a"
)


@pytest.fixture
def items(db, rng):
    items = db.create_collection("it's", 16, 2)
    items.upsert(range(400), clustered(rng, 400, 16))
    items.create_index()
    assert db.doctor() == []
    return items


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        (
            UNSEEN.format("UPDATE {t} SET embedding = embedding + embedding WHERE id < 3"),
            "3 of the",
        ),
        (UNSEEN.format("UPDATE {t} SET embedding = NULL WHERE id = 3"), "stale"),
        (
            UNSEEN.format("UPDATE {t} SET embedding_re = NULL, embedding_im = NULL"),
            "400 rows have no",
        ),
        ("ALTER TABLE {t} DISABLE TRIGGER USER", "trigger is disabled"),
        (
            "UPDATE {t} SET embedding = embedding * array_fill(50, ARRAY[16])::vector",
            "no longer fit",
        ),
        ("UPDATE pg_index SET indisvalid = false WHERE indexprs IS NOT NULL", "interrupted"),
    ],
)
def test_a_remedy_cures_its_fault(db, conn, items, damage, problem):
    conn.execute(damage.format(t='"it\'s"'))
    [finding] = db.doctor()
    assert problem in finding.problem
    conn.execute(finding.remedy)
    assert db.doctor(thorough=True) == []
    assert_in_step(conn, '"it\'s"', items.matrix)


@pytest.mark.parametrize("change", ["seed = 5", "slots[1] = -slots[1]", "checksum = 'x'"])
def test_a_wrong_checksum(db, conn, items, change):
    conn.execute(QUIETLY.format(f"UPDATE cdr._matrices SET {change}"))
    assert "checksum does not match" in db.doctor()[0].problem


def test_an_outdated_schema(db, conn):
    conn.execute("UPDATE cdr._version SET release = '0.0.1', digest = ''")
    assert [finding.remedy for finding in db.doctor()] == ["cdr-pg install"]
    db.install()
    assert db.doctor() == []
