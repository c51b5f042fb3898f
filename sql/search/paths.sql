-- The paths of a search: scoring every row, graphs, a box, or a scan of the sketches.
-- A path that cannot be relied on returns an outcome without a `path`, and with its reason.

CREATE OR REPLACE FUNCTION cdr._refusal(reason text)
RETURNS cdr._outcome
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ROW(NULL, NULL, reason, NULL, NULL, NULL)::cdr._outcome;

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

CREATE OR REPLACE FUNCTION cdr._is_first_page(options cdr._options)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN options.after IS NULL AND options.group_by IS NULL AND options.wanted IS NOT NULL
    AND options.radius IS DISTINCT FROM 0;

-- The exact answer from the box. A short walk finds some rows; every better one is in the box
-- around the query that just holds those.
CREATE OR REPLACE FUNCTION cdr._by_box(
    target cdr._target, index cdr._index, request cdr._request, share double precision)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    -- A row from the box costs about four of a scan, so a box that is given up adds a fifth to it.
    most integer := least(1000000, greatest(200, target.rows / 20));
    routes cdr._routes;
    effort cdr._effort;
    depth integer := options.wanted;
    cut double precision;
    outcome cdr._outcome;
BEGIN
    IF options.wanted IS NOT NULL THEN
        routes := cdr._routes_through(target, index, request.probe, '{1}', 1);
    END IF;
    WHILE cut IS NULL AND routes.orderings IS NOT NULL AND depth <= most / 20 LOOP
        effort := cdr._scaled_effort(ROW(40, 20, 1)::cdr._effort, depth, share);
        outcome := cdr._walk(target, request, routes, effort, depth);
        cut := (cdr._pick(outcome.hits, options, routes, effort.rerank, 1)).cut;
        depth := 4 * depth;
    END LOOP;
    IF cut = 0 AND cdr._is_first_page(options) THEN
        most := least(most, 50 * options.wanted);  -- with more matches than this, their keys are quicker
    ELSIF coalesce(cut, options.radius) IS NULL THEN
        RETURN cdr._refusal('the index found too few rows to draw a box around');
    END IF;

    -- Each row carries the number of rows that the box gave.
    outcome := cdr._fetch(target, request, cdr._best_sql(target, request, format(
        'SELECT *, 1 AS cdr_route, count(*) OVER () AS cdr_place FROM (%s LIMIT %s) AS cdr_box',
        cdr._scored_rows(target, request, cdr._in_box_sql(target, index, request.probe, coalesce(cut, options.radius))),
        most)));
    outcome.candidates := (outcome.hits[1]).place;
    IF outcome.candidates >= most AND cut = 0 AND cdr._is_first_page(options) THEN
        RETURN cdr._by_first_matches(target, request);
    ELSIF outcome.candidates >= most OR outcome.hits = '{}' AND options.after IS NOT NULL THEN
        RETURN cdr._refusal('the box around the query holds too much of the table');
    END IF;
    outcome.hits := ARRAY(
        SELECT hit FROM unnest(outcome.hits) AS hit WHERE (hit.distance > options.radius) IS NOT TRUE);
    outcome.path := 'exact';
    outcome.reason := format(
        'the answer is exact: every nearer row lies in a box, which a member of index %s lists', index.members[1]);
    RETURN outcome;
END $$;

-- Refuses a walk that would hardly be quicker than a scan. Candidates that a user names are taken
-- at their word, unless a filter keeps too few rows.
CREATE OR REPLACE FUNCTION cdr._reason_to_scan(
    target cdr._target, options cdr._options, base cdr._effort, graphs integer, share double precision)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    effort cdr._effort := CASE
        WHEN options.candidates IS NULL THEN cdr._scaled_effort(base, coalesce(options.wanted, 10), share)
        ELSE ROW(options.candidates, options.candidates, 0)::cdr._effort
    END;
    -- A long walk reads memory at random, so on some machines it takes twice its cost against a scan.
    worthwhile double precision := CASE WHEN effort.walk > 200 THEN 0.45 ELSE 0.7 END;
BEGIN
    IF (options.candidates IS NULL OR share < 0.1)
        AND cdr._walk_cost(effort, graphs, share, (target.shape).dims)
            > worthwhile * cdr._scan_cost(target.rows, share, (target.shape).dims)
    THEN
        RETURN format(
            'about %s of %s rows qualify, which are quicker to scan than to search for %s candidates',
            round(share * target.rows), round(target.rows), effort.walk);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION cdr._by_index(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    least_effort constant cdr._effort := ROW(20, 20, 0);
    share double precision := cdr._qualifying_share(target, request);
    reason text := cdr._reason_to_scan(target, options, least_effort, 1, share);
    kind record;
    calibrated record;
    effort cdr._effort;
    routes cdr._routes;
    outcome cdr._outcome;
BEGIN
    IF reason IS NOT NULL THEN
        RETURN cdr._refusal(reason);
    ELSIF (index.layout).box IS NOT NULL AND options.candidates IS NULL
        AND cdr._box_serves(target, index.layout, request.probe)
    THEN
        RETURN cdr._by_box(target, index, request, share);
    ELSIF options.recall = 1 THEN
        RETURN cdr._refusal('a recall of 1 was asked for');
    END IF;

    kind := cdr._kind_of_weights(target, index.layout, request.probe);
    -- The trials of regions are as concentrated as a dominant field already.
    calibrated := cdr._effort_for_kinds(target, index.layout, CASE
        WHEN kind.grain = 'region' AND kind.spread <> 'focused' THEN '{region}'
        ELSE array_remove(ARRAY[kind.spread, kind.grain], NULL)
    END, options.recall);
    effort := calibrated.effort;
    IF options.candidates IS NOT NULL THEN
        effort := ROW(options.candidates, options.candidates, effort.pull);
        calibrated.horizon := NULL;
    ELSIF effort.walk IS NULL THEN
        RETURN cdr._refusal(format(
            'no calibration shows that the index reaches the recall for these weights (%s)',
            concat_ws(', ', kind.spread, kind.grain)));
    END IF;
    reason := cdr._reason_to_scan(target, options, effort, cardinality(kind.graphs), share);
    IF reason IS NOT NULL THEN
        RETURN cdr._refusal(reason);
    END IF;

    routes := cdr._routes_through(target, index, request.probe, kind.graphs, effort.pull);
    IF routes.orderings IS NULL THEN
        RETURN cdr._refusal('the query lies far outside the data that the index was built on');
    END IF;
    outcome := cdr._by_routes(target, request, routes, effort, share, calibrated.horizon * kind.typical);
    IF outcome.path = 'index' AND options.with_plan THEN
        outcome.reason := format(
            'index %s fits these weights (%s); graphs walked: %s',
            index.members[1], concat_ws(', ', kind.spread, kind.grain), cardinality(kind.graphs));
    END IF;
    RETURN outcome;
END $$;

CREATE OR REPLACE FUNCTION cdr._by_plain_index(target cdr._target, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    -- Nothing is calibrated, so this is five times pgvector's default width, all of it re-ranked.
    effort constant cdr._effort := ROW(200, 200, 0);
    plain record;
    share double precision;
    reason text;
    outcome cdr._outcome;
BEGIN
    plain := cdr._plain_route(target, request);
    IF (plain.routes).orderings IS NULL THEN
        RETURN cdr._refusal(plain.reason);
    END IF;
    share := cdr._qualifying_share(target, request);
    reason := cdr._reason_to_scan(target, request.options, effort, 1, share);
    IF reason IS NOT NULL THEN
        RETURN cdr._refusal(reason);
    END IF;
    outcome := cdr._by_routes(target, request, plain.routes, effort, share, NULL);
    outcome.reason := coalesce(outcome.reason, plain.reason);
    RETURN outcome;
END $$;

-- Candidates from all the sketches, re-ranked by their originals.
CREATE OR REPLACE FUNCTION cdr._by_sketch_scan(target cdr._target, request cdr._request, reason text)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    outcome cdr._outcome;
BEGIN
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
