-- From a query by field name to what a search needs: a point to aim at, and SQL that scores a row.

CREATE OR REPLACE FUNCTION cdr._check_field_names(space cdr._space, what text, given jsonb)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    names text[] := ARRAY(SELECT name FROM unnest(space.fields));
BEGIN
    IF jsonb_typeof(given) <> 'object' THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'in a space, %s must be a JSON object by field name; the fields of "%s" are: %s',
            what, space.name, array_to_string(names, ', '));
    ELSIF given - names <> '{}' THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'space "%s" has no field "%s"; its fields are: %s', space.name,
            (SELECT min(unknown) FROM jsonb_object_keys(given - names) AS unknown),
            array_to_string(names, ', '));
    END IF;
END $$;

-- One field's weight or share. One that is too small to matter becomes 0, so nothing underflows.
CREATE OR REPLACE FUNCTION cdr._field_weight(what text, field_name text, given jsonb)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
BEGIN
    IF (CASE WHEN jsonb_typeof(given) = 'number' THEN given::numeric BETWEEN 0 AND 1e50 END) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the %s of field "%s" must be a number from 0 to 1e50, not %s',
            what, field_name, left(given::text, 40));
    END IF;
    RETURN CASE WHEN given::numeric < 1e-70 THEN 0 ELSE given::numeric END;
END $$;

-- Weights, from either weights or shares.
CREATE OR REPLACE FUNCTION cdr._space_weights(space cdr._space, weights jsonb, shares jsonb)
RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET extra_float_digits = 3 AS $$
BEGIN
    IF nullif(shares, 'null') IS NULL THEN
        RETURN weights;
    ELSIF nullif(weights, 'null') IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'give weights or shares, not both';
    END IF;
    PERFORM cdr._check_field_names(space, 'shares', shares);
    RETURN (
        SELECT jsonb_object_agg(name, sqrt(coalesce(cdr._field_weight('share', name, shares -> name), 0)))
        FROM unnest(space.fields));
END $$;

-- A query's value for one field, as cdr._usable_value_sql gives a row's.
CREATE OR REPLACE FUNCTION cdr._query_value(
    field cdr._field, given jsonb, OUT embedding vector, OUT number double precision, OUT label text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    spelled text := given #>> '{}';
    reason text;
BEGIN
    BEGIN
        IF field.kind IN ('l2', 'cosine') THEN
            embedding := CASE WHEN spelled ^@ '{' THEN translate(spelled, '{}', '[]') ELSE spelled END;
            embedding := CASE WHEN field.kind = 'cosine' THEN cdr._direction(embedding) ELSE embedding END;
        ELSIF field.kind = 'number' THEN
            number := cdr._number_value(spelled::numeric);
        ELSIF field.kind = 'log' THEN
            number := cdr._log_value(spelled::numeric);
        ELSIF field.kind = 'time' THEN
            number := cdr._time_value(CASE
                WHEN jsonb_typeof(given) <> 'string' THEN NULL
                WHEN field.value_type = 'timestamp with time zone' THEN spelled::timestamptz
                ELSE cdr._time_in_utc(spelled)
            END);
        ELSIF jsonb_typeof(given) NOT IN ('array', 'object') THEN
            label := CASE
                WHEN field.value_type = 'boolean' THEN spelled::boolean::text
                WHEN field.value_type = 'uuid' THEN spelled::uuid::text
                WHEN field.value_type = 'character' THEN rtrim(spelled)
                WHEN field.value_type IN ('smallint', 'integer', 'bigint')
                    THEN trim_scale(spelled::numeric)::text
                ELSE spelled
            END;
        END IF;
    EXCEPTION WHEN data_exception OR program_limit_exceeded THEN
        reason := left(SQLERRM, 200);
    END;
    IF num_nonnulls(embedding, number, label) = 0 THEN
        RAISE invalid_parameter_value USING DETAIL = coalesce(reason, 'The value cannot be compared.'),
            MESSAGE = format('field "%s" of the query must be %s, not %s', field.name, CASE field.kind
                WHEN 'l2' THEN 'a list of finite numbers'
                WHEN 'cosine' THEN 'a list of finite numbers that are not all zero'
                WHEN 'number' THEN 'a finite number'
                WHEN 'log' THEN 'a finite number above 0'
                WHEN 'time' THEN 'a date or a time, as text'
                ELSE 'one value of type ' || field.value_type
            END, left(given::text, 40));
    END IF;
END $$;

-- The SQL for one field's term. A row that lacks the field gets the mean term of those that have it.
CREATE OR REPLACE FUNCTION cdr._term_sql(
    field cdr._field, weight double precision, embedding vector, number double precision, label text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    fit cdr._field_fit := field.fit;
    gain double precision := weight / cdr._field_scale(field);
    dims integer := coalesce(field.declared_dims, vector_dims(fit.center), vector_dims(embedding));
    term text;
    mean_square double precision;
BEGIN
    IF embedding IS NOT NULL THEN
        IF vector_dims(embedding) <> dims THEN
            RAISE invalid_parameter_value USING MESSAGE = format(
                'field "%s" of the query has %s values, but column "%s" has %s dimensions',
                field.name, vector_dims(embedding), field.column_name, dims);
        END IF;
        term := format(
            'cdr._%s_term(%s, %L, %L)', field.kind, cdr._sized_value_sql(field, dims), embedding, gain);
        mean_square := cdr._squared_gap(embedding, fit.center) + fit.variance;
    ELSIF label IS NOT NULL THEN
        term := format('cdr._category_term(%s, %L, %L)', field.value_sql, label, gain);
        mean_square := 1 - cdr._frequency(fit, label);
    ELSE
        term := format('cdr._number_term(%s, %L, %L)', field.value_sql, number, gain);
        mean_square := cdr._term(abs(number - fit.mean), 1) + fit.variance;
    END IF;
    RETURN format('coalesce(%s, %L)', term, CASE
        WHEN fit.row_count > 0 THEN cdr._term(cdr._without_dust(sqrt(mean_square), 1e-120), gain) ELSE 0
    END);
END $$;

-- The query's run of coordinates for one fitted field.
CREATE OR REPLACE FUNCTION cdr._query_run(
    field cdr._field, embedding vector, number double precision, label text)
RETURNS real[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    fit cdr._field_fit := field.fit;
    constants record := cdr._run_constants(field);
BEGIN
    IF embedding IS NOT NULL THEN
        RETURN cdr._embedding_run(
            embedding, false, fit.center, constants.scale, constants.gain, constants.nudge, NULL);
    ELSIF label IS NOT NULL THEN
        RETURN cdr._category_run(label, fit.code_seed, fit.code_marks, constants.gain, NULL);
    END IF;
    RETURN cdr._number_run(number, fit.mean, constants.scale, NULL);
END $$;

-- The SQL for an array with a key for each of a row's categories, or NULL if the space has none.
-- Each field's place seeds its hash, so that equal values of two fields have different keys.
CREATE OR REPLACE FUNCTION cdr._category_keys_sql(space cdr._space)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (
        SELECT 'ARRAY[' || string_agg(format('cdr._label_key(%s, %s)', value_sql, ordinality), ', ') || ']'
        FROM unnest(space.fields) WITH ORDINALITY WHERE kind = 'category');
END $$;

-- `point` and its weights are NULL where the rows' points cannot answer this query.
--
-- `rare_rows` is the condition that a row shares a rare value of a category with the query. All other
-- rows have about the same term for that field, so `walk_weights` leaves it out.
CREATE OR REPLACE FUNCTION cdr._prepare_query(
    space cdr._space, query jsonb, weights jsonb,
    OUT point real[], OUT coordinate_weights double precision[], OUT walk_weights double precision[],
    OUT rare_rows text, OUT score text, OUT parts text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    field cdr._field;
    size integer;
    weight double precision;
    value record;
    run real[];
    term text;
    terms text[];
    named_terms text[];
    is_rare boolean;
    rare_keys bigint[];
    heaviest double precision := 0;
    points_serve boolean := space.point_function IS NOT NULL;
BEGIN
    weights := nullif(weights, 'null');
    PERFORM cdr._check_field_names(space, 'the query', query);
    PERFORM cdr._check_field_names(space, 'weights', weights);
    FOR place IN 1 .. cardinality(space.fields) LOOP
        field := space.fields[place];
        size := cdr._run_size(field);
        weight := coalesce(cdr._field_weight('weight', field.name, weights -> field.name), 1);
        run := NULL;
        is_rare := false;
        term := CASE WHEN jsonb_typeof(query -> field.name) <> 'null' THEN '0' END;
        IF term IS NOT NULL AND weight > 0 THEN
            value := cdr._query_value(field, query -> field.name);
            IF NOT field.fitted THEN
                -- Points know nothing of this field, which matters unless all rows are alike in it.
                field.fit := cdr._measure_field(space.home, field);
                points_serve := points_serve AND (field.fit).variance = 0;
            END IF;
            term := cdr._term_sql(field, weight, value.embedding, value.number, value.label);
            terms := terms || term;
            heaviest := greatest(heaviest, weight);
            points_serve := points_serve AND cdr._suits_points(field);
            IF field.fitted AND points_serve THEN
                run := cdr._query_run(field, value.embedding, value.number, value.label);
                is_rare := value.label IS NOT NULL AND cdr._is_rare(field.fit, value.label);
            END IF;
        END IF;
        IF is_rare THEN
            rare_keys := rare_keys || cdr._label_key(value.label, place);
        END IF;
        IF term IS NOT NULL THEN
            named_terms := named_terms || format('pg_catalog.jsonb_build_object(%L, %s)', field.name, term);
        END IF;
        point := point || coalesce(run, array_fill(0::real, ARRAY[size]));
        weight := CASE WHEN run IS NULL THEN 0 ELSE weight END;
        coordinate_weights := coordinate_weights || array_fill(weight, ARRAY[size]);
        walk_weights := walk_weights || array_fill(CASE WHEN is_rare THEN 0 ELSE weight END, ARRAY[size]);
    END LOOP;

    IF terms IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'no field of space "%s" counts: the query must give a value for a field whose weight is above 0',
            space.name);
    ELSIF heaviest < 1e-50 THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'the largest weight must be from 1e-50 to 1e50; rescale them';
    END IF;
    score := format('pg_catalog.sqrt(%s)', array_to_string(terms, ' OPERATOR(pg_catalog.+) '));
    parts := format('(%s)', array_to_string(named_terms, ' OPERATOR(pg_catalog.||) '));
    IF NOT points_serve OR 0 = ALL (coordinate_weights) THEN
        point := NULL;
        coordinate_weights := NULL;
        walk_weights := NULL;
    ELSIF rare_keys IS NOT NULL THEN
        rare_rows := format('%s OPERATOR(pg_catalog.&&) %L', cdr._category_keys_sql(space), rare_keys);
        -- A walk needs some weight.
        walk_weights := CASE WHEN 0 = ALL (walk_weights) THEN coordinate_weights ELSE walk_weights END;
    END IF;
END $$;
