-- The search functions that users call. Each has a second form with a text query, because
-- anyelement cannot take an untyped literal or parameter.

CREATE OR REPLACE FUNCTION cdr.search(
    table_name regclass, column_name text, query anyelement, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL
) RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 10 AS $$
DECLARE
    o cdr._outcome := cdr._search(
        table_name, column_name, query, weights, max_results, filter, filter_args, max_distance,
        candidates, exact, confidence, include, false);
BEGIN
    RETURN QUERY SELECT hit.id, hit.distance, o.estimated, hit.data FROM unnest(o.hits) AS hit;
END $$;
COMMENT ON FUNCTION cdr.search(
    regclass, text, anyelement, anycompatible, integer, text, jsonb, float8, integer, boolean, float8, text[]
) IS 'The rows nearest to a query under its weights, nearest first.';

CREATE OR REPLACE FUNCTION cdr.search(
    table_name regclass, column_name text, query text, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL
) RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 10 AS $$
DECLARE
    o cdr._outcome := cdr._search(
        table_name, column_name, query, weights, max_results, filter, filter_args, max_distance,
        candidates, exact, confidence, include, false);
BEGIN
    RETURN QUERY SELECT hit.id, hit.distance, o.estimated, hit.data FROM unnest(o.hits) AS hit;
END $$;
COMMENT ON FUNCTION cdr.search(
    regclass, text, text, anycompatible, integer, text, jsonb, float8, integer, boolean, float8, text[]
) IS 'The rows nearest to a query under its weights, nearest first.';

CREATE OR REPLACE FUNCTION cdr.explain(
    table_name regclass, column_name text, query anyelement, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL
) RETURNS TABLE (path text, reason text, candidates_taken integer, plan text)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 1 AS $$
DECLARE
    o cdr._outcome := cdr._search(
        table_name, column_name, query, weights, max_results, filter, filter_args, max_distance,
        candidates, exact, confidence, include, true);
BEGIN
    RETURN QUERY SELECT o.path, o.reason, o.candidates, o.plan;
END $$;
COMMENT ON FUNCTION cdr.explain(
    regclass, text, anyelement, anycompatible, integer, text, jsonb, float8, integer, boolean, float8, text[]
) IS 'Runs a search, and says which path it took and why.';

CREATE OR REPLACE FUNCTION cdr.explain(
    table_name regclass, column_name text, query text, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL
) RETURNS TABLE (path text, reason text, candidates_taken integer, plan text)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 1 AS $$
DECLARE
    o cdr._outcome := cdr._search(
        table_name, column_name, query, weights, max_results, filter, filter_args, max_distance,
        candidates, exact, confidence, include, true);
BEGIN
    RETURN QUERY SELECT o.path, o.reason, o.candidates, o.plan;
END $$;
COMMENT ON FUNCTION cdr.explain(
    regclass, text, text, anycompatible, integer, text, jsonb, float8, integer, boolean, float8, text[]
) IS 'Runs a search, and says which path it took and why.';
