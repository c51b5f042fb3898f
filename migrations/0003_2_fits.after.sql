-- Format 3: each fit records its space's anchor.
UPDATE cdr._space_fits_stored f SET anchor = c.relname
FROM cdr._space_anchors a JOIN pg_class c ON c.oid = a.anchor
WHERE (a.relation::oid, a.definition) = (f.table_oid, f.definition);
