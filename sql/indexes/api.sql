-- Listing indexes. sql/upkeep builds and drops them.

-- These are two views because Citus refuses one that both calls a function and reads a field of its
-- result. OFFSET 0 has the function called once for each index.
CREATE OR REPLACE VIEW cdr._read_indexes AS
SELECT g.relation, g.members, g.columns, i.index
FROM cdr._indexes g
JOIN pg_class c ON c.oid = g.members[1] AND NOT c.relispartition
CROSS JOIN LATERAL (SELECT cdr._read_index(g.function, g.members) OFFSET 0) AS i (index);

CREATE OR REPLACE VIEW cdr._described_indexes AS
SELECT
    i.relation, i.members, (i.index).function, (i.index).complete, (i.index).layout.*,
    coalesce((i.index).layout.space COLLATE "C", a.column_name, i.columns[1]::text) AS column_name, a.matrix,
    (i.index).form
FROM cdr._read_indexes i
LEFT JOIN cdr.attachments a
    ON a.table_name = i.relation AND a.re_column = ANY (i.columns) AND (i.index).layout.source = 'sketches';

CREATE OR REPLACE VIEW cdr.indexes AS
SELECT
    i.relation AS table_name, i.column_name, i.members[1] AS index_name,
    i.complete AND NOT EXISTS (
        SELECT FROM pg_attribute
        WHERE (attrelid, attname) = (i.relation, i.column_name::name)
            AND i.source = 'originals' AND atttypmod NOT IN (-1, i.dims)
    ) AS valid,
    i.function AS frame,
    pg_get_indexdef(i.members[1], 1, true) AS expression,
    cdr._calibration_summary(i.members[1], i.key) COLLATE "C" AS calibration,
    i.source,
    coalesce(i.dims, m.dims) AS dims,
    cdr._fields_json(coalesce(i.field_names, m.field_names), coalesce(i.field_sizes, m.field_sizes)) AS fields,
    coalesce(cardinality(i.graphs) > 1, false) AS field_graphs,
    i.members, options.m, options.ef_construction,
    (SELECT max(rows) FROM cdr._efforts_of(i.members[1], i.key)) AS calibrated_rows,
    i.box IS NOT NULL AS has_box,
    coalesce(cardinality((i.graphs[1]).repeats), 0) AS repeated_vectors,
    i.form = 'signs' AS compact,
    i.form <> 'codes' AS portable
FROM cdr._described_indexes i
LEFT JOIN cdr._matrices m ON m.name = i.matrix
CROSS JOIN cdr._index_options(i.members[1]) AS options;
COMMENT ON VIEW cdr.indexes IS 'Every index: what it holds, and the PostgreSQL indexes that make it up.';
GRANT SELECT ON cdr.indexes TO PUBLIC;

CREATE OR REPLACE VIEW cdr.calibrations AS
SELECT
    i.relation AS table_name, i.column_name, i.members[1] AS index_name, c.kind AS weights, c.trials,
    c.walk, c.rerank, c.rows
FROM cdr._described_indexes i, cdr._efforts_of(i.members[1], i.key) AS c;
COMMENT ON VIEW cdr.calibrations IS
    'The default effort of each index for each kind of weights. NULL means that every row is scored.';
GRANT SELECT ON cdr.calibrations TO PUBLIC;
