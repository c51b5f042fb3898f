-- Where a space is kept.
--
-- Its definition is part of its table: an index that holds no rows, called its anchor,
--     CREATE INDEX ON homes (cdr._space_anchor('<name and fields>', num_nulls(photo, price))) WHERE false
-- so PostgreSQL itself carries it through renames, new partitions, dumps and DROP TABLE. An index is
-- the one such object that tables, materialised views and Citus all accept. A schema tool may drop it,
-- so the table's record has a copy: see record.sql.
--
-- What was measured of its fields, their fits, is a row of cdr._space_fits_stored, because the
-- catalogs are open to every role. A row whose table has no such space tells of a dropped column.

CREATE OR REPLACE FUNCTION cdr._space_anchor(definition json, columns integer)
RETURNS integer
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN 0;
END $$;

-- A definition holds no quotation mark, so it is all that stands between the first two.
CREATE OR REPLACE FUNCTION cdr._read_anchor(
    expression pg_node_tree, relation oid, OUT definition text, OUT columns text[])
LANGUAGE plpgsql STABLE PARALLEL SAFE SET standard_conforming_strings = on AS $$
DECLARE
    spelled text := pg_catalog.pg_get_expr(expression, relation);
BEGIN
    definition := split_part(spelled, '''', 2);
    spelled := substr(spelled, strpos(spelled, '''') + length(definition));
    columns := ARRAY(
        SELECT (parse_ident(word[1]))[1]
        FROM regexp_matches(substr(spelled, strpos(spelled, '(')), '"(?:[^"]|"")+"|[^ ,()"]+', 'g') AS word);
END $$;

CREATE OR REPLACE VIEW cdr._anchor_indexes AS
SELECT
    i.indrelid::regclass AS relation,
    anchor.definition::json ->> 'name' AS name,
    i.indexrelid::regclass AS anchor,
    anchor.definition,
    anchor.columns,
    c.relispartition AS inherited
FROM (
    SELECT indrelid, indexrelid, indexprs FROM pg_index
    WHERE indisvalid AND indpred IS NOT NULL AND EXISTS (
        SELECT FROM pg_depend
        WHERE (classid, objid) = ('pg_class'::regclass, indexrelid)
            AND (refclassid, refobjid) = ('pg_proc'::regclass, 'cdr._space_anchor'::regproc))
) AS i
JOIN pg_class c ON c.oid = i.indexrelid
CROSS JOIN cdr._read_anchor(i.indexprs, i.indrelid) AS anchor;

-- Every space. Its `anchor` is NULL where only the table's record has it.
CREATE OR REPLACE VIEW cdr._space_anchors AS
SELECT * FROM cdr._anchor_indexes
UNION ALL
SELECT c.oid::regclass, entry ->> 'space', NULL, entry ->> 'definition', columns, c.relispartition
FROM pg_class c
JOIN cdr._key_comments k ON k.relation = coalesce(pg_partition_root(c.oid), c.oid) AND k.record IS NOT NULL
CROSS JOIN cdr._recorded(k.relation, 'spaces')
WHERE NOT EXISTS (SELECT FROM cdr._anchor_indexes a WHERE a.relation = c.oid AND a.name = entry ->> 'space' OFFSET 0);
GRANT SELECT ON cdr._anchor_indexes, cdr._space_anchors TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr._may_read_space(table_name regclass, name text)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF has_table_privilege(table_name, 'SELECT') THEN
        RETURN true;
    END IF;
    RETURN coalesce((
        SELECT bool_and(has_column_privilege(table_name, column_name, 'SELECT'))
        FROM cdr._space_anchors a, unnest(a.columns) AS column_name
        WHERE a.relation = table_name AND a.name = _may_read_space.name), false);
END $$;

-- A fit is stamped with cdr._table_marks, and a table's fits are those with which it shares the most.
-- It must share two, since any role can copy an anchor to a table of its own, and an oid can recur.
CREATE OR REPLACE VIEW cdr._claimed_fits AS
SELECT DISTINCT ON (1, 2, 3)
    t.table_oid::regclass AS relation, f.name, f.definition, f.point_function, f.point_owner, f.fits,
    same.oid AND same.name AND same.owner AS is_own, f.ctid AS stored_at, f.xmin AS written_by
FROM cdr._table_marks t
JOIN cdr._space_fits_stored f ON f.anchor = ANY (t.anchors) OR f.table_oid = t.table_oid
    OR replace(f.relation, '"', '') = t.bare_name
CROSS JOIN LATERAL (
    SELECT
        f.anchor = ANY (t.anchors) AS anchor,
        f.table_oid = t.table_oid AS oid,
        replace(f.relation, '"', '') = t.bare_name AS name,
        -- A role that is unknown here is of another cluster, and whoever restored the fit stands for it.
        f.table_owner IN (pg_get_userbyid(t.owner), '')
            OR to_regrole(quote_ident(f.table_owner)) IS NULL
                AND has_table_privilege(t.owner, f.tableoid, 'SELECT') AS owner
) AS same
CROSS JOIN LATERAL (
    SELECT same.anchor::integer + same.oid::integer + same.name::integer + same.owner::integer
) AS shared (marks)
WHERE shared.marks >= 2
ORDER BY 1, 2, 3, shared.marks DESC, same.anchor DESC;

-- Each role sees the fits of the fields that it may read.
CREATE OR REPLACE VIEW cdr._space_fits AS
SELECT
    relation, name, definition, point_function, point_owner,
    CASE WHEN has_table_privilege(relation, 'SELECT') THEN fits ELSE cdr._visible_fits(relation, name, fits) END
        AS fits,
    is_own, written_by
FROM cdr._claimed_fits;
GRANT SELECT ON cdr._space_fits TO PUBLIC;

-- The only way to write a fit: for a table of one's own, and stamped with its present marks.
CREATE OR REPLACE VIEW cdr._own_space_fits WITH (security_barrier, check_option = local) AS
SELECT * FROM cdr._space_fits_stored f
WHERE EXISTS (
    SELECT FROM cdr._table_marks t
    WHERE t.table_oid = f.table_oid AND pg_has_role(t.owner, 'USAGE')
        AND (t.bare_name, pg_get_userbyid(t.owner)) = (replace(f.relation, '"', ''), f.table_owner));
GRANT SELECT, INSERT, DELETE ON cdr._own_space_fits TO PUBLIC;

-- Removes the fits that no space claims: those of dropped tables, and those that were stamped again.
-- No role owns them any more.
CREATE OR REPLACE FUNCTION cdr._forget_dropped_tables()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM cdr._space_fits_stored WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM cdr._space_fits_stored
        WHERE ctid <> ALL (ARRAY(
            SELECT stored_at FROM cdr._claimed_fits f
            WHERE is_own OR (relation, definition) IN (SELECT relation, definition FROM cdr._space_anchors)))
        FOR UPDATE SKIP LOCKED));
END $$;

-- The workers of a Citus cluster have no fits.
CREATE OR REPLACE FUNCTION cdr._has_fits()
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN to_regclass('cdr._space_fits') IS NOT NULL;

-- Spaces that lost a column, or that lost their anchor and had no record.
CREATE OR REPLACE FUNCTION cdr._lost_spaces()
RETURNS TABLE (table_name regclass, name text, problem text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
        SELECT f.relation, f.name, format(
            'space "%s" of table %s is gone, because one of its columns, or the empty index that '
            'declared it, was dropped; its fields were: %s', f.name, f.relation,
            (SELECT string_agg(format('%s (%s)', field ->> 0, field ->> 1), ', ')
             FROM json_array_elements(f.definition::json -> 'fields') AS field))
        FROM cdr._space_fits f
        WHERE f.is_own
            AND NOT EXISTS (SELECT FROM cdr._space_anchors a WHERE (a.relation, a.name) = (f.relation, f.name));
END $$;
