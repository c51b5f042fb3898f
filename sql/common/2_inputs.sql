-- Turning what users pass as vectors and weights into checked arrays.
-- These functions run inside parallel queries, where EXCEPTION blocks are not allowed.

CREATE OR REPLACE FUNCTION cdr._check_length(m cdr._matrices, what text, length bigint)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF length <> m.dims THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            '%s has %s values, but matrix "%s" has %s dimensions', what, length, m.name, m.dims);
    END IF;
END $$;

-- {index, value, index, value, …}. pgvector exposes a sparsevec's elements only as text.
-- Indexes stay below 2^24, so real holds them exactly.
CREATE OR REPLACE FUNCTION cdr._pairs(x sparsevec)
RETURNS real[]
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN replace(split_part(x::text, '/', 1), ':', ',')::real[];

CREATE OR REPLACE FUNCTION cdr._sparse_dims(x sparsevec)
RETURNS integer
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ('x' || encode(substr(sparsevec_send(x), 1, 4), 'hex'))::bit(32)::integer;

CREATE OR REPLACE FUNCTION cdr._dense_of(pairs real[], dims integer)
RETURNS real[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    dense real[] := array_fill(0::real, ARRAY[dims]);
BEGIN
    FOR i IN 2 .. cardinality(pairs) BY 2 LOOP
        dense[pairs[i - 1]::integer] := pairs[i];
    END LOOP;
    RETURN dense;
END $$;

-- One finite number for each dimension, from a pgvector type, an array, JSON or their text.
CREATE OR REPLACE FUNCTION cdr._numbers(m cdr._matrices, input anyelement, what text)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    x double precision[];
    spelled text;
BEGIN
    IF pg_typeof(input) IN ('vector'::regtype, 'halfvec'::regtype, 'real[]'::regtype) THEN
        x := input::real[];
    ELSIF pg_typeof(input) = 'double precision[]'::regtype THEN
        x := input;
    ELSE
        spelled := btrim(input::text);
        IF spelled ~ '^\{.*\}\s*/\s*\d+$' THEN
            PERFORM cdr._check_length(m, what, cdr._sparse_dims(spelled::sparsevec));
            RETURN cdr._dense_of(cdr._pairs(spelled::sparsevec), m.dims);
        ELSIF spelled !~* '^[[{]([][{},\s0-9.e+-]|nan|inf(inity)?)*$' THEN
            RAISE invalid_parameter_value USING MESSAGE = what || ' must hold real numbers';
        END IF;
        x := translate(spelled, '[]', '{}')::double precision[];
    END IF;

    IF array_ndims(x) > 1 THEN
        RAISE invalid_parameter_value USING MESSAGE = what || ' must be a flat list of numbers';
    ELSIF cardinality(x) <> m.dims THEN
        PERFORM cdr._check_length(m, what, cardinality(x));
    END IF;
    -- NaN sorts above Infinity, and a NULL element makes the test NULL.
    CASE 'Infinity' > ALL (x) AND '-Infinity' < ALL (x)
        WHEN true THEN
            RETURN x[:];
        WHEN false THEN
            RAISE invalid_parameter_value USING MESSAGE = what || ' must not contain NaN or infinity';
        ELSE
            RAISE invalid_parameter_value USING MESSAGE = what || ' must hold real numbers';
    END CASE;
END $$;

CREATE OR REPLACE FUNCTION cdr._too_large(what text)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RAISE invalid_parameter_value USING MESSAGE = what
        || ' is too large: its values and its sketch must stay below 3.4e38; rescale the data';
END $$;

CREATE OR REPLACE FUNCTION cdr._fits_real(x double precision[])
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 3.4028235e38 >= ALL (x) AND -3.4028235e38 <= ALL (x);

CREATE OR REPLACE FUNCTION cdr._check_magnitude(x double precision[], what text)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    IF NOT cdr._fits_real(x) THEN
        PERFORM cdr._too_large(what);
    ELSIF 1e-20 > ALL (x) AND -1e-20 < ALL (x) AND 0 <> ANY (x) THEN
        RAISE invalid_parameter_value USING MESSAGE = what
            || ' is too small: its largest value must be 0 or reach 1e-20; rescale the data';
    END IF;
END $$;

-- A vector, rounded to float32 as a stored one is, so that a row is at distance 0 from itself.
CREATE OR REPLACE FUNCTION cdr._vector(m cdr._matrices, input anyelement, what text)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    x double precision[] := cdr._numbers(m, input, what);
BEGIN
    PERFORM cdr._check_magnitude(x, what);
    IF pg_typeof(input) = ANY ('{vector, halfvec, sparsevec, real[]}'::regtype[]) THEN
        RETURN x;
    END IF;
    RETURN ARRAY(
        SELECT CASE WHEN abs(v) < 1e-45 THEN 0 ELSE v::real END FROM (SELECT unnest(x)) AS s (v));
END $$;

CREATE OR REPLACE FUNCTION cdr._field_weights(m cdr._matrices, weights jsonb)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    field text;
    weight jsonb;
BEGIN
    FOR field, weight IN SELECT * FROM jsonb_each(weights) LOOP
        IF jsonb_typeof(weight) <> 'number' THEN
            RAISE invalid_parameter_value USING MESSAGE = 'weights must hold real numbers';
        ELSIF field <> ALL (m.field_names) THEN
            RAISE invalid_parameter_value USING MESSAGE = format(
                'matrix "%s" has no field "%s"; its fields are: %s', m.name, field,
                coalesce(nullif(array_to_string(m.field_names[:20], ', '), ''), 'none'));
        END IF;
    END LOOP;
    RETURN ARRAY(
        SELECT unnest(array_fill(coalesce((weights -> f.name)::double precision, 1), ARRAY[f.size]))
        FROM unnest(m.field_names, m.field_sizes) AS f (name, size));
END $$;

-- The largest weight, and the squares of all weights divided by it. `gain` holds the ratios
-- themselves, where pgvector can compute them safely; that is much quicker.
CREATE OR REPLACE FUNCTION cdr._weights(
    m cdr._matrices, weights anyelement,
    OUT peak double precision, OUT squares double precision[], OUT gain vector)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    w double precision[];
    spelled text;
BEGIN
    IF pg_typeof(weights) = ANY ('{text, varchar, json, jsonb}'::regtype[]) THEN
        spelled := weights::text;
    END IF;
    IF weights IS NULL OR spelled ~ '^\s*\{\s*\}\s*$' THEN
        w := array_fill(1::double precision, ARRAY[m.dims]);
    ELSIF spelled ~ '^\s*\{\s*".*"\s*:' THEN
        w := cdr._field_weights(m, spelled::jsonb);
    ELSE
        w := cdr._numbers(m, weights, 'weights');
    END IF;

    peak := (SELECT max(weight) FROM (SELECT unnest(w)) AS s (weight));
    IF 0 > ANY (w) THEN
        RAISE invalid_parameter_value USING MESSAGE = 'weights must not be negative';
    ELSIF peak = 0 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'weights must not all be zero';
    ELSIF peak NOT BETWEEN 1e-50 AND 1e50 THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'the largest weight must be from 1e-50 to 1e50; rescale them';
    END IF;
    IF m.dims <= 16000 AND peak BETWEEN 1e-9 AND 1e9
        AND peak * 1e-9 < ALL (array_remove(w, 0::double precision))
    THEN
        gain := w::vector * array_fill(1 / peak, ARRAY[m.dims])::vector;
        squares := (gain * gain)::real[];
        RETURN;
    END IF;
    -- PostgreSQL raises an error on underflow, so the smallest ratios are set to zero.
    squares := ARRAY(
        SELECT CASE WHEN weight < peak * 1e-61 THEN 0 ELSE (weight / peak) * (weight / peak) END
        FROM (SELECT unnest(w)) AS s (weight));
END $$;
