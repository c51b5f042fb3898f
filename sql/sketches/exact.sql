-- The true weighted distance, from an original vector. A probe made from a sketch gives NULL.

-- Costlier than the same fallback for sketches, which makes the planner sort and limit before
-- it reads the originals.
CREATE OR REPLACE FUNCTION cdr._exact_float64(x real[], query float8[], squares float8[])
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 20 AS $$
BEGIN
    RETURN cdr._sum_float64(x, query, squares);
END $$;

CREATE OR REPLACE FUNCTION cdr._exact_float32(
    x vector, shift vector, gain vector, aim vector, floor double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._trusted(vector_l2_squared_distance((x + shift) * gain, aim), floor);

CREATE OR REPLACE FUNCTION cdr.exact_distance(original vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * sqrt(coalesce(
    cdr._exact_float32(original, p.cdr_exact_shift, p.cdr_exact_gain, p.cdr_exact_aim, p.cdr_floor),
    cdr._exact_float64(original, p.cdr_query, p.cdr_squares)));
COMMENT ON FUNCTION cdr.exact_distance(vector, cdr.query_probe) IS
    'The weighted distance from an original vector to the probe''s query.';

CREATE OR REPLACE FUNCTION cdr.exact_distance(original halfvec, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr.exact_distance(original::vector, p);
COMMENT ON FUNCTION cdr.exact_distance(halfvec, cdr.query_probe) IS
    'The weighted distance from an original halfvec to the probe''s query.';

CREATE OR REPLACE FUNCTION cdr.exact_distance(original real[], p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * sqrt(coalesce(
    CASE WHEN p.cdr_exact_gain IS NOT NULL THEN
        cdr._exact_float32(
            original::vector, p.cdr_exact_shift, p.cdr_exact_gain, p.cdr_exact_aim, p.cdr_floor)
    END,
    cdr._exact_float64(original, p.cdr_query, p.cdr_squares)));
COMMENT ON FUNCTION cdr.exact_distance(real[], cdr.query_probe) IS
    'The weighted distance from an original array to the probe''s query.';

-- Coordinates where x is zero contribute the query's own terms, which are summed beforehand.
-- When x is so close to the query that this cancels, every term is taken instead.
-- It is SQL because PL/pgSQL would copy both long arrays on every call.
CREATE OR REPLACE FUNCTION cdr._exact_sparse(
    x sparsevec, query float8[], squares float8[], query_norm float8)
RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE COST 500
RETURN (
    SELECT CASE WHEN total >= query_norm * 1e-8 THEN total
        ELSE cdr._sum_float64(cdr._dense_of(cdr._pairs(x), cardinality(query)), query, squares) END
    FROM (
        SELECT query_norm + coalesce(sum(squares[j] * value * (value - 2 * query[j])), 0)
        FROM (
            SELECT pairs[i - 1]::integer, pairs[i] FROM (
                SELECT pairs, generate_series(2, cardinality(pairs), 2)
                FROM (SELECT cdr._pairs(x) OFFSET 0) AS parsed (pairs)
            ) AS places (pairs, i)
        ) AS elements (j, value)
    ) AS summed (total));

-- A probe has its query's norm only when the vectors are too wide to be cast.
CREATE OR REPLACE FUNCTION cdr.exact_distance(original sparsevec, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * sqrt(coalesce(
    cdr._exact_sparse(original, p.cdr_query, p.cdr_squares, p.cdr_query_norm),
    cdr._exact_float32(
        original::vector, p.cdr_exact_shift, p.cdr_exact_gain, p.cdr_exact_aim, p.cdr_floor),
    cdr._exact_float64(original::vector, p.cdr_query, p.cdr_squares)));
COMMENT ON FUNCTION cdr.exact_distance(sparsevec, cdr.query_probe) IS
    'The weighted distance from an original sparsevec to the probe''s query.';

-- Whether pgvector's own operators give the distance as well as cdr.exact_distance, in half the time.
-- What they lose is far below the rounding of such a query. A row too small for them raises an error,
-- and one too large gets an infinite distance.
CREATE OR REPLACE FUNCTION cdr._suits_float32(p cdr.query_probe, radius double precision)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_floor = 1e-30 AND vector_norm(p.cdr_exact_aim) BETWEEN 1e-6 AND 1e15
    AND coalesce(radius, 0) < 1e18 * p.cdr_scale;

-- Each field's term of the squared distance, by name. The original is a vector, or an array too wide for one.
CREATE OR REPLACE FUNCTION cdr._field_terms(
    original anyelement, p cdr.query_probe, names text[], sizes integer[])
RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 1000 SET search_path FROM CURRENT
SET extra_float_digits = 1 AS $$
DECLARE
    scaled vector := CASE WHEN p.cdr_exact_gain IS NOT NULL THEN
        (original::vector + p.cdr_exact_shift) * p.cdr_exact_gain END;
    start integer := 1;
    stop integer;
    terms jsonb := '{}';
BEGIN
    FOR field IN 1 .. cardinality(names) LOOP
        stop := start + sizes[field] - 1;
        terms := terms || jsonb_build_object(names[field], p.cdr_scale * p.cdr_scale * coalesce(
            cdr._trusted(vector_l2_squared_distance(
                subvector(scaled, start, sizes[field]), subvector(p.cdr_exact_aim, start, sizes[field])),
                p.cdr_floor),
            CASE WHEN 0 = ALL (p.cdr_squares[start:stop]) THEN 0 ELSE cdr._exact_float64(
                (original::real[])[start:stop], p.cdr_query[start:stop], p.cdr_squares[start:stop]) END));
        start := stop + 1;
    END LOOP;
    RETURN terms;
END $$;
