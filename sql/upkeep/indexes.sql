-- Building and dropping indexes.

CREATE OR REPLACE FUNCTION cdr.index_statements(
    table_name regclass,
    column_name text,
    rebuild boolean DEFAULT false,
    m integer DEFAULT NULL,
    ef_construction integer DEFAULT NULL,
    concurrent boolean DEFAULT true,
    fields json DEFAULT NULL,
    source text DEFAULT NULL,
    field_graphs boolean DEFAULT NULL,
    dims integer DEFAULT NULL,
    compact boolean DEFAULT NULL,
    portable boolean DEFAULT false
) RETURNS SETOF text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    target cdr._target := cdr._keyed_target(table_name, column_name, newest => true);
    existing cdr._index;
    -- The index whose settings stand where none are given.
    before cdr._index;
    options record;
    arguments text;
BEGIN
    IF target.is_space THEN
        PERFORM cdr._fit_space(table_name, column_name);
        target := cdr._keyed_target(table_name, column_name, newest => true);
    ELSIF target.any_width THEN
        target := cdr._at_width(target, cdr._width_to_index(target, dims, fields));
    ELSE
        PERFORM cdr._check_length(target.shape, 'the vector that dims describes', dims);
    END IF;
    existing := (
        SELECT i FROM unnest(cdr._indexes_of(target)) AS i ORDER BY complete DESC, problem IS NOT NULL LIMIT 1);
    before := existing;
    IF before.function IS NULL AND target.matrix IS NOT NULL THEN
        before := (cdr._indexes_of(cdr._target_of(table_name, column_name)))[1];  -- during a move
    END IF;
    target.shape := CASE
        WHEN fields IS NULL AND before.function IS NULL THEN cdr._with_recorded_fields(target)
        WHEN fields IS NULL THEN cdr._with_index_fields(target.shape, before)
        ELSE cdr._with_given_fields(target.shape, fields)
    END;
    SELECT * INTO options FROM cdr._index_options(before.members[1]);
    m := coalesce(m, options.m, 16);
    PERFORM cdr._check_range('m', m, 2, 100),
        cdr._check_range('ef_construction', coalesce(ef_construction, 2 * m), 2 * m, 1000);

    IF existing.complete AND rebuild IS NOT TRUE AND cdr._misfit(target, existing.layout) IS NULL THEN
        PERFORM cdr._source_to_index(target, source, before),
            cdr._check_as_asked(target, existing, source, fields, field_graphs, compact, portable);
        arguments := format('%L, %L, %L', target.table_sql, column_name, existing.function);
        IF cdr._read_calibrations(existing.members[1], (existing.layout).key) = '{}' THEN
            RETURN NEXT format('SELECT cdr._calibrate_index(%s)', arguments);
        END IF;
        IF cdr._surplus_members(target, existing.function) <> '{}'
            OR NOT existing.function ^@ (cdr._schema_of(table_name) || '.')
        THEN
            RETURN NEXT format('SELECT cdr._adopt_index(%s)', arguments);
        END IF;
        PERFORM cdr._remember(table_name);
        RETURN;
    END IF;

    source := cdr._source_to_index(target, coalesce(source, CASE WHEN compact THEN 'originals' END), before);
    IF source <> 'sketches' THEN
        field_graphs := coalesce(field_graphs, (before.layout).field_graphs);
        compact := coalesce(compact, CASE WHEN before.form = 'signs' THEN true END);
    END IF;
    -- Only a rebuild converts a portable index, and not the move of its sketches.
    before := cdr._new_index(
        target, source, field_graphs, compact, portable OR rebuild IS NOT TRUE AND before.form <> 'codes');
    -- A row's links are chosen among this many. In a tight cluster they must reach into several others.
    ef_construction := coalesce(ef_construction, greatest(
        coalesce(options.ef_construction, 64), 2 * m, CASE WHEN NOT cdr._box_is_whole(before.layout)
            THEN least(400, 7 * cdr._cluster_size(target, coalesce(source, 'sketches'))) END));
    -- What an interrupted build left behind would only slow writes down.
    PERFORM cdr._drop_members(target, CASE WHEN existing.complete THEN existing.function END);
    RETURN QUERY SELECT cdr._build_statements(target, before, m, ef_construction, concurrent);
END $$;
COMMENT ON FUNCTION cdr.index_statements IS
    'The statements that build the index without blocking writes, to run one by one.';

CREATE OR REPLACE FUNCTION cdr.create_index(
    table_name regclass,
    column_name text,
    rebuild boolean DEFAULT false,
    m integer DEFAULT NULL,
    ef_construction integer DEFAULT NULL,
    fields json DEFAULT NULL,
    source text DEFAULT NULL,
    field_graphs boolean DEFAULT NULL,
    dims integer DEFAULT NULL,
    compact boolean DEFAULT NULL,
    portable boolean DEFAULT false
) RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    statement text;
BEGIN
    PERFORM cdr._prepare_citus(table_name);
    -- A materialised view cannot be locked, but only its REFRESH writes to it.
    IF (SELECT relkind <> 'm' FROM pg_catalog.pg_class WHERE oid = table_name) THEN
        EXECUTE format('LOCK TABLE %s IN SHARE ROW EXCLUSIVE MODE', cdr._qualified(table_name));
    END IF;
    FOREACH statement IN ARRAY ARRAY(SELECT cdr.index_statements(
        table_name, column_name, rebuild, m, ef_construction, false, fields, source, field_graphs, dims, compact,
            portable))
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;
COMMENT ON FUNCTION cdr.create_index IS
    'Builds the index that serves all weights, on a column or a space. Writes wait while it runs.';

CREATE OR REPLACE FUNCTION cdr.drop_index(table_name regclass, column_name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM cdr._prepare_citus(table_name);
    PERFORM cdr._drop_members(cdr._target_of(table_name, column_name, newest), NULL)
    FROM (VALUES (false), (true)) AS both_ends_of_a_move (newest);
    IF cdr._owns_table(table_name) THEN
        PERFORM cdr._strike_from_record(table_name, 'indexes', column_name), cdr._remember(table_name);
    END IF;
END $$;
COMMENT ON FUNCTION cdr.drop_index IS 'Drops the index of a column or a space, if it has one.';

-- Before a bulk load into an empty table: drops an index whose constants were guessed, if the
-- caller may, and returns the statement that builds it again.
CREATE OR REPLACE FUNCTION cdr._set_index_aside(table_name regclass, column_name text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    target cdr._target := cdr._target_of(table_name, column_name);
    indexes cdr._index[] := cdr._indexes_of(target);
    layout cdr.index_layout := (indexes[1]).layout;
    options record;
BEGIN
    IF cardinality(indexes) <> 1 OR layout.sample_rows > 0
        OR NOT has_schema_privilege(cdr._schema_of(table_name), 'CREATE')
        OR NOT (SELECT pg_has_role(relowner, 'USAGE') FROM pg_catalog.pg_class WHERE oid = table_name)
        OR NOT (cdr._find_attachment(table_name, column_name, newest => true)).filled
    THEN
        RETURN NULL;
    END IF;
    -- Waiting could deadlock with a writer that is itself waiting for this load.
    EXECUTE format('LOCK TABLE %s IN ACCESS EXCLUSIVE MODE NOWAIT', target.table_sql);
    options := cdr._index_options((indexes[1]).members[1]);
    PERFORM cdr.drop_index(table_name, column_name);
    RETURN format(
        'SELECT cdr.create_index(%L, %L, false, %s, %s, %L, %L, %L, %L, %L, %L)',
        target.table_sql, column_name, options.m, options.ef_construction,
        cdr._fields_json(layout.field_names, layout.field_sizes),
        CASE WHEN layout.graphs IS NOT NULL THEN layout.source END, layout.field_graphs, layout.dims,
        (indexes[1]).form = 'signs', (indexes[1]).form <> 'codes' AND cdr._has_native());
EXCEPTION WHEN lock_not_available THEN
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION cdr.index_drift(
    table_name regclass, column_name text,
    OUT spread double precision, OUT shift double precision, OUT needs_rebuild boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    target cdr._target := cdr._target_of(table_name, column_name);
BEGIN
    SELECT drift.* INTO spread, shift, needs_rebuild
    FROM unnest(cdr._required_indexes(target)) AS index,
        cdr._drift(index, cdr._sample(cdr._as_indexed(target, index), (index.layout).source)) AS drift
    ORDER BY drift.needs_rebuild DESC LIMIT 1;
END $$;
COMMENT ON FUNCTION cdr.index_drift IS
    'The data''s spread and the shift of its centre, in standard deviations of the indexed sample.';
