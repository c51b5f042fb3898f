-- The exact answer for narrow vectors. A short walk finds some rows, and every better one lies in the
-- box around the query that just holds those.

-- Whether the box can stand in for these weights: some lie within it, and none on a wide field.
-- Row-level security keeps PostgreSQL from using the box's index.
CREATE OR REPLACE FUNCTION cdr._box_serves(target cdr._target, layout cdr.index_layout, probe cdr.query_probe)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN layout.box IS NOT NULL AND inner_product(probe.cdr_exact_gain, layout.beyond_box) = 0
        AND 0 < ANY (cdr._box_corner(probe.cdr_exact_gain::real[], layout.box))
        AND NOT row_security_active(target.relation);
END $$;

-- The condition that a row lies in the box that holds every row within a distance of the query.
-- Such a row differs from the query by at most distance / weight in each coordinate.
CREATE OR REPLACE FUNCTION cdr._in_box_sql(index cdr._index, probe cdr.query_probe, distance double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    -- The box is widened by what float32 rounding can take from a score.
    reach double precision := distance / probe.cdr_scale * 1.0001
        + 4e-7 * sqrt(cdr._run_square(probe.cdr_exact_aim, 1, probe.cdr_dims));
    coordinate integer;
    half_side double precision;
    lows double precision[];
    highs double precision[];
BEGIN
    FOREACH coordinate IN ARRAY (index.layout).box LOOP
        half_side := coalesce(reach / nullif(sqrt(probe.cdr_squares[coordinate]), 0), 'Infinity');
        lows := lows || coalesce(probe.cdr_query[coordinate], 0) - half_side;
        highs := highs || coalesce(probe.cdr_query[coordinate], 0) + half_side;
    END LOOP;
    RETURN concat_ws(' AND ', cdr._member_condition(index, index.box_member), format(
        '%s OPERATOR(%s.<@) %2$s.cube(%L::float8[], %L::float8[])',
        pg_get_indexdef(index.box_member, 1, false), cdr._cube_schema(), lows, highs));
END $$;

CREATE OR REPLACE FUNCTION cdr._by_box(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    -- A row from the box costs about four of a scan, so a box that is given up adds a fifth to it.
    most integer := least(1000000, greatest(200, target.rows / 20));
    routes cdr._routes;
    filter record;
    depth integer := options.wanted;
    cut double precision;
    outcome cdr._outcome;
BEGIN
    IF options.wanted IS NOT NULL THEN
        routes.effort := ROW(40, 20, 1, NULL);
        routes := cdr._with_routes(routes, target, index, request.probe, '{1}', 1, NULL);
        filter := cdr._assumed_share(target, request, routes);
        IF filter.are_few THEN
            RETURN cdr._refusal('so few rows qualify that they are quicker to scan than to search for');
        END IF;
    END IF;
    -- Any rows draw a box that holds the answer, so even a query out of the graph's reach can start from it.
    WHILE cut IS NULL AND depth <= most / 20 LOOP
        outcome := cdr._walk(
            target, request, routes, cdr._scaled_effort(routes.effort, depth, filter.share), filter.share, depth);
        cut := (cdr._judge(outcome, options, 0, 1)).cut;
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
        cdr._scored_rows(target, request, cdr._in_box_sql(index, request.probe, coalesce(cut, options.radius))),
        most)));
    outcome.candidates := (outcome.hits[1]).place;
    IF outcome.candidates >= most AND cut = 0 AND cdr._is_first_page(options) THEN
        RETURN cdr._by_first_matches(target, request);
    ELSIF outcome.candidates >= most OR outcome.hits = '{}' AND options.after IS NOT NULL THEN
        RETURN cdr._refusal('the box around the query holds too much of the table');
    ELSIF options.radius IS NOT NULL THEN
        outcome.hits := ARRAY(SELECT hit FROM unnest(outcome.hits) AS hit WHERE hit.distance <= options.radius);
    END IF;
    outcome.path := 'exact';
    outcome.reason := format(
        'the answer is exact: every nearer row lies in a box, which index %s lists', index.box_member::regclass);
    RETURN outcome;
END $$;
