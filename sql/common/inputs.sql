-- Turning what users pass as vectors and weights into checked arrays.
-- These functions run inside parallel queries, where EXCEPTION blocks are not allowed.

CREATE OR REPLACE FUNCTION cdr._shape_of(m cdr._matrices)
RETURNS cdr._shape
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ROW('matrix "' || m.name || '"', m.dims, m.field_names, m.field_sizes)::cdr._shape;

CREATE OR REPLACE FUNCTION cdr._check_length(shape cdr._shape, what text, length bigint)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF length <> shape.dims THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            '%s has %s values, but %s has %s dimensions', what, length, shape.label, shape.dims);
    END IF;
END $$;

-- The shape, with the fields of a JSON object of names and sizes.
CREATE OR REPLACE FUNCTION cdr._with_fields(shape cdr._shape, fields json)
RETURNS cdr._shape
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    covered bigint;
BEGIN
    IF json_typeof(fields) <> 'object'
        OR (SELECT count(*) <> count(DISTINCT nullif(key, '')) FROM json_each(fields))
    THEN
        RAISE invalid_parameter_value USING MESSAGE = 'fields must map names to sizes';
    END IF;
    PERFORM cdr._check_range(
        format('the size of field "%s"', key),
        CASE WHEN json_typeof(value) = 'number' THEN value::text::numeric END, 1, 2097152)
    FROM json_each(fields);
    SELECT coalesce(array_agg(key), '{}'), coalesce(array_agg(value::numeric), '{}'), sum(value::numeric)
    INTO shape.field_names, shape.field_sizes, covered FROM json_each_text(fields);
    IF covered <> shape.dims THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the fields cover %s dimensions, but %s has %s', covered, shape.label, shape.dims);
    END IF;
    RETURN shape;
END $$;

CREATE OR REPLACE FUNCTION cdr._fields_json(names text[], sizes integer[])
RETURNS json
LANGUAGE sql STABLE PARALLEL SAFE
RETURN (SELECT json_object_agg(name, size) FROM unnest(names, sizes) AS field (name, size));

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

-- One element for each dimension, from a pgvector type, an array, JSON or their text.
CREATE OR REPLACE FUNCTION cdr._numbers(shape cdr._shape, input anyelement, what text)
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
        -- Some drivers quote each element of an array.
        spelled := btrim(translate(input::text, '"', ''));
        IF spelled ~ E'^\\{.*\\}\\s*/\\s*\\d+$' THEN
            PERFORM cdr._check_length(shape, what, cdr._sparse_dims(spelled::sparsevec)),
                cdr._check_range('the width of ' || what, cdr._sparse_dims(spelled::sparsevec), 1, 2097152);
            RETURN cdr._dense_of(cdr._pairs(spelled::sparsevec), cdr._sparse_dims(spelled::sparsevec));
        ELSIF spelled !~* E'^[[{]([][{},\\s0-9.e+-]|nan|inf(inity)?|null)*$' THEN
            RAISE invalid_parameter_value USING MESSAGE = what || ' must hold real numbers';
        END IF;
        x := translate(spelled, '[]', '{}')::double precision[];
    END IF;

    IF array_ndims(x) > 1 OR cardinality(x) = 0 AND shape.dims IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = what || ' must be a flat list of numbers';
    ELSIF cardinality(x) <> shape.dims THEN
        PERFORM cdr._check_length(shape, what, cardinality(x));
    END IF;
    RETURN x[:];
END $$;

CREATE OR REPLACE FUNCTION cdr._check_finite(x double precision[], what text)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    -- NaN sorts above Infinity, and a NULL element makes the test NULL.
    CASE 'Infinity' > ALL (x) AND '-Infinity' < ALL (x)
        WHEN true THEN
            RETURN;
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

-- Checked, and rounded to float32 as a stored vector is, so that a row is at distance 0 from itself.
CREATE OR REPLACE FUNCTION cdr._rounded(x double precision[], what text)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF cdr._fits_real(x) IS NOT TRUE OR 1e-20 > ALL (x) THEN
        PERFORM cdr._check_finite(x, what), cdr._check_magnitude(x, what);
    END IF;
    -- Unlike a cast to real, pgvector's cast takes values that underflow.
    IF cardinality(x) <= 16000 THEN
        RETURN x::vector::real[];
    END IF;
    RETURN ARRAY(
        SELECT CASE WHEN abs(v) < 1e-45 THEN 0 ELSE v::real END FROM (SELECT unnest(x)) AS s (v));
END $$;

CREATE OR REPLACE FUNCTION cdr._vector(m cdr._matrices, input anyelement, what text)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN cdr._rounded(cdr._numbers(cdr._shape_of(m), input, what), what);
END $$;

-- `what` is weights or shares, and `unnamed` is the value of a field that is not named.
CREATE OR REPLACE FUNCTION cdr._by_field(shape cdr._shape, given jsonb, what text, unnamed double precision)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    field text;
    value jsonb;
    result double precision[];
BEGIN
    FOR field, value IN SELECT * FROM jsonb_each(given) LOOP
        IF jsonb_typeof(value) <> 'number' THEN
            RAISE invalid_parameter_value USING MESSAGE = what || ' must hold real numbers';
        ELSIF field <> ALL (shape.field_names) THEN
            RAISE invalid_parameter_value USING MESSAGE = format(
                '%s has no field "%s"; its fields are: %s', shape.label, field,
                coalesce(nullif(array_to_string(shape.field_names[:20], ', '), ''), 'none'));
        END IF;
    END LOOP;
    FOR place IN 1 .. cardinality(shape.field_names) LOOP
        result := result || array_fill(
            coalesce((given -> shape.field_names[place])::double precision, unnamed),
            ARRAY[shape.field_sizes[place]]);
    END LOOP;
    RETURN coalesce(result, array_fill(unnamed, ARRAY[shape.dims]));
END $$;

-- One weight for each dimension, not yet checked.
CREATE OR REPLACE FUNCTION cdr._each_weight(shape cdr._shape, weights anyelement)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    spelled text;
BEGIN
    IF weights IS NOT NULL AND pg_typeof(weights) <> ALL ('{text, varchar, json, jsonb}'::regtype[]) THEN
        RETURN cdr._numbers(shape, weights, 'weights');
    END IF;
    spelled := weights::text;
    IF weights IS NULL OR spelled ~ E'^\\s*(\\{\\s*\\}|null)\\s*$' THEN
        RETURN array_fill(1::double precision, ARRAY[shape.dims]);
    ELSIF spelled ~ $re$^\s*\{\s*".*"\s*:$re$ THEN
        RETURN cdr._by_field(shape, spelled::jsonb, 'weights', 1);
    END IF;
    RETURN cdr._numbers(shape, weights, 'weights');
END $$;

-- Shares are weights that are not squared, and a field that they do not name has none.
CREATE OR REPLACE FUNCTION cdr._weights_of_shares(shape cdr._shape, shares jsonb)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    each_share double precision[] := CASE jsonb_typeof(shares)
        WHEN 'object' THEN cdr._by_field(shape, shares, 'shares', 0)
        ELSE cdr._numbers(shape, shares, 'shares')
    END;
BEGIN
    PERFORM cdr._check_weights(each_share, 'shares');
    RETURN ARRAY(SELECT sqrt(unnest(each_share)));
END $$;

CREATE OR REPLACE FUNCTION cdr._check_weights(w double precision[], what text)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    PERFORM cdr._check_finite(w, what);
    IF 0 > ANY (w) THEN
        RAISE invalid_parameter_value USING MESSAGE = what || ' must not be negative';
    ELSIF 0 = ALL (w) THEN
        RAISE invalid_parameter_value USING MESSAGE = what || ' must not all be zero';
    END IF;
END $$;

-- Drivers send a JSON null for an argument that is not given.
CREATE OR REPLACE FUNCTION cdr._is_json_null(input anyelement)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    document jsonb;
BEGIN
    IF pg_typeof(input) <> 'jsonb'::regtype THEN
        RETURN input::text = 'null';
    END IF;
    document := input;  -- spelling a long one out would take as long as the rest of a search
    RETURN document = 'null';
END $$;
