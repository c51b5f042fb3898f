-- The signatures of the first release, for the views and functions that users built on them.

CREATE OR REPLACE FUNCTION cdr._search_v1(
    table_name regclass, column_name text, query anyelement, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL
) RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 10 AS $$
BEGIN
    RETURN QUERY SELECT * FROM cdr.search(
        table_name, column_name, query, weights, max_results, filter, filter_args, max_distance,
        candidates, exact, confidence, include);
END $$;

CREATE OR REPLACE FUNCTION cdr._search_v1(
    table_name regclass, column_name text, query text, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL
) RETURNS TABLE (id text, distance double precision, estimated boolean, data jsonb)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 10 AS $$
BEGIN
    RETURN QUERY SELECT * FROM cdr.search(
        table_name, column_name, query, weights, max_results, filter, filter_args, max_distance,
        candidates, exact, confidence, include);
END $$;

CREATE OR REPLACE FUNCTION cdr._explain_v1(
    table_name regclass, column_name text, query anyelement, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL
) RETURNS TABLE (path text, reason text, candidates_taken integer, plan text)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 1 AS $$
BEGIN
    RETURN QUERY SELECT * FROM cdr.explain(
        table_name, column_name, query, weights, max_results, filter, filter_args, max_distance,
        candidates, exact, confidence, include);
END $$;

CREATE OR REPLACE FUNCTION cdr._explain_v1(
    table_name regclass, column_name text, query text, weights anycompatible DEFAULT NULL::text,
    max_results integer DEFAULT 10, filter text DEFAULT NULL, filter_args jsonb DEFAULT NULL,
    max_distance double precision DEFAULT NULL, candidates integer DEFAULT NULL,
    exact boolean DEFAULT false, confidence double precision DEFAULT NULL, include text[] DEFAULT NULL
) RETURNS TABLE (path text, reason text, candidates_taken integer, plan text)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE ROWS 1 AS $$
BEGIN
    RETURN QUERY SELECT * FROM cdr.explain(
        table_name, column_name, query, weights, max_results, filter, filter_args, max_distance,
        candidates, exact, confidence, include);
END $$;
