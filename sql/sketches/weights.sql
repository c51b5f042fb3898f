-- The part of a probe that needs no matrix: the weights, and the query itself.
-- A probe's numbers are relative to its scale, which is at least its largest weight.

CREATE OR REPLACE FUNCTION cdr._weighted_probe(w double precision[])
RETURNS cdr.query_probe
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    dims integer := cardinality(w);
    narrowed vector;
    peak double precision;
    p cdr.query_probe;
BEGIN
    p.cdr_dims := dims;
    -- Below 1e-30, float32 squares have lost digits.
    p.cdr_floor := 1e-30;
    -- pgvector's arithmetic is much quicker, where it is safe. Dividing by a power of two is exact.
    IF dims <= 16000 AND 1e9 > ALL (w) AND 0 <= ALL (w) AND 1e-9 < ANY (w) THEN
        narrowed := w;
        peak := 2 ^ ceil(ln(vector_norm(narrowed)) / ln(2::double precision));
        IF peak * 1e-9 < ALL (w) OR peak * 1e-9 < ALL (array_remove(w, 0::double precision)) THEN
            p.cdr_scale := peak;
            p.cdr_exact_gain := narrowed * array_fill((1 / peak)::real, ARRAY[dims])::vector;
            p.cdr_squares := (p.cdr_exact_gain * p.cdr_exact_gain)::real[];
            RETURN p;
        END IF;
    END IF;

    PERFORM cdr._check_weights(w, 'weights');
    peak := (SELECT max(weight) FROM (SELECT unnest(w)) AS s (weight));
    IF peak NOT BETWEEN 1e-50 AND 1e50 THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'the largest weight must be from 1e-50 to 1e50; rescale them';
    END IF;
    p.cdr_scale := peak;
    -- PostgreSQL raises an error on underflow, so the smallest ratios are set to zero.
    p.cdr_squares := ARRAY(
        SELECT CASE WHEN weight < peak * 1e-61 THEN 0 ELSE (weight / peak) * (weight / peak) END
        FROM (SELECT unnest(w)) AS s (weight));
    IF dims <= 16000 THEN
        p.cdr_exact_gain := cdr._gain(p.cdr_squares, 1);
    END IF;
    IF 1e-20 > ANY (array_remove(p.cdr_squares, 0::double precision)) THEN
        p.cdr_floor := NULL;  -- cdr._floor_near gives it, once there is a query
    END IF;
    RETURN p;
END $$;

-- Where tiny gains were set to zero, the terms that they drop matter in sums below this. The
-- query's size stands in for the data's.
CREATE OR REPLACE FUNCTION cdr._floor_near(squared_norm double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN greatest(1e-30, 1e-16 * coalesce(nullif(squared_norm, 0), 1));

CREATE OR REPLACE FUNCTION cdr._with_query(p cdr.query_probe, x double precision[])
RETURNS cdr.query_probe
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    x := cdr._rounded(x, 'query');
    p.cdr_query := x;
    IF p.cdr_dims <= 16000 THEN
        -- Originals may hold values so small that a product underflows. After adding 1e-22, a
        -- float32 is either 0 or above 1e-30. The shift is lost in any sum that reaches the floor.
        p.cdr_exact_shift := array_fill(1e-22::real, ARRAY[p.cdr_dims]);
        p.cdr_exact_aim := (x::vector + p.cdr_exact_shift) * p.cdr_exact_gain - p.cdr_exact_shift * p.cdr_exact_gain;
    ELSE
        p.cdr_query_norm := (
            SELECT sum(v * q * q) FROM (SELECT unnest(p.cdr_squares), unnest(x)) AS s (v, q));
    END IF;
    IF p.cdr_floor IS NULL THEN
        p.cdr_floor := cdr._floor_near((SELECT sum(value * value) FROM unnest(x) AS value));
    END IF;
    RETURN p;
END $$;

-- The query, with whatever it holds under a weight of 0 replaced. A sketch mixes those places with
-- others, so they get the mean of the values that count, which is a better guess than 0.
CREATE OR REPLACE FUNCTION cdr._without_ignored(x double precision[], w double precision[])
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    guess double precision;
BEGIN
    IF NOT 0 = ANY (w) THEN
        RETURN x;
    END IF;
    guess := (
        SELECT sum(value) / count(value) FROM (SELECT unnest(x), unnest(w)) AS s (value, weight)
        WHERE weight > 0 AND abs(value) BETWEEN 1e-45 AND 1e39 OR weight > 0 AND value = 0);
    RETURN ARRAY(
        SELECT CASE WHEN weight > 0 THEN value ELSE coalesce(guess, 0) END
        FROM (SELECT unnest(x), unnest(w)) AS s (value, weight));
END $$;

-- The mean of the squared weights in a run, raised to a power of 1 or 2, for weights too wide for a `vector`.
CREATE OR REPLACE FUNCTION cdr._mean_in_run(squares double precision[], start integer, size integer, power integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (SELECT avg(square ^ power) FROM unnest(squares[start:start + size - 1]) AS square);
