-- From the arguments of a search to a request: its score, and the other pieces of its SQL.
--
-- The caller's filter is resolved on the caller's search_path, so nothing that leads to a statement
-- sets one.

-- The column that holds a row's group, and then `group_by` if that leads into the column's JSON. A name is
-- a column, a dotted path that starts with a JSON column or, failing that, a key or path of `metadata`.
CREATE OR REPLACE FUNCTION cdr._group_path(table_name regclass, group_by text)
RETURNS text[]
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN CASE WHEN cdr._has_column(table_name, group_by) THEN ARRAY[group_by] ELSE (
    SELECT ARRAY[attname::text, group_by] FROM pg_catalog.pg_attribute
    WHERE attrelid = table_name AND atttypid IN ('jsonb'::regtype, 'json'::regtype)
        AND attname IN (split_part(group_by, '.', 1), 'metadata')
    ORDER BY attname = 'metadata' LIMIT 1)
END;

-- The group in a JSON column's value. As in a filter, a key that holds the dots comes before a path.
CREATE OR REPLACE FUNCTION cdr._group_in(document jsonb, column_name text, group_by text)
RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
    document -> group_by,
    document #> (string_to_array(group_by, '.'))[CASE WHEN starts_with(group_by, column_name || '.') THEN 2 ELSE 1 END:]);

-- SQL for a row's group, as jsonb.
CREATE OR REPLACE FUNCTION cdr._group_sql(target cdr._target, group_by text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    path text[] := cdr._group_path(target.relation, group_by);
BEGIN
    IF cardinality(path) = 1 THEN
        RETURN format('nullif(to_jsonb(%I), ''null'')', group_by);
    ELSIF path IS NOT NULL AND strpos(group_by, '.') = 0 THEN
        RETURN format('nullif(metadata::jsonb -> %L, ''null'')', group_by);  -- which an index on the key can serve
    ELSIF path IS NOT NULL THEN
        RETURN format('nullif(cdr._group_in(%1$I::jsonb, %1$L, %2$L), ''null'')', path[1], group_by);
    END IF;
    RAISE undefined_object USING MESSAGE = format(
        'table %s has no column "%s" to group by, and no column "metadata"', target.relation, group_by);
END $$;

-- The key in a result's data, as a list of literals. NULL if a part is missing.
CREATE OR REPLACE FUNCTION cdr._key_literals(target cdr._target, data jsonb)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (
        SELECT string_agg(literal, ', ')
        FROM unnest(target.key_names) AS key, quote_literal(CASE
            WHEN jsonb_typeof(data -> key) = 'array' THEN ARRAY(SELECT jsonb_array_elements_text(data -> key))::text
            ELSE data ->> key
        END) AS literal
        HAVING count(literal) = count(*));
END $$;

-- The parts of a row literal, such as (1,"a b"). Within quotes, quotes and backslashes are doubled.
CREATE OR REPLACE FUNCTION cdr._row_parts(literal text)
RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ARRAY(
    SELECT coalesce(replace(replace(part[1], '""', '"'), chr(92) || chr(92), chr(92)), part[2])
    FROM regexp_matches(
        substring(literal FROM '^[(](.*)[)]$') || ',', '"((?:[^"]|"")*)",|([^,]*),', 'g') AS part);

-- The SQL for an id of several parts, given as a row literal or as a JSON list.
CREATE OR REPLACE FUNCTION cdr._row_id_sql(keys text[], id jsonb)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    parts text[] := CASE jsonb_typeof(id)
        WHEN 'array' THEN ARRAY(SELECT jsonb_array_elements_text(id))
        ELSE cdr._row_parts(id #>> '{}')
    END;
BEGIN
    IF cardinality(parts) <> cardinality(keys) OR array_position(parts, NULL) IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'id %s must have one value for each column of the key (%s)', id #>> '{}', array_to_string(keys, ', '));
    END IF;
    RETURN (SELECT '(' || string_agg(quote_literal(part), ', ') || ')' FROM unnest(parts) AS part);
END $$;

-- The condition that a row is one of those that these hits' data name.
CREATE OR REPLACE FUNCTION cdr._among_sql(target cdr._target, VARIADIC data jsonb[])
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (
        SELECT '(' || array_to_string(target.keys, ', ') || ') IN ('
            || string_agg('(' || cdr._key_literals(target, one) || ')', ', ') || ')'
        FROM unnest(data) AS one);
END $$;

-- The condition that a row comes after the last one of the page before. Results are ordered by
-- distance and then by key.
CREATE OR REPLACE FUNCTION cdr._after_sql(target cdr._target, after jsonb)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    -- With extra_float_digits below 1, the distance was cut to 15 digits on its way into JSON.
    is_cut boolean := current_setting('extra_float_digits')::integer < 1
        AND length(btrim(translate(after ->> 'distance', '.', ''), '0')) <= 15;
    last_key text := cdr._key_literals(target, after -> 'data');
BEGIN
    -- The cosine of a zero vector is NaN, which JSON has as a string.
    IF (jsonb_typeof(after -> 'distance') = 'number' OR after ->> 'distance' = 'NaN') IS NOT TRUE
        OR last_key IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'after must be a row of an earlier result, with its distance and with %s in its data',
            array_to_string(target.keys, ', '));
    END IF;
    RETURN format(
        '(%s, %s) > (%L::float8, %s)', CASE WHEN is_cut THEN 'cdr_score::numeric::float8' ELSE 'cdr_score' END,
        array_to_string(target.keys, ', '), after ->> 'distance', last_key);
END $$;

CREATE OR REPLACE FUNCTION cdr._new_request(
    target cdr._target, query anyelement, weights anycompatible, options cdr._options)
RETURNS cdr._request
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    request cdr._request;
    scoring record;
    by_field jsonb;
    weights_by_field jsonb;
    names text[];
    name text;
BEGIN
    request.options := options;
    request.metric := options.more ->> 'metric';
    IF options.shares IS NOT NULL AND weights::text <> 'null' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'give weights or shares, not both';
    ELSIF request.metric IS NOT NULL AND (target.original IS NULL OR pg_typeof(query) = 'cdr.sketch_pair'::regtype) THEN
        RAISE invalid_parameter_value USING MESSAGE = format('the metric %s needs %s', request.metric, CASE
            WHEN target.is_space THEN 'a column of vectors; in a space, each field''s kind says how it is compared'
            ELSE 'the original vectors, in the table and as the query' END);
    ELSIF request.metric IS NOT NULL AND (options.parts OR options.confidence IS NOT NULL) THEN
        RAISE invalid_parameter_value USING MESSAGE = 'parts and confidence need the metric l2';
    ELSIF target.is_space THEN
        by_field := query;
        weights_by_field := weights;
        scoring := cdr._score_in_space(request, target, by_field, weights_by_field);
    ELSIF options.shares IS NOT NULL THEN
        scoring := cdr._score_in_column(request, target, query, cdr._weights_of_shares(target.shape, options.shares));
    ELSE
        scoring := cdr._score_in_column(request, target, query, cdr._each_weight(target.shape, weights));
    END IF;
    request := scoring.request;

    FOREACH name IN ARRAY target.key_names || options.include LOOP
        CONTINUE WHEN name = ANY (names);
        names := names || name;
        request.outputs := concat_ws(', ', request.outputs, quote_ident(name));
        request.data := concat_ws(' || ', request.data, format('jsonb_build_object(%L, %1$I)', name));
    END LOOP;
    IF options.parts AND scoring.parts IS NOT NULL THEN
        request.outputs := request.outputs || ', ' || scoring.parts || ' AS cdr_parts';
        request.data := request.data || $sql$ || jsonb_build_object('cdr_parts', cdr_parts)$sql$;
    END IF;
    IF options.group_by IS NOT NULL THEN
        request.outputs := request.outputs || ', ' || cdr._group_sql(target, options.group_by) || ' AS cdr_group';
    END IF;
    IF (CASE WHEN options.more ? 'also' THEN cdr._key_literals(target, options.more -> 'also') IS NULL END) THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the option also must give a row''s %s', array_to_string(target.keys, ', '));
    ELSIF options.after IS NOT NULL THEN
        request.after := cdr._after_sql(target, options.after);
    END IF;
    request.condition :=
        CASE WHEN request.sketched THEN quote_ident(target.re) || ' IS NOT NULL' ELSE target.present END
        || coalesce(E' AND (\n' || options.filter || E'\n)', '');
    RETURN request;
END $$;
