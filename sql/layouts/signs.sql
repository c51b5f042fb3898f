-- The geometry of the compact index: two bits for each coordinate (docs/how-it-works.md).
--
-- With `above` marking the coordinates in which a row exceeds the centre, the graph holds
--     above ‖ not above
-- under the Hamming distance. An aim that sets neither bit of a coordinate is equally far from every
-- row there, so a query can leave out the coordinates in which it, or its weight, says little.
--
-- Indexes store the results of cdr._signs, so those must never change.

CREATE OR REPLACE FUNCTION cdr._two_bits(y vector)
RETURNS varbit
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN binary_quantize(y) || ~binary_quantize(y);

CREATE OR REPLACE FUNCTION cdr._signs(point vector, graph cdr.graph_layout)
RETURNS varbit
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 2000 AS $$
BEGIN
    point := cdr._slice(point, graph.first, graph.center);
    point := cdr._centered(point, graph.center, graph.gain, graph.scale);
    RETURN cdr._two_bits(point);
END $$;

CREATE OR REPLACE FUNCTION cdr._signs(point anyelement, graph cdr.graph_layout)
RETURNS varbit
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 2000 AS $$
BEGIN
    RETURN cdr._signs(cdr._as_vector(point), graph);
END $$;

-- The bits to aim at, for z = w²·(query − centre). A coordinate counts if z is large there.
CREATE OR REPLACE FUNCTION cdr._aimed_signs(z vector)
RETURNS varbit
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- The three levels then follow a normal z about as closely as three levels can.
    part_of_the_mean constant double precision := 0.3;
    cut vector := array_fill(
        (part_of_the_mean * vector_norm(z) ^ 2 / l1_distance(z + z, z))::real, ARRAY[vector_dims(z)]);
BEGIN
    RETURN binary_quantize(z - cut) || ~binary_quantize(z + cut);
END $$;

-- The z of a query in one graph.
CREATE OR REPLACE FUNCTION cdr._aim_at_signs(graph cdr.graph_layout, point vector, gain vector)
RETURNS cdr._aimed
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Rows three standard deviations from the centre share most of their signs, so an index of
    -- signs reaches a quarter as far as one of values.
    shortness constant double precision := 4;
    start integer := 1;
    spread double precision := 0;
    remoteness double precision;
BEGIN
    -- Half precision sets the smallest values to zero, so that no product below underflows.
    gain := l2_normalize(cdr._slice(gain, graph.first, graph.center))::halfvec;
    point := cdr._slice(point, graph.first, graph.center);
    point := cdr._centered(point, graph.center, graph.gain, graph.scale)::halfvec::vector * gain;
    FOR pool IN 1 .. cardinality(graph.pool_sizes) LOOP
        spread := spread
            + cdr._run_square(gain, start, graph.pool_sizes[pool]) / graph.pool_sizes[pool] * graph.pool_spreads[pool];
        start := start + graph.pool_sizes[pool];
    END LOOP;
    remoteness := vector_norm(point) ^ 2 / spread;
    -- The centre itself has no signs, so it is out of reach.
    RETURN ROW(
        l2_normalize(point * gain), NULL::vector, coalesce(shortness * sqrt(nullif(remoteness, 0)), 'Infinity'),
            0::float8);
END $$;
