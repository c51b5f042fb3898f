-- The kinds l2 and cosine.

CREATE OR REPLACE FUNCTION cdr._embedding_kinds()
RETURNS json
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN $kinds${
    "l2": {
        "family": "embedding", "types": ["vector", "halfvec", "real[]"], "argument": "vector",
        "options": ["model", "of"],
        "value": "cdr._embedding_value(%I)", "in_index": "cdr._embedding_of(%I)",
        "as_query": "cdr._embedding_value(%I)::pg_catalog.text::pg_catalog.jsonb",
        "fetched": "cdr._fetched(%1$s, false)", "query": "a list of finite numbers"},
    "cosine": {
        "family": "embedding", "types": ["vector", "halfvec", "real[]"], "argument": "vector",
        "options": ["model", "of"],
        "value": "cdr._embedding_value(%I)", "in_index": "cdr._embedding_of(%I)",
        "as_query": "cdr._embedding_value(%I)::pg_catalog.text::pg_catalog.jsonb",
        "fetched": "cdr._fetched(%1$s, true)", "query": "a list of finite numbers that are not all zero"}
}$kinds$::json;

CREATE OR REPLACE FUNCTION cdr._embedding_value(x vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN x;

CREATE OR REPLACE FUNCTION cdr._embedding_value(x halfvec)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN x::vector;

-- A NULL element makes the test NULL.
CREATE OR REPLACE FUNCTION cdr._embedding_value(x real[])
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN array_ndims(x) = 1 AND cardinality(x) <= 16000 AND 'Infinity' > ALL (x) AND '-Infinity' < ALL (x)
    THEN x::vector
END;

-- For indexes: see cdr._refuse_type.
CREATE OR REPLACE FUNCTION cdr._embedding_value(x anyelement) RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
AS $$ SELECT CASE WHEN cdr._refuse_type('a vector') THEN cdr._embedding_value(NULL::real[]) END $$;
CREATE OR REPLACE FUNCTION cdr._embedding_of(x anyelement) RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT cdr._embedding_value(x) $$;

-- The next two are PL/pgSQL so that their argument is computed only once.
CREATE OR REPLACE FUNCTION cdr._of_width(x vector, dims integer)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 SET search_path FROM CURRENT AS $$
BEGIN
    RETURN CASE WHEN vector_dims(x) = dims THEN x END;
END $$;

CREATE OR REPLACE FUNCTION cdr._direction(x vector)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 SET search_path FROM CURRENT AS $$
BEGIN
    x := l2_normalize(x);
    RETURN CASE WHEN vector_norm(x) > 0 THEN x END;
END $$;

-- A stored vector is fetched anew each time that it is read, unless it is first copied.
CREATE OR REPLACE FUNCTION cdr._fetched(x vector, normalised boolean)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN normalised THEN l2_normalize(x) ELSE subvector(x, 1, 16000) END;

CREATE OR REPLACE FUNCTION cdr._embedding_run_float64(x vector, center vector, scale double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ARRAY(
    SELECT cdr._coordinate(value::double precision - mean, scale)
    FROM (SELECT unnest(x::real[]), unnest(center::real[])) AS s (value, mean)
)::vector;

-- `gain` is 1 / scale, repeated, or NULL where float32 is unsafe. Once `nudge` has been added and taken
-- away, a value is either 0 or so far from it that the product cannot underflow.
CREATE OR REPLACE FUNCTION cdr._embedding_run(
    x vector, normalised boolean, center vector, scale double precision, gain vector, nudge vector,
    missing vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN x IS NULL OR vector_dims(x) <> vector_dims(center) OR normalised AND vector_norm(x) = 0
        THEN missing
    WHEN gain IS NOT NULL AND l2_distance(x, center) < 1e15 * scale
        THEN ((x - center + nudge - nudge) * gain) || '[0]'::vector
    ELSE cdr._embedding_run_float64(x, center, scale) || '[0]'::vector
END;

-- cdr._embedding_run's `gain` for a factor of 1 / unit, and its `nudge` for 1e-10 · unit.
CREATE OR REPLACE FUNCTION cdr._filled(center vector, unit double precision, factor double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN unit BETWEEN 1e-15 AND 1e15 THEN array_fill(factor, ARRAY[vector_dims(center)])::vector END;

-- The value must have been through cdr._fetched.
CREATE OR REPLACE FUNCTION cdr._embedding_run_sql(field cdr._field, value text, unit double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format(
        'cdr._embedding_run(%s, %L, %L, %L, %L, %L, %L)', value, field.kind = 'cosine', (field.fit).center, unit,
        cdr._filled((field.fit).center, unit, 1 / unit), cdr._filled((field.fit).center, unit, 1e-10 * unit),
        cdr._missing_run(field.fit, unit));
END $$;

-- The SQL for a value that has `dims` values, or else is NULL. It is not yet normalised.
CREATE OR REPLACE FUNCTION cdr._sized_value_sql(field cdr._field, dims integer)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE
    WHEN field.declared_dims = dims OR dims IS NULL THEN field.value_sql
    ELSE format('cdr._of_width(%s, %s)', field.value_sql, dims)
END;

-- The SQL for a value that is NULL exactly where the field counts as missing. For any kind.
CREATE OR REPLACE FUNCTION cdr._usable_value_sql(field cdr._field, dims integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE field.kind
        WHEN 'cosine' THEN format('cdr._direction(%s)', cdr._sized_value_sql(field, dims))
        WHEN 'l2' THEN cdr._sized_value_sql(field, dims)
        ELSE field.value_sql
    END;
END $$;

-- A column without a declared width is taken to have its commonest one.
CREATE OR REPLACE FUNCTION cdr._measure_embedding(table_name regclass, field cdr._field)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Vectors of one direction differ by less than this once float32 has normalised them.
    rounding_variance CONSTANT double precision := 1e-13;
    dims integer := field.declared_dims;
    source text;
    fit cdr._field_fit;
BEGIN
    IF dims IS NULL THEN
        EXECUTE 'SELECT mode() WITHIN GROUP (ORDER BY value) FROM '
            || cdr._values_of(table_name, format('vector_dims(%s)', field.value_sql))
        INTO dims;
    END IF;
    source := cdr._values_of(table_name, cdr._usable_value_sql(field, dims));
    -- pgvector 0.8.6 cannot combine averages of nothing from parallel workers.
    EXECUTE 'SELECT count(value) FROM ' || source INTO fit.row_count;
    IF fit.row_count > 0 THEN
        EXECUTE 'SELECT avg(value) FROM ' || source INTO fit.center;
    END IF;
    EXECUTE 'SELECT coalesce(avg(cdr._squared_gap(value, $1)), 0) FROM ' || source
    INTO fit.variance USING fit.center;
    IF field.kind = 'cosine' AND fit.variance < rounding_variance THEN
        fit.variance := 0;
    END IF;
    RETURN fit;
END $$;

CREATE OR REPLACE FUNCTION cdr._l2_gap(x vector, query vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN sqrt(cdr._squared_gap(x, query));

-- The query has length 1. A zero vector, which counts as missing, stays zero when normalised, so
-- only a row that is as far from the query as zero is need be read a second time.
CREATE OR REPLACE FUNCTION cdr._cosine_gap(x vector, query vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
    nullif(l2_distance(l2_normalize(x), query), l2_distance(query - query, query)),
    CASE WHEN vector_norm(x) > 0 THEN 1 END);

CREATE OR REPLACE FUNCTION cdr._query_embedding(field cdr._field, given jsonb)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    spelled text := given #>> '{}';
BEGIN
    IF jsonb_typeof(given) = 'string' AND spelled !~ '^[[:space:]]*[[{]' THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'field "%s" of the query must be a list of numbers, not %s; SQL takes the vector and embeds no text%s',
            field.name, left(given::text, 40),
            ', so embed it with the model ' || (field.options ->> 'model') || ', or search from Python or cdr-pg');
    END IF;
    spelled := CASE WHEN spelled ^@ '{' THEN translate(spelled, '{}', '[]') ELSE spelled END;
    RETURN CASE WHEN field.kind = 'cosine' THEN cdr._direction(spelled::vector) ELSE spelled::vector END;
END $$;

CREATE OR REPLACE FUNCTION cdr._read_embedding(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    embedding vector := cdr._query_embedding(field, given);
    center vector := (field.fit).center;
    dims integer := coalesce(field.declared_dims, vector_dims(center), vector_dims(embedding));
    asked cdr._field_query;
BEGIN
    IF embedding IS NULL THEN
        RETURN asked;
    ELSIF vector_dims(embedding) <> dims THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'field "%s" of the query has %s values, but column "%s" has %s dimensions',
            field.name, vector_dims(embedding), field.columns[1], dims);
    END IF;
    asked.gap := format('cdr._%s_gap(%s, %L)', field.kind, cdr._sized_value_sql(field, dims), embedding);
    asked.cost := 0.5 + dims / 200.0;
    asked.mean_square := cdr._squared_gap(embedding, center) + (field.fit).variance;
    IF field.fitted THEN
        asked.run := cdr._embedding_run(
            embedding, false, center, unit, cdr._filled(center, unit, 1 / unit),
            cdr._filled(center, unit, 1e-10 * unit), NULL);
    END IF;
    RETURN asked;
END $$;

-- Opposite directions have no mean, so the first is taken.
CREATE OR REPLACE FUNCTION cdr._embedding_at(examples cdr._examples, value vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN (CASE WHEN examples.kind = 'cosine' AND vector_norm(value) = 0 THEN examples.origin ELSE value END)::text;
END $$;
