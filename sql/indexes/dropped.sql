-- Keeping a table's record (sql/spaces/record.sql), and finding what was dropped from under it.

-- The recorded indexes that are not there, and could be. `arguments` are those of cdr.create_index.
CREATE OR REPLACE FUNCTION cdr._dropped_indexes(table_name regclass)
RETURNS TABLE (name text, entry jsonb, arguments text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    SELECT target, r.entry, format('%L, %L', cdr._qualified(table_name), target) || coalesce((
        SELECT string_agg(format(', %s => %L', option, r.entry ->> option), '')
        FROM unnest('{fields, source, dims, m, ef_construction, field_graphs, compact, portable}'::text[]) AS option
        WHERE r.entry ? option), '')
    FROM cdr._recorded(table_name, 'indexes') r, coalesce(r.entry ->> 'space', r.columns[1]) AS target
    WHERE NOT EXISTS (
            SELECT FROM cdr.indexes i
            WHERE (i.table_name, i.column_name) = (_dropped_indexes.table_name, target)
                AND (i.dims = (r.entry ->> 'dims')::integer) IS NOT FALSE)
        AND CASE
            WHEN coalesce(r.entry ->> 'source', 'sketches') = 'sketches' THEN cdr._is_sketched(table_name, target)
                OR EXISTS (SELECT FROM cdr._dropped_constraints(table_name))
            WHEN r.entry ? 'space' THEN cdr._has_space(table_name, target)
            ELSE EXISTS (
                SELECT FROM pg_attribute WHERE (attrelid, attname) = (table_name, target::name)
                    AND atttypid = ANY ('{vector, halfvec, real[]}'::regtype[])
                    AND atttypmod IN (-1, (r.entry ->> 'dims')::integer))
        END;
END $$;

-- The recorded sketches that have lost the constraint which ties them to their matrix.
CREATE OR REPLACE FUNCTION cdr._dropped_constraints(table_name regclass)
RETURNS TABLE (name text, entry jsonb, statements text[])
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    SELECT regexp_replace(r.columns[1], '_re$', ''), r.entry, array_remove(ARRAY[
        format('ALTER TABLE %s ADD CONSTRAINT %I CHECK ((%I IS NULL) = (%I IS NULL)) NOT VALID',
            cdr._qualified(table_name), tag, r.columns[1], r.columns[2]),
        CASE WHEN r.entry -> 'filled' = 'true' THEN
            format('SELECT cdr._validate(%L, %L)', cdr._qualified(table_name), tag) END], NULL)
    FROM cdr._recorded(table_name, 'sketches') r, jsonb_extract_path_text(r.entry, 'tag') AS tag
    WHERE EXISTS (SELECT FROM cdr._matrices WHERE key = substr(tag, 5, 16))
        AND NOT EXISTS (SELECT FROM cdr._attachments WHERE relation = table_name AND re = r.columns[1]);
END $$;

-- Records what the table has now, and goes on recording what it has lost.
CREATE OR REPLACE FUNCTION cdr._record_definitions(table_name regclass)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM cdr._write_record(table_name, jsonb_build_object(
        'spaces', ARRAY(
            SELECT jsonb_build_object('space', name, 'definition', definition, 'columns', columns)
            FROM cdr._space_anchors WHERE relation = table_name ORDER BY name),
        'sketches', ARRAY(
            SELECT jsonb_build_object('tag', tag, 'filled', filled, 'columns', ARRAY[re, im])
            FROM cdr._attachments WHERE relation = table_name
            UNION SELECT entry FROM cdr._dropped_constraints(table_name) ORDER BY 1),
        'indexes', ARRAY(
            SELECT jsonb_strip_nulls(jsonb_build_object(
                'space', CASE WHEN NOT is_column THEN column_name END,
                'columns', CASE WHEN is_column THEN ARRAY[column_name] ELSE '{}' END,
                -- As text, because jsonb would sort them.
                'fields', CASE WHEN is_column AND NOT cdr._is_sketched(i.table_name, column_name) THEN fields::text END,
                'source', CASE WHEN frame !~ '_frame"?$' THEN source END,
                'dims', CASE WHEN source = 'originals' THEN dims END,
                'm', m, 'ef_construction', ef_construction, 'field_graphs', nullif(field_graphs, false),
                'compact', nullif(compact, false), 'portable', nullif(portable, false)))
            FROM cdr.indexes i, cdr._has_column(i.table_name, column_name) AS is_column
            WHERE i.table_name = _record_definitions.table_name AND column_name IS NOT NULL
            UNION SELECT entry FROM cdr._dropped_indexes(table_name) ORDER BY 1)));
END $$;

-- A column whose index was dropped by other means than cdr.drop_index keeps the fields that it was given.
CREATE OR REPLACE FUNCTION cdr._with_recorded_fields(target cdr._target)
RETURNS cdr._shape
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF (target.shape).field_names <> '{}' THEN
        RETURN target.shape;
    END IF;
    RETURN coalesce((
        SELECT cdr._with_fields(target.shape, (entry ->> 'fields')::json)
        FROM cdr._recorded(target.relation, 'indexes')
        WHERE columns[1] = target.name AND (entry ->> 'dims')::integer = (target.shape).dims AND entry ? 'fields'
        LIMIT 1), target.shape);
END $$;

-- For `cdr-pg doctor`. It reads only the catalogs, so `cdr-pg maintain` may run these statements as they are.
CREATE OR REPLACE FUNCTION cdr._record_findings(table_name regclass)
RETURNS TABLE (name text, problem text, remedy text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    SELECT d.name, 'the constraint that ties its sketches to their matrix was dropped, as schema tools do',
        array_to_string(statements, '; ') || ';'
    FROM cdr._dropped_constraints(table_name) d
    UNION ALL
    SELECT d.name, 'its index is missing, so searches score every row; if that is meant, call cdr.drop_index',
        format('SELECT cdr.create_index(%s);', arguments)
    FROM cdr._dropped_indexes(table_name) d
    UNION ALL
    SELECT NULL, 'its definitions have no copy, so a tool that drops unknown indexes would lose them',
        format('SELECT cdr.reclaim(%L);', cdr._qualified(table_name))
    FROM cdr._key_comments k JOIN pg_class c ON c.oid = k.relation AND NOT c.relispartition
    WHERE k.relation = table_name AND (
        EXISTS (SELECT FROM cdr._anchor_indexes WHERE relation = k.relation)
        OR EXISTS (SELECT FROM cdr._indexes WHERE relation = k.relation))
    HAVING bool_and(k.record IS NULL);
END $$;
