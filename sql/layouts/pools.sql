-- The geometry that lets an HNSW graph follow any weights (docs/how-it-works.md).
--
-- A vector is centred and scaled to y, and its coordinates are cut into pools. The graph holds
--     [y,  g·‖y‖² for each pool]
-- A query q whose squared weights are ᾱ ≤ 1 throughout each pool aims at
--     [ᾱ·q,  (1 − ᾱ)/(2g) + g·‖q‖² for each pool]
-- and the squared distance between the two is
--     Σ ᾱ·‖y − q‖² + Σ g²·(‖y‖² − ‖q‖²)² + a constant.
-- Each g is chosen so that the second sum is about a thousandth of an unweighted first.
--
-- Indexes store the results of cdr._lift, cdr._fingerprint and cdr._box_corner, so those must never
-- change. They run for every row, and name pgvector's objects through small SQL functions, which
-- costs less than setting search_path.

-- An index's expression reads its layout through these three, and the planner folds them into
-- constants. If it named a field itself, Citus would find a circle of dependencies.
CREATE OR REPLACE FUNCTION cdr._graph(layout cdr.index_layout, number integer)
RETURNS cdr.graph_layout
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN layout.graphs[number];  -- each search calls this, and an SQL function would be planned each time
END $$;

CREATE OR REPLACE FUNCTION cdr._repeats(layout cdr.index_layout, number integer)
RETURNS bytea[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (layout.graphs[number]).repeats;

CREATE OR REPLACE FUNCTION cdr._box(layout cdr.index_layout)
RETURNS integer[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN layout.box;

CREATE OR REPLACE FUNCTION cdr._lists_categories(layout cdr.index_layout)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN layout.lists_categories;

-- For outliers and extreme scales: float64, and a limit on the length that keeps every pool's
-- square within halfvec's range.
CREATE OR REPLACE FUNCTION cdr._centered_float64(x vector, center vector, scale double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ARRAY(
    SELECT y * 200 / greatest(200, sqrt(sum(y * y) OVER ()))
    FROM (SELECT (unnest(x::real[])::double precision - unnest(center::real[])) * scale) AS s (y)
)::vector;

-- No coordinate of a centre is near 0, so a difference is either 0 or too large to underflow.
CREATE OR REPLACE FUNCTION cdr._centered(x vector, center vector, gain vector, scale double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN gain IS NOT NULL AND l2_distance(x, center) * scale < 200 THEN (x - center) * gain
    ELSE cdr._centered_float64(x, center, scale)
END;

-- The coordinates that a graph holds, as a copy that need not be fetched from TOAST again.
-- NULL if the column has been made too narrow for them.
CREATE OR REPLACE FUNCTION cdr._slice(point vector, first integer, center vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN vector_dims(point) >= first + vector_dims(center) - 1
    THEN subvector(point, first, vector_dims(center)) END;

CREATE OR REPLACE FUNCTION cdr._run_square(y vector, start integer, size integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN vector_norm(subvector(y, start, size)) ^ 2;

-- NULL where float32 might not hold it. No coordinate of a centre is near 0, so no product underflows.
CREATE OR REPLACE FUNCTION cdr._gap(x vector, center vector, gain vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN l2_distance(x, center) < 1e18 THEN vector_norm((x - center) * gain) END;

CREATE OR REPLACE FUNCTION cdr._squares(y vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN y * y;

CREATE OR REPLACE FUNCTION cdr._with_pools(y vector, squares double precision[])
RETURNS halfvec
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (y || squares::vector)::halfvec;

-- The high cost steers the planner to the index, which holds this value already.
CREATE OR REPLACE FUNCTION cdr._lift(point vector, graph cdr.graph_layout)
RETURNS halfvec
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 2000 AS $$
DECLARE
    sizes integer[] := graph.pool_sizes;
    squares double precision[] := graph.pool_gains;
    start integer := 1;
BEGIN
    point := cdr._slice(point, graph.first, graph.center);
    IF point IS NULL THEN
        RETURN NULL;
    END IF;
    point := cdr._centered(point, graph.center, graph.gain, graph.scale);
    FOR pool IN 1 .. cardinality(sizes) LOOP
        squares[pool] := squares[pool] * cdr._run_square(point, start, sizes[pool]);
        start := start + sizes[pool];
    END LOOP;
    RETURN cdr._with_pools(point, squares);
END $$;

CREATE OR REPLACE FUNCTION cdr._lift(point anyelement, graph cdr.graph_layout)
RETURNS halfvec
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 2000 AS $$
BEGIN
    RETURN cdr._lift(cdr._as_vector(point), graph);
END $$;

-- Equal for equal vectors. The cost keeps the planner from computing it where an index has it.
CREATE OR REPLACE FUNCTION cdr._fingerprint(point vector, first integer, size integer)
RETURNS bytea
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE COST 1000
RETURN (SELECT substr(sha256(vector_send(subvector(point, first, size))), 1, 12) WHERE vector_dims(point) >= first);

CREATE OR REPLACE FUNCTION cdr._fingerprint(point anyelement, first integer, size integer)
RETURNS bytea
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 1000 AS $$
BEGIN
    RETURN cdr._fingerprint(cdr._as_vector(point), first, size);
END $$;

-- Coordinate 0 stands for a side of noise, from −1 to 0, which queries leave open. Without it, rows
-- that arrive in the order of all their other sides make cube split a page for nearly every row.
CREATE OR REPLACE FUNCTION cdr._box_corner(point real[], coordinates integer[])
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 200 AS $$
DECLARE
    corner double precision[];
BEGIN
    FOR side IN 1 .. cardinality(coordinates) LOOP
        corner[side] := CASE coordinates[side]
            WHEN 0 THEN -(hash_array(corner) & 65535) / 65536::double precision ELSE point[coordinates[side]] END;
    END LOOP;
    RETURN CASE WHEN array_position(corner, NULL) IS NULL THEN corner END;
END $$;

-- Where a query aims in one graph. `gain` holds its weights, relative to `weight_scale`.
--
-- Weights α that vary within a pool order the rows with an error of Σ (α − ᾱ)·(y − pull·q)². That is
-- least for rows near pull·q, and the best pull, from 0 to 1, depends on the data.
CREATE OR REPLACE FUNCTION cdr._aim_at(
    graph cdr.graph_layout, point vector, gain vector, weight_scale double precision, pull double precision)
RETURNS cdr._aimed
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    sizes integer[] := graph.pool_sizes;
    g double precision[] := graph.pool_gains;
    dims integer := vector_dims(graph.center);
    q vector := subvector(point, graph.first, dims);
    own_gain vector := subvector(gain, graph.first, dims);
    ignored vector;
    starts integer[];
    means double precision[];
    peak double precision;
    guesses real[];
    squares double precision[];
    upper double precision[];
    levels real[];
    rounding double precision;
    reach double precision;
BEGIN
    -- Half precision sets the smallest values to zero, so that no product below underflows.
    gain := l2_normalize(own_gain)::halfvec;
    IF 0::real = ANY (gain::real[]) THEN
        ignored := ARRAY(SELECT (unnest(gain::real[]) = 0)::integer);
        q := (q - q * ignored) + graph.center * ignored;
    END IF;
    q := cdr._centered(q, graph.center, graph.gain, graph.scale)::halfvec;

    FOR pool IN 1 .. cardinality(sizes) LOOP
        starts[pool] := coalesce(starts[pool - 1] + sizes[pool - 1], 1);
        means[pool] := cdr._run_square(gain, starts[pool], sizes[pool]) / sizes[pool];
        peak := greatest(peak, means[pool]);
    END LOOP;
    IF ignored IS NOT NULL AND pull > 0 THEN
        -- Where its weight is 0, the query is taken to be like the rest of its pool.
        FOR pool IN 1 .. cardinality(sizes) LOOP
            guesses := guesses || array_fill(
                coalesce(inner_product(
                    subvector(gain * gain, starts[pool], sizes[pool]), subvector(q, starts[pool], sizes[pool]))
                    / nullif(means[pool] * sizes[pool], 0), 0)::real,
                ARRAY[sizes[pool]]);
        END LOOP;
        q := (q + guesses::vector * ignored)::halfvec;
    END IF;

    FOR pool IN 1 .. cardinality(sizes) LOOP
        squares[pool] := cdr._run_square(q, starts[pool], sizes[pool]);
        upper[pool] := ((ARRAY[
            (1 - means[pool] / peak) / (2 * g[pool]) + g[pool] * squares[pool]]::halfvec)::real[])[1];
        -- Rounding has changed ᾱ slightly, and the lower part must use the same ᾱ.
        levels := levels || array_fill(
            (1 - 2 * g[pool] * (upper[pool] - g[pool] * squares[pool]) - (1 - pull) * means[pool] / peak)::real,
            ARRAY[sizes[pool]]);
        reach := greatest(reach, 64 * g[pool] * sqrt(squares[pool]));
        -- A pool's square is rounded once. Its coordinates are too, which averages out in a large pool.
        rounding := coalesce(rounding, 0) + (1 + 24 / sizes[pool]::double precision)
            * ((1 - means[pool] / peak) * greatest(squares[pool], graph.pool_spreads[pool])) ^ 2;
    END LOOP;
    RETURN ROW(
        ((levels::vector + gain * gain * array_fill(((1 - pull) / peak)::real, ARRAY[dims])::vector) * q)
            || upper::vector,
        NULL::vector,
        reach,
        -- Float32 sums of the constant; half precision in the pools, in y, and its smallest step.
        weight_scale * vector_norm(own_gain) / graph.scale * sqrt(peak * (
            1e-7 * vector_norm(upper::vector) ^ 2 + 3e-4 * sqrt(rounding) + 1e-6 * vector_norm(q) ^ 2 + 4e-15 * dims)));
END $$;
