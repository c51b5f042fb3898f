-- What a table and a name stand for: a vector column, with or without sketches, or a space.
-- A search without a stored description starts here, so it asks the catalogs as little as it can.

-- The target with the SQL that follows from its facts. Of a column that may hold any width, only the
-- rows of the shape's width count.
CREATE OR REPLACE FUNCTION cdr._with_sql(target cdr._target)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    target.table_sql := cdr._qualified(target.relation);
    target.vector_schema := cdr._vector_schema();
    target.keys := target.key_names;
    FOR number IN 1 .. cardinality(target.keys) LOOP
        target.keys[number] := quote_ident(target.keys[number]);
    END LOOP;
    IF target.column_type IS NULL THEN
        target.present := CASE WHEN target.is_space THEN 'true' ELSE quote_ident(target.re) || ' IS NOT NULL' END;
        RETURN target;
    END IF;
    target.original := quote_ident(target.name);
    target.point := CASE
        WHEN target.column_type = 'vector' THEN target.original
        WHEN (target.shape).dims <= 16000 THEN 'cdr._as_vector(' || target.original || ')'
    END;
    target.present := CASE
        WHEN target.any_width AND (target.shape).dims > 0
            THEN format('cdr._width(%s) = %s', target.original, (target.shape).dims)
        ELSE target.original || ' IS NOT NULL'
    END;
    RETURN target;
END $$;

CREATE OR REPLACE FUNCTION cdr._at_width(target cdr._target, dims integer)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    target.shape.dims := dims;
    RETURN cdr._with_sql(target);
END $$;

CREATE OR REPLACE FUNCTION cdr._as_space(target cdr._target)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    space record := cdr._space_source(target.relation, target.name);
BEGIN
    IF space.field_names IS NOT NULL THEN
        target.is_space := true;
        target.shape := ROW(
            format('space "%s"', target.name), (SELECT sum(size) FROM unnest(space.field_sizes) AS size),
            space.field_names, space.field_sizes);
        target.outline := space.outline;
        target.point := space.point;
        target.wide_fields := space.graph_fields;
        target.narrow_coordinates := space.box_positions;
        target.category_keys := space.category_keys;
        target.row_as_query := space.row_as_query;
    END IF;
    RETURN target;
END $$;

-- During a move, searches read the older sketches, and an index is built on the `newest`.
CREATE OR REPLACE FUNCTION cdr._with_attachment(target cdr._target, newest boolean)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    attachment cdr._attachments := cdr._find_attachment(target.relation, target.name, newest);
    shape cdr._shape;
BEGIN
    IF attachment.relation IS NULL THEN
        RETURN target;
    END IF;
    target.matrix := attachment.matrix;
    target.re := attachment.re;
    target.im := attachment.im;
    IF target.is_space THEN
        RETURN target;
    END IF;
    SELECT 'matrix "' || m.name || '"', m.dims, m.field_names, m.field_sizes INTO shape
    FROM cdr._matrices m WHERE m.name = attachment.matrix;
    target.shape := shape;
    target.any_width := false;
    RETURN target;
END $$;

-- As the planner does it: the density at the last ANALYZE, times the pages now.
CREATE OR REPLACE FUNCTION cdr._estimated_rows(
    relation oid, pages integer, tuples real, has_children boolean)
RETURNS double precision
LANGUAGE sql VOLATILE PARALLEL SAFE
RETURN CASE WHEN pages > 0 AND tuples > 0 AND NOT has_children THEN
    greatest(1, tuples / pages * pg_relation_size(relation) / current_setting('block_size')::integer)
END;

-- Its keys are empty if the table has none.
CREATE OR REPLACE FUNCTION cdr._target_of(table_name regclass, name text, newest boolean DEFAULT false)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    target cdr._target;
    seen record;
BEGIN
    SELECT a.atttypid, nullif(a.atttypmod, -1) AS dims, c.relchecks > 0 AS may_have_sketches,
        c.relkind IN ('r', 'm') AND NOT c.relhassubclass AS is_one_heap,
        cdr._estimated_rows(c.oid, c.relpages, c.reltuples, c.relhassubclass) AS rows
    INTO seen
    FROM pg_class c LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = _target_of.name
    WHERE c.oid = table_name;
    target.relation := table_name;
    target.name := name;
    target.key_names := cdr._key_names(table_name);
    target.distributed := cdr._is_distributed(table_name);
    target.is_one_heap := seen.is_one_heap AND NOT target.distributed;
    target.rows := CASE WHEN target.is_one_heap THEN seen.rows END;
    target.is_space := false;
    target.column_type := CASE seen.atttypid
        WHEN 'vector'::regtype THEN 'vector' WHEN 'halfvec'::regtype THEN 'halfvec'
        WHEN 'sparsevec'::regtype THEN 'sparsevec' WHEN 'real[]'::regtype THEN '_float4'
    END;
    target.any_width := target.column_type IS NOT NULL AND seen.dims IS NULL;
    IF target.column_type IS NULL THEN
        target := cdr._as_space(target);
    ELSE
        target.shape := ROW(format('column "%s"', name), seen.dims, '{}'::text[], '{}'::integer[]);
    END IF;
    IF seen.may_have_sketches THEN
        target := cdr._with_attachment(target, newest);
    END IF;

    IF (target.shape).label IS NOT NULL THEN
        target.row_as_query := coalesce(target.row_as_query, CASE WHEN target.column_type IS NULL
            THEN format('ROW(%I, %I)', target.re, target.im) ELSE quote_ident(name) END);
        RETURN cdr._with_sql(target);
    ELSIF seen.atttypid IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'column "%s" of table %s has type %s, but must be vector, halfvec, sparsevec or real[]; '
            'a space can compare other types', name, cdr._qualified(table_name), seen.atttypid::regtype);
    END IF;
    RAISE undefined_object USING MESSAGE = format(
        'table %s has no column or space "%s"', cdr._qualified(table_name), name);
END $$;

-- The same, with the key that searching needs.
CREATE OR REPLACE FUNCTION cdr._keyed_target(table_name regclass, name text, newest boolean DEFAULT false)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    target cdr._target := cdr._target_of(table_name, name, newest);
BEGIN
    PERFORM cdr._key_columns(table_name);
    RETURN target;
END $$;

-- For the Python client.
CREATE OR REPLACE FUNCTION cdr._describe(
    table_name regclass, name text,
    OUT kind text, OUT dims integer, OUT fields json, OUT column_type text, OUT key_columns text[])
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    target cdr._target;
    indexes cdr._index[];
    shape cdr._shape;
BEGIN
    -- As in a search, locking first keeps a move or an index swap from coming between. The planner
    -- never looks at the table, so none of its owner's code runs.
    IF has_any_column_privilege(table_name, 'SELECT') THEN
        EXECUTE format('SELECT CASE WHEN false THEN (SELECT 1 FROM %s) END', cdr._qualified(table_name));
    END IF;
    target := cdr._target_of(table_name, name);
    indexes := cdr._indexes_of(target);
    shape := CASE WHEN cardinality(indexes) = 0 THEN cdr._with_recorded_fields(target) ELSE target.shape END;
    IF cardinality(indexes) = 1 OR NOT target.any_width THEN
        shape := cdr._with_index_fields(shape, indexes[1]);
    END IF;
    kind := CASE WHEN target.is_space THEN 'space' WHEN target.matrix IS NULL THEN 'vector' ELSE 'sketched' END;
    dims := shape.dims;
    fields := cdr._fields_json(shape.field_names, shape.field_sizes);
    column_type := target.column_type;
    key_columns := nullif(target.key_names, '{}');
END $$;
