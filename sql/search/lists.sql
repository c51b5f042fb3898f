-- Planning lists: routes that hold every row up to some distance, the plan's floor. An answer that ends
-- below the floor is exact.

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

-- For narrow vectors: every row within a distance of the query lies in a box around it.
CREATE OR REPLACE FUNCTION cdr._plan_box(
    target cdr._target, index cdr._index, request cdr._request, distance double precision)
RETURNS cdr._plan
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    plan cdr._plan := cdr._scan(format(
        'the answer is exact: every nearer row lies in a box, which index %s lists', index.box_member::regclass));
    -- A row from the box costs about four of a scan, so a box that is given up adds a fifth to it.
    most integer := least(1000000, greatest(200, target.rows / 20));
BEGIN
    IF distance = 0 AND cdr._is_first_page(request.options) THEN
        most := least(most, 50 * (request.options).wanted);  -- with more matches than this, their keys are quicker
    END IF;
    plan.routes := ARRAY[ROW('list', cdr._in_box_sql(index, request.probe, distance), NULL, most)];
    plan.floor := distance;
    RETURN plan;
END $$;

-- The plan, with the rows that a space lists for the query's rare labels and words, and the row that the
-- caller wants scored in any case. The list grows with the walks, or else reaches to a given distance.
CREATE OR REPLACE FUNCTION cdr._with_lists(
    plan cdr._plan, target cdr._target, request cdr._request, reach double precision)
RETURNS cdr._plan
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    also text := cdr._among_sql(target, (request.options).more -> 'also');
    listed record;
BEGIN
    plan.routes := ARRAY(
        SELECT route FROM unnest(plan.routes) AS route
        WHERE route.kind IN ('walk', 'side') OR route.kind = 'ties' AND route.condition IS NOT NULL);
    IF also IS NOT NULL THEN
        plan.routes := plan.routes || ROW('list', also, NULL, NULL)::cdr._route;
    END IF;
    IF request.lists IS NULL THEN
        RETURN plan;
    END IF;
    listed := cdr._listed_rows(request.lists, plan.width, reach);
    -- A row at the floor itself may be unlisted.
    plan.floor := sqrt(nullif(listed.floor, 0)) * (1 - 1e-9);
    plan.routes := plan.routes
        || ROW('list', '(' || coalesce(listed.condition, 'false') || ')', NULL, NULL)::cdr._route;
    IF listed.is_flat AND plan.walks IS NULL THEN
        plan.routes := plan.routes || ROW('ties', NULL, NULL, NULL)::cdr._route;
        plan.floor := 'Infinity';
    END IF;
    RETURN plan;
END $$;
