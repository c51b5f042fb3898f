-- Building, replacing and dropping the index.

CREATE OR REPLACE FUNCTION cdr._schema_of(relation regclass)
RETURNS regnamespace
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = relation);

-- <table>_<column> names the index and its frame. A stem that is too long or taken is hashed.
CREATE OR REPLACE FUNCTION cdr._free_stem(a cdr._attachments, own_frame text DEFAULT NULL)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    schema regnamespace := cdr._schema_of(a.relation);
    stem text := (SELECT relname FROM pg_class WHERE oid = a.relation)
        || '_' || regexp_replace(a.re, '_re$', '');
BEGIN
    LOOP
        IF octet_length(stem) <= 55 AND (
            format('%s.%I', schema, stem || '_frame') = own_frame
            OR to_regprocedure(format('%s.%I()', schema, stem || '_frame')) IS NULL
                AND to_regclass(format('%s.%I', schema, stem || '_cdr_idx')) IS NULL
        ) THEN
            RETURN stem;
        END IF;
        stem := 'cdr_' || left(encode(sha256(convert_to(stem, 'UTF8')), 'hex'), 12);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cdr._name_index(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    i cdr._indexes := cdr._index_of(a);
    stem text := cdr._free_stem(a, i.frame);
BEGIN
    IF i.frame <> format('%s.%I', cdr._schema_of(a.relation), stem || '_frame') THEN
        EXECUTE format('ALTER FUNCTION %s() RENAME TO %I', i.frame, stem || '_frame');
        EXECUTE format('ALTER INDEX %s RENAME TO %I', cdr._qualified(i.name), stem || '_cdr_idx');
    END IF;
END $$;

-- DROP TABLE and DROP INDEX leave a frame behind; it is removed here, by its owner's next call.
CREATE OR REPLACE FUNCTION cdr._drop_unused_frames(schema regnamespace)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    frame regprocedure;
BEGIN
    FOR frame IN
        SELECT f.oid FROM pg_proc f
        WHERE f.pronamespace = schema AND f.prorettype = 'cdr.index_frame'::regtype
            AND f.pronargs = 0 AND pg_has_role(f.proowner, 'USAGE')
            AND NOT EXISTS (
                SELECT FROM pg_depend WHERE (refclassid, refobjid) = ('pg_proc'::regclass, f.oid))
    LOOP
        EXECUTE format('DROP FUNCTION IF EXISTS %s', frame);
    END LOOP;
END $$;

-- The column's indexes that do not use the given frame, those on partitions included.
CREATE OR REPLACE FUNCTION cdr._other_indexes(a cdr._attachments, kept_frame text)
RETURNS regclass[]
LANGUAGE sql STABLE PARALLEL SAFE
RETURN ARRAY(
    SELECT i.name FROM cdr._indexes i JOIN pg_class c ON c.oid = i.name
    WHERE (i.relation = a.relation OR i.relation IN (SELECT relid FROM pg_partition_tree(a.relation)))
        AND i.column_name = a.re AND i.frame IS DISTINCT FROM kept_frame AND NOT c.relispartition);

-- Leaves the column with the one index that uses this frame, under its usual name.
CREATE OR REPLACE FUNCTION cdr._keep_only(table_name regclass, tag text, frame text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    a cdr._attachments;
    other regclass;
BEGIN
    SELECT * INTO STRICT a FROM cdr._attachments t
    WHERE t.relation = table_name AND t.tag = _keep_only.tag;
    IF frame IS NOT NULL AND NOT EXISTS (
        SELECT FROM cdr._indexes i WHERE i.relation = table_name AND i.frame = _keep_only.frame AND valid
    ) THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the new index was not built, so the old one stays';
    END IF;
    FOREACH other IN ARRAY cdr._other_indexes(a, frame) LOOP
        EXECUTE format('DROP INDEX %s', cdr._qualified(other));
    END LOOP;
    PERFORM cdr._drop_unused_frames(cdr._schema_of(table_name));
    PERFORM cdr._name_index(a);
END $$;

CREATE OR REPLACE FUNCTION cdr.index_statements(
    table_name regclass,
    column_name text,
    rebuild boolean DEFAULT false,
    m integer DEFAULT 16,
    ef_construction integer DEFAULT 64,
    concurrent boolean DEFAULT true
) RETURNS SETOF text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    a cdr._attachments := cdr._attachment(table_name, column_name, newest => true);
    existing cdr._indexes := cdr._index_of(a);
    relation text := cdr._qualified(table_name);
    width integer := (SELECT blocks * rows_per_block FROM cdr._matrices WHERE name = a.matrix);
    partitioned boolean := (SELECT relkind = 'p' FROM pg_class WHERE oid = table_name);
    stem text;
    frame text;
    method text;
BEGIN
    PERFORM cdr._key_columns(table_name), cdr._check_range('m', m, 2, 100),
        cdr._check_range('ef_construction', ef_construction, 2 * m, 1000);
    IF width > 1000 THEN
        RAISE program_limit_exceeded USING MESSAGE = format(
            'matrix "%s" makes %s complex values, but an index holds at most 1000; move to a '
            'matrix with a higher compression, or search without an index', a.matrix, width);
    ELSIF NOT a.filled THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'the sketches of table %s are not complete; call cdr.backfill first', table_name);
    END IF;
    IF cdr._other_indexes(a, existing.frame) <> '{}' THEN
        RETURN NEXT format('SELECT cdr._keep_only(%L, %L, %L)', relation, a.tag, existing.frame);
    END IF;
    IF existing.name IS NOT NULL AND rebuild IS NOT TRUE THEN
        IF obj_description(existing.name, 'pg_class') IS NULL THEN
            RETURN NEXT format('SELECT cdr.calibrate(%L, %L)', relation, column_name);
        END IF;
        RETURN;
    END IF;

    PERFORM cdr._drop_unused_frames(cdr._schema_of(table_name));
    stem := cdr._free_stem(a);
    frame := format('%s.%I', cdr._schema_of(table_name), stem || '_frame');
    RETURN NEXT format(
        'CREATE FUNCTION %s() RETURNS cdr.index_frame LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS %L',
        frame,
        format('BEGIN RETURN %L::cdr.index_frame; END', cdr._fit_frame(cdr._sample(a), width)));
    RETURN NEXT format('GRANT EXECUTE ON FUNCTION %s() TO PUBLIC', frame);

    method := format(
        'USING hnsw ((cdr.lift(%I, %I, %s())::%s.halfvec(%s)) %4$s.halfvec_l2_ops)'
        ' WITH (m = %6$s, ef_construction = %7$s)',
        a.re, a.im, frame,
        (SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'vector'),
        4 * width, m, ef_construction);
    IF concurrent AND partitioned THEN
        -- A parent cannot be indexed concurrently, but it adopts its partitions' indexes.
        RETURN QUERY
            SELECT format(
                'CREATE INDEX CONCURRENTLY %I ON %s %s',
                format('cdr_%s_%s_idx', relid::oid, to_hex(hashtext(frame))),
                cdr._qualified(relid), method)
            FROM pg_partition_tree(table_name) WHERE isleaf;
    END IF;
    RETURN NEXT format(
        'CREATE INDEX %s%I ON %s %s',
        CASE WHEN concurrent AND NOT partitioned THEN 'CONCURRENTLY ' END,
        stem || '_cdr_idx', relation, method);
    RETURN NEXT format('SELECT cdr._calibrate(%L, %L, %L)', relation, column_name, frame);
    RETURN NEXT format('SELECT cdr._keep_only(%L, %L, %L)', relation, a.tag, frame);
END $$;
COMMENT ON FUNCTION cdr.index_statements IS
    'The statements that build the index without blocking writes, to run one by one (\gexec).';

CREATE OR REPLACE FUNCTION cdr.create_index(
    table_name regclass,
    column_name text,
    rebuild boolean DEFAULT false,
    m integer DEFAULT 16,
    ef_construction integer DEFAULT 64
) RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    statement text;
BEGIN
    PERFORM cdr._prepare_citus(table_name);
    EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', cdr._qualified(table_name));
    FOREACH statement IN ARRAY ARRAY(
        SELECT cdr.index_statements(table_name, column_name, rebuild, m, ef_construction, false)
    ) LOOP
        EXECUTE statement;
    END LOOP;
END $$;
COMMENT ON FUNCTION cdr.create_index IS
    'Builds the one HNSW index that serves all weights. Writes wait while it runs.';

CREATE OR REPLACE FUNCTION cdr.drop_index(table_name regclass, column_name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM cdr._keep_only(table_name, (cdr._attachment(table_name, column_name, newest)).tag, NULL)
    FROM (VALUES (false), (true)) AS both_ends (newest);
END $$;
COMMENT ON FUNCTION cdr.drop_index IS 'Drops a column''s index and its frame, if it has them.';

-- Before a bulk load into an empty table: drops an index whose constants were guessed, if the
-- caller may, and returns the statement that builds it again.
CREATE OR REPLACE FUNCTION cdr._set_index_aside(table_name regclass, column_name text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    i cdr._indexes := cdr._index_of(cdr._attachment(table_name, column_name));
    options record := cdr._index_options(i.name);
BEGIN
    IF i.name IS NULL OR NOT has_schema_privilege(cdr._schema_of(table_name), 'CREATE')
        OR NOT (SELECT pg_has_role(relowner, 'USAGE') FROM pg_catalog.pg_class WHERE oid = table_name)
        OR NOT (cdr._attachment(table_name, column_name, newest => true)).filled
    THEN
        RETURN NULL;
    ELSIF (cdr._frame_of(i)).sample_rows > 0 THEN
        RETURN NULL;
    END IF;
    -- Waiting could deadlock with a writer that is itself waiting for this load.
    EXECUTE format('LOCK TABLE %s IN ACCESS EXCLUSIVE MODE NOWAIT', cdr._qualified(table_name));
    PERFORM cdr.drop_index(table_name, column_name);
    RETURN format(
        'SELECT cdr.create_index(%L, %L, m => %s, ef_construction => %s)',
        cdr._qualified(table_name), column_name, options.m, options.ef_construction);
EXCEPTION WHEN lock_not_available THEN
    RETURN NULL;
END $$;
