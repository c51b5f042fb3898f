-- Routes: where a query aims in each graph, and the SQL that makes PostgreSQL walk it.

CREATE OR REPLACE FUNCTION cdr._index_distance(lifted halfvec, aim vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN lifted <-> aim::halfvec;

-- The routes through some graphs of an index. NULL if the query lies outside what they can order.
CREATE OR REPLACE FUNCTION cdr._routes_through(
    target cdr._target, index cdr._index, probe cdr.query_probe, graphs integer[], pull double precision)
RETURNS cdr._routes
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- In standard deviations. Further out, the second sum in sql/indexes/lift.sql starts to matter.
    farthest constant double precision := 12;
    layout cdr.index_layout := index.layout;
    point vector;
    gain vector;
    graph integer;
    aimed record;
    repeat bytea;
    routes cdr._routes := ROW('{}', '{}', '{}', '{}', NULL);
BEGIN
    IF layout.source = 'sketches' THEN
        IF probe.cdr_re IS NULL THEN
            probe := cdr._with_own_sketch(cdr._matrix(target.matrix), probe);
        END IF;
        point := probe.cdr_re || probe.cdr_im;
        gain := probe.cdr_re_gain || probe.cdr_im_gain;
    ELSE
        point := probe.cdr_query;
        gain := probe.cdr_exact_gain;
    END IF;

    FOREACH graph IN ARRAY graphs LOOP
        IF layout.graphs IS NULL THEN
            SELECT framed.target::vector AS aim, reach, resolution INTO aimed
            FROM cdr._aim(probe, index.frame) AS framed;
        ELSE
            aimed := cdr._aim_at(layout.graphs[graph], point, gain, probe.cdr_scale, pull);
        END IF;
        IF aimed.reach > farthest THEN
            RETURN NULL;
        END IF;
        routes.aims := routes.aims || aimed.aim;
        routes.orderings := routes.orderings || format(
            'cdr._index_distance(%s, $3[%s])', cdr._lifted_sql(target, index, graph), cardinality(routes.aims));
        routes.conditions := array_append(routes.conditions, cdr._repeated_sql(target, index, graph, false));
        routes.resolution := least(routes.resolution, aimed.resolution);
    END LOOP;
    FOREACH repeat IN ARRAY coalesce((layout.graphs[1]).repeats, '{}') LOOP
        routes.repeats := routes.repeats || format(
            '%s AND %s = %L::bytea',
            cdr._repeated_sql(target, index, 1, true), cdr._fingerprint_sql(target, index, 1), repeat);
    END LOOP;
    RETURN routes;
END $$;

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
CREATE OR REPLACE FUNCTION cdr._in_box_sql(
    target cdr._target, index cdr._index, probe cdr.query_probe, distance double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- The box is widened by what float32 rounding can take from a score.
    reach double precision := distance / probe.cdr_scale * 1.0001 + 4e-7 * vector_norm(probe.cdr_exact_aim);
    cube_schema text := cdr._cube_schema();
    coordinate integer;
    half_side double precision;
    lows double precision[];
    highs double precision[];
BEGIN
    FOREACH coordinate IN ARRAY (index.layout).box LOOP
        half_side := coalesce(reach / nullif(sqrt(probe.cdr_squares[coordinate]), 0), 'Infinity');
        lows := lows || probe.cdr_query[coordinate] - half_side;
        highs := highs || probe.cdr_query[coordinate] + half_side;
    END LOOP;
    RETURN format(
        '%s OPERATOR(%s.<@) %2$s.cube(%L::float8[], %L::float8[])',
        cdr._box_sql(target, index, cube_schema), cube_schema, lows, highs);
END $$;
