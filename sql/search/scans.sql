-- The paths that read the whole table: scoring every row, or screening all the sketches first.

CREATE OR REPLACE FUNCTION cdr._by_scoring_all(target cdr._target, request cdr._request, reason text)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    within text := request.score || ' <= ' || quote_literal((request.options).radius) || '::float8';
    outcome cdr._outcome := cdr._fetch(target, request, format(
        'SELECT *, 1 AS cdr_route, 0 AS cdr_place FROM (%s) AS cdr_best',
        cdr._best_sql(target, request, cdr._scored_rows(target, request, within))));
BEGIN
    IF cardinality(outcome.hits) > 1000000 THEN
        RAISE program_limit_exceeded USING MESSAGE =
            'more than 1000000 rows lie within max_distance; give a limit or a smaller distance';
    END IF;
    outcome.path := CASE WHEN request.estimated THEN 'scan' ELSE 'exact' END;
    outcome.reason := reason;
    RETURN outcome;
END $$;

-- Where more rows than wanted lie at distance 0, the answer is the first of them by key. The key's
-- index finds those quickly, if they are many.
CREATE OR REPLACE FUNCTION cdr._by_first_matches(target cdr._target, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    outcome cdr._outcome := cdr._fetch(target, request, cdr._route_sql(
        cdr._scored_rows(target, request, request.score || ' <= 0'),
        array_to_string(target.keys, ', '), (request.options).wanted, 1));
BEGIN
    outcome.path := CASE WHEN request.estimated THEN 'scan' ELSE 'exact' END;
    outcome.reason := 'many rows match the query exactly, so the first of them by key were taken';
    RETURN outcome;
END $$;

-- Candidates from all the sketches, re-ranked by their originals.
CREATE OR REPLACE FUNCTION cdr._by_sketch_scan(target cdr._target, request cdr._request, reason text)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    outcome cdr._outcome;
BEGIN
    -- The safe score is the costlier, so PostgreSQL puts it off until the limit has chosen the rows.
    request.score := coalesce(request.safe_score, request.score);
    request.probe := cdr._with_own_sketch(cdr._matrix(target.matrix), request.probe);
    outcome := cdr._fetch(target, request, cdr._best_sql(target, request, cdr._route_sql(
        cdr._scored_rows(target, request, NULL), format('cdr.distance(%I, %I, $2)', target.re, target.im),
        (request.options).candidates, 1)));
    outcome.hits := ARRAY(
        SELECT hit FROM unnest(outcome.hits) AS hit WHERE (hit.distance > (request.options).radius) IS NOT TRUE);
    outcome.path := 'scan';
    outcome.reason := reason;
    outcome.candidates := (request.options).candidates;
    RETURN outcome;
END $$;

-- Only the rows whose error bars reach into the radius are scored.
CREATE OR REPLACE FUNCTION cdr._by_error_bars(target cdr._target, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    m cdr._matrices := cdr._matrix(target.matrix);
    outcome cdr._outcome;
BEGIN
    IF NOT request.sketched THEN
        request.probe := cdr._with_own_sketch(m, request.probe);
    END IF;
    request.probe := cdr._with_rho(m, request.probe);
    request.condition := format(
        '%s AND cdr.within(%I, %I, $2, %L, %L)',
        request.condition, target.re, target.im, (request.options).radius, (request.options).confidence);
    -- Without originals, what the error bars let through is the answer.
    IF request.estimated THEN
        request.options.radius := NULL;
    END IF;
    outcome := cdr._by_scoring_all(target, request, 'rows were screened by their error bars');
    outcome.path := 'scan';
    RETURN outcome;
END $$;

-- For a target with sketches: a refusal if the search would read some that cannot be trusted, the
-- answer if it asks for a scan of them, and else nothing.
CREATE OR REPLACE FUNCTION cdr._by_sketches(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    -- Without an index, someone who names candidates gets them from the sketches.
    is_scan boolean := index.form IS NULL AND NOT request.sketched AND options.candidates IS NOT NULL
        AND cdr._is_first_page(options) AND request.rare_rows IS NULL;
    are_stale boolean := false;
BEGIN
    IF request.sketched OR is_scan OR options.confidence IS NOT NULL OR (index.layout).source = 'sketches' THEN
        are_stale := NOT (cdr._current_attachment(target.relation, target.name)).filled;
    END IF;
    IF request.estimated AND (options.exact OR options.recall = 1) OR request.sketched AND are_stale THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            '%s needs the original vectors, in table %s and as the query',
            CASE WHEN are_stale THEN 'a search during a backfill' ELSE 'an exact search' END, target.relation);
    ELSIF options.exact THEN
        RETURN NULL;
    ELSIF are_stale THEN
        RETURN cdr._refusal(CASE WHEN has_column_privilege(target.relation, target.re::text, 'SELECT')
            THEN 'some sketches may be missing or stale; see cdr.backfill'
            ELSE 'this role may not read the sketches' END);
    ELSIF (request.probe).cdr_dims IS NULL OR NOT request.is_bound AND options.confidence IS NOT NULL THEN
        RETURN cdr._refusal(coalesce(request.obstacle, 'error bars cannot follow caps or bounds'));
    ELSIF options.confidence IS NOT NULL THEN
        RETURN cdr._by_error_bars(target, request);
    ELSIF is_scan AND request.is_bound AND NOT (cdr._matrix(target.matrix)).lossless THEN
        RETURN cdr._by_sketch_scan(target, request, 'the column has no index');
    END IF;
    RETURN NULL;
END $$;
