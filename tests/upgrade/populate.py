"""A program for an earlier release: it stores one of everything, and uses every public routine."""

import sys

import numpy as np

import cdr_pg

ROWS = np.float32(np.random.default_rng(0).normal(size=(200, 8)))

TABLES = """
CREATE TABLE events (id int PRIMARY KEY, embedding vector(8)) PARTITION BY RANGE (id);
CREATE TABLE events_low PARTITION OF events FOR VALUES FROM (MINVALUE) TO (100);
CREATE TABLE events_high PARTITION OF events DEFAULT;
CREATE TABLE moving (id int PRIMARY KEY, embedding halfvec(8));
INSERT INTO events SELECT id, embedding FROM items;
INSERT INTO moving SELECT id, embedding FROM items;

SELECT cdr.create_matrix('whole', 8, compression => 1), cdr.create_matrix('next', 8, 2, seed => 5);
SELECT cdr.attach('events', 'embedding', 'whole'), cdr.create_index('events', 'embedding');
SELECT cdr.attach('moving', 'embedding', 'whole'), cdr.start_move('moving', 'embedding', 'next');
"""

# An index of each kind that came with format 2, and a space that has an index and sketches.
FORMAT_2 = """
CREATE TABLE newer AS
SELECT id, embedding AS plain, embedding AS sketched, id % 7 AS rooms FROM items WHERE id >= 0;
ALTER TABLE newer ADD PRIMARY KEY (id);
SELECT cdr.create_index('newer', 'plain', fields => '{"a": 4, "b": 4}', field_graphs => true);
SELECT cdr.attach('newer', 'sketched', 'whole');
SELECT cdr.create_index('newer', 'sketched', source => 'sketches');
SELECT cdr.create_space('newer', 'alike', '{"plain": "l2", "rooms": "number"}');
SELECT cdr.create_space_matrix('newer', 'alike', 'alike');
SELECT cdr.attach('newer', 'alike', 'alike');
SELECT cdr.create_index('newer', 'alike', source => 'originals');
"""

# What came with format 3: a compact index, and a space with a cap and the newer kinds.
FORMAT_3 = """
CREATE TABLE third AS
SELECT id, embedding, id % 80 AS lat, id % 50 AS lon, ARRAY[id % 3, 3 + id % 5] AS tags FROM items;
ALTER TABLE third ADD PRIMARY KEY (id);
SELECT cdr.create_index('third', 'embedding', fields => '{"a": 4, "b": 4}', compact => true);
SELECT cdr.create_space('third', 'near', '{"tags": "tags", "id": {"kind": "count", "cap": 2},
    "place": {"kind": "geo", "columns": ["lat", "lon"]}}');
SELECT cdr.create_index('third', 'near');
CREATE VIEW near AS SELECT id, distance FROM cdr.search(
    'third', 'near', '{"tags": [1, 4], "id": 20, "place": [30, 30]}', candidates => 200);
CREATE TABLE near_before AS TABLE near;
"""

USERS_OBJECTS = """
CREATE VIEW nearest AS
SELECT * FROM cdr.search(
    'items', 'embedding', '[1,0,1,0,1,0,1,0]', '{"title": 2}', candidates => 200);
CREATE VIEW nearest_path AS
SELECT path FROM cdr.explain('items', 'embedding', '[1,0,1,0,1,0,1,0]', candidates => 20);
CREATE FUNCTION closest(query vector) RETURNS text
RETURN (SELECT id FROM cdr.search('items', 'embedding', query, max_results => 1, exact => true));
CREATE FUNCTION reindex_items() RETURNS void
BEGIN ATOMIC SELECT cdr.create_index('items', 'embedding', rebuild => true); END;
CREATE VIEW my_indexes AS SELECT * FROM cdr.indexes;
CREATE VIEW my_attachments AS SELECT * FROM cdr.attachments;
CREATE VIEW my_matrices AS SELECT * FROM cdr.matrices;
CREATE TABLE kept AS SELECT cdr.sketch('whole', embedding) AS sketch FROM items WHERE id = 0;
CREATE SCHEMA uses;
"""

# One call of each public function, with every argument by name. The views are never read.
CALLS = r"""
SELECT format('SELECT * FROM cdr.%I(%s)', proname, (
    SELECT string_agg(format('%I => NULL::%s', proargnames[n], regexp_replace(
        format_type(type, NULL), '^any\w+', 'real[]')), ', ' ORDER BY n)
    FROM unnest(proargtypes) WITH ORDINALITY AS argument (type, n))), prorettype = 'void'::regtype
FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace AND proname !~ '^_' AND prokind = 'f'
"""


def main(target, version):
    assert cdr_pg.__version__ == version
    with cdr_pg.connect(target) as db:
        db.install()
        items = db.create_collection("items", 8, 2, fields={"title": 4, "body": 4})
        items.upsert(range(200), ROWS, [{"odd": n % 2} for n in range(200)])
        items.create_index()
        db.create_collection("lean", 8, 1, keep_originals=False).upsert(range(200), ROWS)
        conn = db.connection
        conn.execute(TABLES)
        conn.execute(USERS_OBJECTS)
        if version != "0.1.0":
            conn.execute(FORMAT_2)
            conn.execute("CREATE VIEW my_spaces AS SELECT * FROM cdr.spaces")
            conn.execute("CREATE VIEW my_calibrations AS SELECT * FROM cdr.calibrations")
        if version not in ("0.1.0", "0.2.0"):
            conn.execute(FORMAT_3)
        for number, (call, is_void) in enumerate(conn.execute(CALLS).fetchall()):
            query = call.replace("*", "1") if is_void else call
            conn.execute(f"CREATE VIEW uses.call_{number} AS {query}")
        conn.execute("CREATE TABLE calls (statement text)")
        conn.execute(f"INSERT INTO calls SELECT format FROM ({CALLS}) AS calls")


if __name__ == "__main__":
    main(*sys.argv[1:])
