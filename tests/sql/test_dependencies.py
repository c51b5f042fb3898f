"""Citus sends objects to its workers in the order of their dependencies, and refuses a circle.

It has one dependency that PostgreSQL does not. If a view, an index, or a function with a RETURN or
BEGIN ATOMIC body reads a field of a table, view or composite type, then that table, view or type
depends on every function that the reader calls. To break a circle, write the reader in PL/pgSQL,
or read the field in a function that calls nothing else. This test needs no Citus.
"""

from graphlib import TopologicalSorter

EDGES = """
WITH merged AS (  -- A row type, its array type and a view's rule all stand for the relation.
    SELECT t.tableoid AS class, t.oid, coalesce(element.typrelid, t.typrelid) AS relation
    FROM pg_type t LEFT JOIN pg_type element ON element.oid = t.typelem
    UNION ALL
    SELECT tableoid, oid, ev_class FROM pg_rewrite
), edges AS (
    SELECT classid, objid, refclassid, refobjid FROM pg_depend WHERE deptype = 'n'
    UNION
    SELECT reads.refclassid, reads.refobjid, calls.refclassid, calls.refobjid
    FROM pg_depend reads JOIN pg_depend calls USING (classid, objid)
    WHERE reads.refclassid = 'pg_class'::regclass AND reads.deptype = 'n'
        AND calls.refclassid = 'pg_proc'::regclass
)
SELECT
    coalesce(pg_describe_object('pg_class'::regclass, a.relation, 0),
        pg_describe_object(classid, objid, 0)),
    coalesce(pg_describe_object('pg_class'::regclass, b.relation, 0),
        pg_describe_object(refclassid, refobjid, 0))
FROM edges
LEFT JOIN merged a ON (a.class, a.oid) = (classid, objid) AND a.relation <> 0
LEFT JOIN merged b ON (b.class, b.oid) = (refclassid, refobjid) AND b.relation <> 0
WHERE objid >= 16384 AND refobjid >= 16384
    AND NOT EXISTS (SELECT FROM pg_depend d WHERE d.objid = edges.objid AND d.deptype = 'e')
"""


def test_no_circle_in_the_schema_or_in_what_it_makes_for_a_table(conn):
    conn.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v vector(4), w vector(4), price real);
        INSERT INTO t SELECT i, v, v, i FROM generate_series(1, 400) AS i,
            LATERAL (SELECT ARRAY[least(i, 200), 1, 2, 3]) AS repeated (v);
        SELECT cdr.create_index('t', 'v', fields => '{"a": 2, "b": 2}', field_graphs => true);
        SELECT cdr.create_matrix('m', 4, 1), cdr.attach('t', 'w', 'm'), cdr.create_index('t', 'w');
        SELECT cdr.create_space('t', 's', '{"v": "l2", "price": "log", "id": "category"}');
        SELECT cdr.create_index('t', 's')""")
    order = TopologicalSorter()
    for dependent, needed in conn.execute(EDGES):
        if dependent != needed:
            order.add(dependent, needed)
    assert "function cdr._matrix(text)" in order.static_order()
