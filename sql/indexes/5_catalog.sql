-- Finding a column's index. Its constants are returned by a small function beside the table,
-- its frame, so they are dumped, restored and distributed with the index itself.

-- One row for each of an index's two columns.
CREATE OR REPLACE VIEW cdr._indexes AS
SELECT
    i.indrelid::regclass AS relation,
    a.attname AS column_name,
    i.indexrelid::regclass AS name,
    format('%s.%I', f.pronamespace::regnamespace, f.proname) COLLATE "default" AS frame,
    i.indisvalid AS valid,
    i.indcheckxmin AS unsettled
FROM pg_index i
JOIN pg_depend uses ON (uses.classid, uses.objid) = ('pg_class'::regclass, i.indexrelid)
    AND uses.refclassid = 'pg_proc'::regclass
JOIN pg_proc f ON f.oid = uses.refobjid AND f.prorettype = 'cdr.index_frame'::regtype
JOIN pg_depend reads ON (reads.classid, reads.objid) = ('pg_class'::regclass, i.indexrelid)
    AND (reads.refclassid, reads.refobjid) = ('pg_class'::regclass, i.indrelid)
JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = reads.refobjsubid;
GRANT SELECT ON cdr._indexes TO PUBLIC;

CREATE OR REPLACE VIEW cdr.indexes AS
SELECT
    a.table_name, a.column_name, i.name AS index_name, i.valid, i.frame,
    pg_get_indexdef(i.name, 1, true) AS expression,
    obj_description(i.name, 'pg_class') AS calibration
FROM cdr.attachments a
JOIN cdr._indexes i ON i.relation = a.table_name AND i.column_name = a.re_column;
COMMENT ON VIEW cdr.indexes IS 'Every sketch index, with the expression that ORDER BY must repeat.';
GRANT SELECT ON cdr.indexes TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr._index_of(a cdr._attachments)
RETURNS cdr._indexes
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    i cdr._indexes;
BEGIN
    SELECT * INTO i FROM cdr._indexes
    WHERE relation = a.relation AND column_name = a.re AND valid ORDER BY name LIMIT 1;
    RETURN i;
END $$;

CREATE OR REPLACE FUNCTION cdr._required_index(a cdr._attachments)
RETURNS cdr._indexes
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    i cdr._indexes := cdr._index_of(a);
BEGIN
    IF i.name IS NULL THEN
        RAISE undefined_object USING MESSAGE = format(
            'column "%s" of table %s has no index; see cdr.create_index', a.re, a.relation);
    END IF;
    RETURN i;
END $$;

CREATE OR REPLACE FUNCTION cdr._frame_of(i cdr._indexes)
RETURNS cdr.index_frame
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    result record;
BEGIN
    EXECUTE 'SELECT ' || i.frame || '() AS frame' INTO result;
    RETURN result.frame;
END $$;

CREATE OR REPLACE FUNCTION cdr._index_options(
    index_name regclass, OUT m integer, OUT ef_construction integer)
LANGUAGE sql STABLE STRICT PARALLEL SAFE
BEGIN ATOMIC
    SELECT coalesce(substring(reloptions::text FROM '\ym=(\d+)')::integer, 16),
        coalesce(substring(reloptions::text FROM 'ef_construction=(\d+)')::integer, 64)
    FROM pg_class WHERE oid = index_name;
END;

CREATE OR REPLACE FUNCTION cdr.index_drift(
    table_name regclass, column_name text,
    OUT spread double precision, OUT shift double precision, OUT needs_rebuild boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    a cdr._attachments := cdr._attachment(table_name, column_name);
    frame cdr.index_frame := cdr._frame_of(cdr._required_index(a));
    now record := cdr._moments(cdr._sample(a));
BEGIN
    spread := now.deviation * frame.scale * 64;
    shift := vector_norm(now.center - frame.center) / sqrt(vector_dims(frame.center)) * frame.scale * 64;
    needs_rebuild := coalesce(spread > 0 AND spread NOT BETWEEN 0.25 AND 4 OR shift > 4, false);
END $$;
COMMENT ON FUNCTION cdr.index_drift IS
    'The data''s spread and the shift of its centre, in standard deviations of the indexed sample.';
