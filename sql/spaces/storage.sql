-- Where a space is kept.
--
-- Its definition is part of its table: an index that holds no rows, called its anchor,
--     CREATE INDEX ON homes (cdr._space_anchor('<name and fields>', num_nulls(photo, price))) WHERE false
-- so PostgreSQL itself carries it through renames, new partitions, dumps and DROP TABLE. An index is
-- the one such object that tables, materialised views and Citus all accept.
--
-- What was measured of its fields, their fits, is a row of cdr._space_fits_stored, because the
-- catalogs are open to every role. A row without an anchor tells of a dropped column.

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

CREATE OR REPLACE VIEW cdr._space_anchors AS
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
GRANT SELECT ON cdr._space_anchors TO PUBLIC;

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

-- What any role may know of a fit: its column's type, and its width. The center is all zeros.
CREATE OR REPLACE FUNCTION cdr._outlines(fits cdr._field_fit[])
RETURNS cdr._field_fit[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    outline cdr._field_fit;
BEGIN
    FOR place IN 1 .. cardinality(fits) LOOP
        outline.value_type := fits[place].value_type;
        outline.enum_labels := fits[place].enum_labels;
        outline.center := fits[place].center - fits[place].center;
        fits[place] := outline;
    END LOOP;
    RETURN fits;
END $$;

-- `fits` is NULL for a role that may not read all of the space's columns. It has `outlines`.
CREATE OR REPLACE VIEW cdr._space_fits AS
SELECT
    relation, name, definition, point_function, point_owner,
    CASE WHEN cdr._may_read_space(relation, name) THEN fits END AS fits,
    cdr._outlines(fits) AS outlines
FROM cdr._space_fits_stored
WHERE EXISTS (SELECT FROM pg_class WHERE oid = relation);
GRANT SELECT ON cdr._space_fits TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr._owns_table(table_name regclass)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_class WHERE oid = table_name AND pg_has_role(relowner, 'USAGE'));

-- The only way to write a fit.
CREATE OR REPLACE VIEW cdr._own_space_fits WITH (security_barrier, check_option = local) AS
SELECT * FROM cdr._space_fits_stored WHERE cdr._owns_table(relation);
GRANT SELECT, INSERT, UPDATE, DELETE ON cdr._own_space_fits TO PUBLIC;

-- DROP TABLE leaves a fit behind, which no role owns any more.
CREATE OR REPLACE FUNCTION cdr._forget_dropped_tables()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM cdr._space_fits_stored WHERE (relation, name) IN (
        SELECT relation, name FROM cdr._space_fits_stored
        WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relation)
        FOR UPDATE SKIP LOCKED);
END $$;

-- The workers of a Citus cluster have no fits.
CREATE OR REPLACE FUNCTION cdr._has_fits()
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN to_regclass('cdr._space_fits') IS NOT NULL;

-- Spaces that lost their anchor, which PostgreSQL drops along with any of its columns.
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
        WHERE NOT EXISTS (SELECT FROM cdr._space_anchors a WHERE (a.relation, a.name) = (f.relation, f.name));
END $$;
