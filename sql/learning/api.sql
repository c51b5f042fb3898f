-- Search by examples (docs/reference.md). Each function has a second form with the ids as text, because
-- anyelement cannot take an untyped literal or parameter.

CREATE OR REPLACE FUNCTION cdr.learn(
    table_name regclass, column_name text, liked anyelement, disliked anyelement DEFAULT NULL,
    query anycompatible DEFAULT NULL::text
) RETURNS SETOF cdr.taste
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 1
-- Otherwise the small statements below would be planned anew for each set of vectors.
SET plan_cache_mode = force_generic_plan SET jit = off AS $$
DECLARE
    liked_ids jsonb := cdr._id_list('liked', liked::text);
    disliked_ids jsonb := cdr._id_list('disliked', disliked::text);
    target cdr._target := (cdr._described(table_name, column_name)).target;
    examples record;
    tastes jsonb;
    taste record;
BEGIN
    IF cardinality(target.key_names) = 0 THEN
        PERFORM cdr._key_columns(table_name);  -- for its error
    END IF;
    IF pg_typeof(query) IN ('text'::regtype, 'json'::regtype, 'jsonb'::regtype) THEN
        query := CASE WHEN query::text <> 'null' THEN query END;
    END IF;
    IF target.is_space THEN
        examples := cdr._examples_in_space(target, liked_ids, disliked_ids, query::text::jsonb);
    ELSE
        examples := cdr._examples_in_column(target, liked_ids, disliked_ids, query);
    END IF;

    tastes := cdr._group_tastes(target, examples.ids, examples.fields, examples.likes, query IS NOT NULL);
    IF tastes IS NOT NULL THEN
        RETURN NEXT ROW(tastes -> 0 -> 'query', tastes -> 0 -> 'weights', tastes - 0)::cdr.taste;
        RETURN;
    END IF;
    taste := cdr._taste(examples.fields, examples.likes);
    IF taste.query IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'there is nothing to learn from: ' || CASE
            WHEN liked_ids = '[]' THEN 'give a liked row or a query'
            ELSE format('the liked rows %s have no value in "%s"', left(liked_ids::text, 80), column_name)
        END;
    END IF;
    RETURN NEXT ROW(taste.query, cdr._spelled_weights(examples.fields, taste.query, taste.weights), '[]')::cdr.taste;
END $$;
COMMENT ON FUNCTION cdr.learn(regclass, text, anyelement, anyelement, anycompatible)
IS 'A query and weights for cdr.search, learned from liked and disliked rows.';

CREATE OR REPLACE FUNCTION cdr.learn(
    table_name regclass, column_name text, liked text DEFAULT NULL, disliked text DEFAULT NULL,
    query anycompatible DEFAULT NULL::text
) RETURNS SETOF cdr.taste
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 1 AS $$
BEGIN
    RETURN QUERY SELECT * FROM cdr.learn(
        table_name, column_name, cdr._id_list('liked', liked), cdr._id_list('disliked', disliked), query);
END $$;
COMMENT ON FUNCTION cdr.learn(regclass, text, text, text, anycompatible)
IS 'A query and weights for cdr.search, learned from liked and disliked rows.';

CREATE OR REPLACE FUNCTION cdr.recommend(
    table_name regclass, column_name text, liked anyelement, disliked anyelement DEFAULT NULL,
    query anycompatible DEFAULT NULL::text, max_results integer DEFAULT 10, filter text DEFAULT NULL,
    filter_args jsonb DEFAULT NULL, max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL,
    recall double precision DEFAULT NULL, after jsonb DEFAULT NULL, group_by text DEFAULT NULL,
    parts boolean DEFAULT false, fields json DEFAULT NULL
) RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 10 SET extra_float_digits = 1 AS $$
DECLARE
    taste cdr.taste := cdr.learn(table_name, column_name, liked, disliked, query);
    key_names text[] := cdr._key_names(table_name);
    keys text[] := ARRAY(SELECT quote_ident(unnest(key_names)));
    group_path text[];
    tastes jsonb := jsonb_build_object('query', taste.query, 'weights', taste.weights) || taste.others;
    earlier integer := 0;
    hits jsonb;
BEGIN
    filter := 'NOT '
        || cdr._among_sql(keys, cdr._id_list('liked', liked::text) || cdr._id_list('disliked', disliked::text))
        || coalesce(E' AND (\n' || filter || E'\n)', '');
    IF taste.others = '[]' THEN
        RETURN QUERY SELECT * FROM cdr.search(
            table_name, column_name, taste.query, taste.weights, max_results, filter, filter_args, max_distance,
            candidates, exact, confidence, include, recall, NULL, after, group_by, parts, fields);
        RETURN;
    END IF;

    -- A row may have been on an earlier page through another taste, so every search starts at the top,
    -- and goes as many rows deeper as all tastes have before this page.
    group_path := cdr._group_path(table_name, group_by);
    after := nullif(after, 'null');
    IF after IS NOT NULL
        AND (jsonb_typeof(after -> 'distance') = 'number' AND after -> 'data' ?& key_names) IS NOT TRUE
    THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'after must be a row of an earlier result, with its distance and with %s in its data',
            array_to_string(keys, ', '));
    END IF;
    IF after IS NOT NULL THEN
        SELECT count(*) INTO earlier FROM jsonb_array_elements(tastes) AS own, cdr.search(
            table_name, column_name, own -> 'query', own -> 'weights', NULL, filter, filter_args,
            (after ->> 'distance')::double precision * (1 + 1e-6), exact => exact, group_by => group_by,
                fields => fields);
    END IF;
    SELECT jsonb_agg(hit) INTO hits FROM jsonb_array_elements(tastes) AS own, cdr.search(
        table_name, column_name, own -> 'query', own -> 'weights', max_results + earlier, filter, filter_args,
        max_distance, candidates + earlier, exact, confidence, include || group_path[:1], recall, NULL, NULL, group_by,
        parts, fields) AS hit;
    RETURN QUERY
        SELECT hit.id, hit.distance, hit.estimated,
            hit.data - ARRAY(SELECT unnest(group_path[:1]) EXCEPT SELECT unnest(key_names || include))
        FROM cdr._merged(hits, group_path, after, key_names) AS hit WHERE is_after ORDER BY place LIMIT max_results;
END $$;
COMMENT ON FUNCTION cdr.recommend(
    regclass, text, anyelement, anyelement, anycompatible, integer, text, jsonb, float8, integer, boolean, float8,
    text[], float8, jsonb, text, boolean, json
) IS 'The rows that best suit the liked and disliked ones, which are left out.';

CREATE OR REPLACE FUNCTION cdr.recommend(
    table_name regclass, column_name text, liked text DEFAULT NULL, disliked text DEFAULT NULL,
    query anycompatible DEFAULT NULL::text, max_results integer DEFAULT 10, filter text DEFAULT NULL,
    filter_args jsonb DEFAULT NULL, max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL,
    recall double precision DEFAULT NULL, after jsonb DEFAULT NULL, group_by text DEFAULT NULL,
    parts boolean DEFAULT false, fields json DEFAULT NULL
) RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 10 AS $$
BEGIN
    RETURN QUERY SELECT * FROM cdr.recommend(
        table_name, column_name, cdr._id_list('liked', liked), cdr._id_list('disliked', disliked), query,
        max_results, filter, filter_args, max_distance, candidates, exact, confidence, include, recall, after,
        group_by, parts, fields);
END $$;
COMMENT ON FUNCTION cdr.recommend(
    regclass, text, text, text, anycompatible, integer, text, jsonb, float8, integer, boolean, float8,
    text[], float8, jsonb, text, boolean, json
) IS 'The rows that best suit the liked and disliked ones, which are left out.';
