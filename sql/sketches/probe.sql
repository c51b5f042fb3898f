-- A probe holds a sketched query and all that its weights imply, so scoring reads no table.

-- The square roots of the positive coefficients. Roots under 1e-14 become 0, so that no
-- product with a stored value underflows; cdr_floor makes up for them.
CREATE OR REPLACE FUNCTION cdr._gain(
    coefficients double precision[], divisor double precision, shift double precision DEFAULT 0)
RETURNS real[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
BEGIN
    RETURN ARRAY(
        SELECT CASE WHEN c < 1e-28 THEN 0 ELSE sqrt(c) END
        FROM (SELECT (unnest(coefficients) + shift) / divisor) AS s (c));
END $$;

-- A signed sum of squares is the difference of two weighted distances. `terms` holds a gain and
-- its aim for re and for im in the first distance, then in the second. Dividing by twice the
-- dimensions keeps every gain below 1, so no product overflows.
--
-- Where it can, it adds `shift` to every coefficient instead: the second distance is then an
-- unweighted one, which is much quicker. That is safe unless a block weighs next to nothing,
-- for then the block's values would cancel only up to rounding.
CREATE OR REPLACE FUNCTION cdr._signed_terms(
    coefficients double precision[], lightest double precision, p cdr.query_probe,
    OUT terms vector[], OUT shift double precision)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    width integer := vector_dims(p.cdr_re);
    gain real[];
BEGIN
    shift := (SELECT greatest(0, -min(c)) FROM (SELECT unnest(coefficients)) AS s (c));
    IF shift <= 200 * lightest THEN
        gain := cdr._gain(coefficients, 2 * p.cdr_dims, shift);
    ELSE
        shift := NULL;
        gain := cdr._gain(coefficients, 2 * p.cdr_dims) || cdr._gain(coefficients, -2 * p.cdr_dims);
    END IF;
    FOR start IN 0 .. cardinality(gain) - 1 BY width LOOP
        terms := terms || ARRAY[
            gain[start + 1:start + width]::vector,
            gain[start + 1:start + width]::vector
                * CASE WHEN start % (2 * width) = 0 THEN p.cdr_re ELSE p.cdr_im END];
    END LOOP;
END $$;

-- Σ w⁴ over the block of each complex value.
CREATE OR REPLACE FUNCTION cdr._fourth_powers(m cdr._matrices, p cdr.query_probe)
RETURNS double precision[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    width integer := m.blocks * m.rows_per_block;
    counts integer[] := m.counts;
    squares vector := p.cdr_exact_gain * p.cdr_exact_gain;
    start integer := 1;
    totals double precision[];
    result double precision[];
BEGIN
    IF squares IS NOT NULL AND NOT m.permute AND m.rows_per_block = 1 THEN
        FOR i IN 1 .. width LOOP
            result[i] := vector_norm(subvector(squares, start, counts[i] + counts[width + i])) ^ 2;
            start := start + counts[i] + counts[width + i];
        END LOOP;
    ELSE
        totals := cdr._totals(m, ARRAY(SELECT v * v FROM (SELECT unnest(p.cdr_squares)) AS s (v)));
        FOR i IN 1 .. width LOOP
            result[i] := totals[i] + totals[-i] + totals[width + i] + totals[-width - i];
        END LOOP;
    END IF;
    RETURN result;
END $$;

-- Adds what cdr.rho, cdr.rho_centered and their standard errors read. Search needs none of it.
-- The formulas are those of cdr_pg/sketch/estimators.py.
CREATE OR REPLACE FUNCTION cdr._with_rho(m cdr._matrices, p cdr.query_probe)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    width integer := m.blocks * m.rows_per_block;
    lightest double precision := 1;
    rho double precision[] := p.cdr_distance;
    centered double precision[] := p.cdr_distance;
    rho_error double precision[] := array_fill(0, ARRAY[width]);
    centered_error double precision[] := rho_error;
BEGIN
    IF NOT m.lossless THEN
        SELECT
            array_agg(tilt) || array_agg(-tilt),
            array_agg(mean + (tilt - mean * excess)) || array_agg(mean - (tilt - mean * excess)),
            array_agg(sqrt((fourth + 3 * mean * mean) * 2 / 3)),
            array_agg(sqrt(greatest(0, fourth + (1 - size) * mean * mean) * 2 / 3)),
            min(mean)
        INTO rho, centered, rho_error, centered_error, lightest
        FROM (
            SELECT alpha * n_re - beta * n_im, (alpha * n_re + beta * n_im) / (n_re + n_im),
                n_re - n_im, n_re + n_im, fourth
            FROM (
                SELECT unnest(p.cdr_distance[:width]), unnest(p.cdr_distance[width + 1:]),
                    unnest(m.counts[:width]), unnest(m.counts[width + 1:]),
                    unnest(cdr._fourth_powers(m, p))
            ) AS halves (alpha, beta, n_re, n_im, fourth)
            OFFSET 0
        ) AS blocks (tilt, mean, excess, size, fourth);
    END IF;
    p.cdr_rho := rho;
    p.cdr_centered := centered;
    SELECT * INTO p.cdr_rho_terms, p.cdr_rho_shift FROM cdr._signed_terms(rho, lightest, p);
    SELECT * INTO p.cdr_centered_terms, p.cdr_centered_shift
    FROM cdr._signed_terms(centered, lightest, p);
    p.cdr_rho_error_gain := cdr._gain(rho_error, m.dims);
    p.cdr_centered_error_gain := cdr._gain(centered_error, m.dims);
    RETURN p;
END $$;

-- Adds a sketched query, and the gains that its weights give the values of a sketch.
CREATE OR REPLACE FUNCTION cdr._with_sketch(m cdr._matrices, p cdr.query_probe, sketch cdr.sketch_pair)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    width integer := m.blocks * m.rows_per_block;
    totals double precision[] := cdr._totals(m, p.cdr_squares);
    counts integer[] := m.counts;
    means double precision[];
    gain real[];
BEGIN
    FOR i IN 1 .. 2 * width LOOP
        means[i] := (totals[i] + totals[-i]) / greatest(counts[i], 1);
    END LOOP;
    gain := cdr._gain(means, 1);
    p.cdr_distance := means;
    p.cdr_re := sketch.re;
    p.cdr_im := sketch.im;
    p.cdr_re_gain := gain[:width];
    p.cdr_im_gain := gain[width + 1:];
    p.cdr_re_aim := p.cdr_re_gain * sketch.re;
    p.cdr_im_aim := p.cdr_im_gain * sketch.im;
    p.cdr_floor := coalesce(p.cdr_floor, cdr._floor_near(vector_norm(sketch.re) ^ 2 + vector_norm(sketch.im) ^ 2));
    RETURN p;
END $$;

-- Adds the sketch of the probe's own query.
CREATE OR REPLACE FUNCTION cdr._with_own_sketch(m cdr._matrices, p cdr.query_probe)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN cdr._with_sketch(m, p, cdr._finish(m, cdr._totals(m, p.cdr_query), 'query'));
END $$;

CREATE OR REPLACE FUNCTION cdr._checked_sketch(m cdr._matrices, sketch cdr.sketch_pair)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF vector_dims(sketch.re) IS DISTINCT FROM m.blocks * m.rows_per_block
        OR vector_dims(sketch.im) IS DISTINCT FROM vector_dims(sketch.re)
    THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'sketch has %s values, but matrix "%s" makes %s',
            vector_dims(sketch.re), m.name, m.blocks * m.rows_per_block);
    END IF;
    RETURN cdr._to_pair(cdr._flat(sketch.re, sketch.im), 'query');
END $$;

-- The estimators are defined on the sketch of the whole query, so its finite values are kept where
-- their weight is 0. A gap there counts as 0.
CREATE OR REPLACE FUNCTION cdr._probe(m cdr._matrices, query anyelement, weights anycompatible)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    shape cdr._shape := cdr._shape_of(m);
    x double precision[];
    p cdr.query_probe;
BEGIN
    IF query IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'query must not be NULL';
    ELSIF pg_typeof(query) = 'cdr.sketch_pair'::regtype THEN
        RETURN cdr._with_sketch(
            m, cdr._weighted_probe(cdr._each_weight(shape, weights)), cdr._checked_sketch(m, query));
    END IF;
    x := cdr._numbers(shape, query, 'query');
    p := cdr._weighted_probe(cdr._each_weight(shape, weights));
    IF cdr._fits_real(x) IS NOT TRUE THEN
        x := ARRAY(
            SELECT CASE WHEN square > 0 OR abs(value) < 'Infinity' THEN value ELSE 0 END
            FROM (SELECT unnest(x), unnest(p.cdr_squares)) AS s (value, square));
    END IF;
    RETURN cdr._with_own_sketch(m, cdr._with_query(p, x));
END $$;

CREATE OR REPLACE FUNCTION cdr.probe(
    matrix text, query anyelement, weights anycompatible DEFAULT NULL::text)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 20000 AS $$
DECLARE
    m cdr._matrices := cdr._matrix(matrix);
BEGIN
    RETURN cdr._with_rho(m, cdr._probe(m, query, weights));
END $$;
COMMENT ON FUNCTION cdr.probe(text, anyelement, anycompatible) IS
    'Prepares a query, given as a vector or a stored sketch, and its weights. Call it in FROM.';

-- anyelement cannot take an untyped literal or parameter; this overload does.
CREATE OR REPLACE FUNCTION cdr.probe(
    matrix text, query text, weights anycompatible DEFAULT NULL::text)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 20000 AS $$
DECLARE
    m cdr._matrices := cdr._matrix(matrix);
BEGIN
    RETURN cdr._with_rho(m, cdr._probe(m, query, weights));
END $$;
COMMENT ON FUNCTION cdr.probe(text, text, anycompatible) IS
    'Prepares a query, given as text, and its weights. Call it in FROM.';

CREATE OR REPLACE FUNCTION cdr.probe_from_sketch(
    matrix text, re vector, im vector, weights anycompatible DEFAULT NULL::text)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 20000 AS $$
BEGIN
    RETURN cdr.probe(matrix, (re, im)::cdr.sketch_pair, weights);
END $$;
COMMENT ON FUNCTION cdr.probe_from_sketch IS 'A probe for "more like this row". Call it in FROM.';

CREATE OR REPLACE FUNCTION cdr.weights(matrix text, weights anycompatible DEFAULT NULL::text)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 20000 SET search_path FROM CURRENT AS $$
BEGIN
    RETURN cdr.probe(matrix, array_fill(0::real, ARRAY[(cdr._matrix(matrix)).dims]), weights);
END $$;
COMMENT ON FUNCTION cdr.weights IS 'A probe at the origin, for scoring one row against another.';
