-- The search functions that users call; cdr._search does their work. Each has a second form with a
-- text query, because anyelement cannot take an untyped literal or parameter.

CREATE OR REPLACE FUNCTION cdr.search(
    table_name regclass, column_name text, query anyelement, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL,
    recall double precision DEFAULT NULL, shares jsonb DEFAULT NULL, after jsonb DEFAULT NULL,
    group_by text DEFAULT NULL, parts boolean DEFAULT false, fields json DEFAULT NULL, options jsonb DEFAULT NULL
) RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 10 AS $$
DECLARE
    outcome cdr._outcome := cdr._search(table_name, column_name, query, weights, ROW(
        max_results, filter, filter_args, max_distance, candidates, exact, confidence, include,
        recall, shares, after, group_by, parts, fields, options, false));
BEGIN
    RETURN QUERY SELECT hit.id, hit.distance, outcome.estimated, hit.data FROM unnest(outcome.hits) AS hit;
END $$;
COMMENT ON FUNCTION cdr.search(
    regclass, text, anyelement, anycompatible, integer, text, jsonb, float8, integer, boolean, float8, text[],
    float8, jsonb, jsonb, text, boolean, json, jsonb
) IS 'The rows nearest to a query under its weights, nearest first.';

CREATE OR REPLACE FUNCTION cdr.search(
    table_name regclass, column_name text, query text, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL,
    recall double precision DEFAULT NULL, shares jsonb DEFAULT NULL, after jsonb DEFAULT NULL,
    group_by text DEFAULT NULL, parts boolean DEFAULT false, fields json DEFAULT NULL, options jsonb DEFAULT NULL
) RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 10 AS $$
DECLARE
    outcome cdr._outcome := cdr._search(table_name, column_name, query, weights, ROW(
        max_results, filter, filter_args, max_distance, candidates, exact, confidence, include,
        recall, shares, after, group_by, parts, fields, options, false));
BEGIN
    RETURN QUERY SELECT hit.id, hit.distance, outcome.estimated, hit.data FROM unnest(outcome.hits) AS hit;
END $$;
COMMENT ON FUNCTION cdr.search(
    regclass, text, text, anycompatible, integer, text, jsonb, float8, integer, boolean, float8, text[],
    float8, jsonb, jsonb, text, boolean, json, jsonb
) IS 'The rows nearest to a query under its weights, nearest first.';

CREATE OR REPLACE FUNCTION cdr.explain(
    table_name regclass, column_name text, query anyelement, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL,
    recall double precision DEFAULT NULL, shares jsonb DEFAULT NULL, after jsonb DEFAULT NULL,
    group_by text DEFAULT NULL, parts boolean DEFAULT false, fields json DEFAULT NULL, options jsonb DEFAULT NULL
) RETURNS TABLE (path text, reason text, candidates_taken integer, plan text)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 1 AS $$
DECLARE
    outcome cdr._outcome := cdr._search(table_name, column_name, query, weights, ROW(
        max_results, filter, filter_args, max_distance, candidates, exact, confidence, include,
        recall, shares, after, group_by, parts, fields, options, true));
BEGIN
    RETURN QUERY SELECT outcome.path, outcome.reason, outcome.candidates, rtrim(outcome.steps, E'\n');
END $$;
COMMENT ON FUNCTION cdr.explain(
    regclass, text, anyelement, anycompatible, integer, text, jsonb, float8, integer, boolean, float8, text[],
    float8, jsonb, jsonb, text, boolean, json, jsonb
) IS 'Runs a search, and says which path it took, why, and how long each step was.';

CREATE OR REPLACE FUNCTION cdr.explain(
    table_name regclass, column_name text, query text, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL,
    recall double precision DEFAULT NULL, shares jsonb DEFAULT NULL, after jsonb DEFAULT NULL,
    group_by text DEFAULT NULL, parts boolean DEFAULT false, fields json DEFAULT NULL, options jsonb DEFAULT NULL
) RETURNS TABLE (path text, reason text, candidates_taken integer, plan text)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 1 AS $$
DECLARE
    outcome cdr._outcome := cdr._search(table_name, column_name, query, weights, ROW(
        max_results, filter, filter_args, max_distance, candidates, exact, confidence, include,
        recall, shares, after, group_by, parts, fields, options, true));
BEGIN
    RETURN QUERY SELECT outcome.path, outcome.reason, outcome.candidates, rtrim(outcome.steps, E'\n');
END $$;
COMMENT ON FUNCTION cdr.explain(
    regclass, text, text, anycompatible, integer, text, jsonb, float8, integer, boolean, float8, text[],
    float8, jsonb, jsonb, text, boolean, json, jsonb
) IS 'Runs a search, and says which path it took, why, and how long each step was.';
