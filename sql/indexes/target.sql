-- What a table and a name stand for: a vector column, with or without sketches, or a space.
-- Every search starts here, so it asks the catalogs as little as it can.

-- Statements run on the caller's search_path, so they name pgvector's casts and functions by these.
CREATE OR REPLACE FUNCTION cdr._as_vector(x halfvec)
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN x::vector;
CREATE OR REPLACE FUNCTION cdr._as_vector(x real[])
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN x::vector;
CREATE OR REPLACE FUNCTION cdr._as_vector(x sparsevec)
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN x::vector;
CREATE OR REPLACE FUNCTION cdr._as_vector(re vector, im vector)
RETURNS vector LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN re || im;

CREATE OR REPLACE FUNCTION cdr._width(x vector)
RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN vector_dims(x);
CREATE OR REPLACE FUNCTION cdr._width(x halfvec)
RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN vector_dims(x);
CREATE OR REPLACE FUNCTION cdr._width(x real[])
RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN cardinality(x);
CREATE OR REPLACE FUNCTION cdr._width(x sparsevec)
RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN cdr._sparse_dims(x);

-- The target, once its width is known. Of a column that may hold any width, only this one counts.
CREATE OR REPLACE FUNCTION cdr._at_width(target cdr._target, dims integer)
RETURNS cdr._target
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    target.shape.dims := dims;
    target.point := CASE
        WHEN target.column_type = 'vector' THEN target.original
        WHEN dims <= 16000 THEN 'cdr._as_vector(' || target.original || ')'
    END;
    IF target.any_width THEN
        target.present := format('cdr._width(%s) = %s', target.original, dims);
    END IF;
    RETURN target;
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
        target.point := space.point;
        target.present := 'true';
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
    IF target.original IS NULL THEN
        target.present := format('%I IS NOT NULL', attachment.re);
        target.row_as_query := format('ROW(%I, %I)', attachment.re, attachment.im);
    END IF;
    RETURN target;
END $$;

CREATE OR REPLACE FUNCTION cdr._target_of(table_name regclass, name text, newest boolean DEFAULT false)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    target cdr._target;
    found_column record;
    dims integer;
BEGIN
    SELECT a.atttypid, a.atttypmod, c.relchecks > 0 AS may_have_sketches,
        -- As the planner does it: the density at the last ANALYZE, times the pages now.
        CASE WHEN c.relpages > 0 AND c.reltuples > 0 AND c.relkind <> 'p' AND NOT c.relhassubclass THEN
            c.reltuples / c.relpages * pg_relation_size(c.oid) / current_setting('block_size')::integer
        END AS rows
    INTO found_column
    FROM pg_class c LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = _target_of.name
    WHERE c.oid = table_name;
    target := ROW(
        table_name, name, cdr._qualified(table_name), NULL, NULL, NULL, NULL, NULL, NULL, false, false,
        NULL, NULL, NULL, NULL, NULL, NULL, cdr._is_distributed(table_name), found_column.rows, NULL);
    IF target.distributed THEN
        target.rows := NULL;
    END IF;

    target.column_type := CASE found_column.atttypid
        WHEN 'vector'::regtype THEN 'vector' WHEN 'halfvec'::regtype THEN 'halfvec'
        WHEN 'sparsevec'::regtype THEN 'sparsevec' WHEN 'real[]'::regtype THEN '_float4'
    END;
    IF target.column_type IS NULL THEN
        target := cdr._as_space(target);
    ELSE
        dims := nullif(found_column.atttypmod, -1);
        target.shape := ROW(format('column "%s"', name), dims, '{}'::text[], '{}'::integer[]);
        target.original := quote_ident(name);
        target.row_as_query := target.original;
        target.present := target.original || ' IS NOT NULL';
        target.any_width := dims IS NULL;
    END IF;
    IF found_column.may_have_sketches THEN
        target := cdr._with_attachment(target, newest);
    END IF;

    IF target.present IS NULL AND found_column.atttypid IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'column "%s" of table %s has type %s, but must be vector, halfvec, sparsevec or real[]; '
            'a space can compare other types', name, target.table_sql, found_column.atttypid::regtype);
    ELSIF target.present IS NULL THEN
        RAISE undefined_object USING MESSAGE = format(
            'table %s has no column or space "%s"', target.table_sql, name);
    ELSIF target.original IS NOT NULL AND NOT target.any_width THEN
        target := cdr._at_width(target, (target.shape).dims);
    END IF;
    RETURN target;
END $$;

-- The same, with the key that searching needs.
CREATE OR REPLACE FUNCTION cdr._keyed_target(table_name regclass, name text, newest boolean DEFAULT false)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    target cdr._target := cdr._target_of(table_name, name, newest);
BEGIN
    target.keys := cdr._key_columns(table_name);
    RETURN target;
END $$;

-- SQL for the vector that an index of this source is made from.
CREATE OR REPLACE FUNCTION cdr._point_of(target cdr._target, source text)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE source
    WHEN 'sketches' THEN 'cdr._as_vector(' || quote_ident(target.re) || ', ' || quote_ident(target.im) || ')'
    ELSE target.point
END;

-- For the Python client.
CREATE OR REPLACE FUNCTION cdr._describe(
    table_name regclass, name text,
    OUT kind text, OUT dims integer, OUT fields json, OUT column_type text, OUT key_columns text[])
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    target cdr._target := cdr._target_of(table_name, name);
    indexes cdr._index[] := cdr._indexes_of(target);
    shape cdr._shape := target.shape;
BEGIN
    IF cardinality(indexes) = 1 OR NOT target.any_width THEN
        shape := cdr._with_index_fields(shape, indexes[1]);
    END IF;
    kind := CASE WHEN target.is_space THEN 'space' WHEN target.matrix IS NULL THEN 'vector' ELSE 'sketched' END;
    dims := shape.dims;
    fields := cdr._fields_json(shape.field_names, shape.field_sizes);
    column_type := target.column_type;
    key_columns := ARRAY(SELECT (parse_ident(key))[1] FROM unnest(cdr._key_columns(table_name)) AS key);
EXCEPTION WHEN object_not_in_prerequisite_state THEN
    -- Searching needs a key, but opening a column does not.
    IF kind IS NULL THEN
        RAISE;
    END IF;
END $$;
