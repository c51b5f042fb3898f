"""What format version 1 stored must open, whole, in every later release.

The fixture is frozen. tests/fixtures/README.md says what is in it.
"""

import gzip
import json

import numpy as np
import pytest

import cdr_pg
from tests.support import ROOT, assert_in_step, run_program

FIXTURES = ROOT / "tests" / "fixtures"


def test_a_dump_of_format_1(new_database):
    dsn = new_database()
    dump = gzip.decompress((FIXTURES / "format-1.sql.gz").read_bytes()).decode()
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", dsn, input=dump)
    expected = json.loads((FIXTURES / "format-1.json").read_text())
    query, weights = expected["query"], expected["weights"]

    with cdr_pg.connect(dsn) as db:
        db.install()
        assert db.list_collections() == sorted(expected["collections"])
        for name, stored in expected["collections"].items():
            items = db.collection(name)
            assert (len(items), items.matrix.checksum) == (stored["rows"], stored["checksum"])
            hits = items.search(query, weights, 5, candidates=150)
            assert [[str(hit.id), hit.metadata] for hit in hits] == stored["hits"]
            assert [hit.distance for hit in hits] == pytest.approx(stored["distances"], rel=1e-5)
            assert items.explain(query, weights, 5, candidates=150).path == stored["path"]

        # A rebuilt index would hide a change in what indexes hold, so that is pinned too.
        lifted = db.connection.execute(
            "SELECT cdr.lift(embedding_re, embedding_im, blocks_embedding_frame())::real[]"
            " FROM blocks WHERE id = 0"
        )
        np.testing.assert_array_equal(lifted.fetchone()[0], expected["lifted"])
        db.connection.execute("INSERT INTO blocks (id, embedding) VALUES (-1, %s)", [query])
        assert_in_step(db.connection, "blocks", db.matrix("blocks"))
        assert db.doctor(thorough=True) == []
