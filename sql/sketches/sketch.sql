-- The map g, and arithmetic on its results.

-- Totals of x by slot: element i sums the coordinates that enter value i of (re ‖ im) with a
-- plus sign, and element -i those with a minus sign.
CREATE OR REPLACE FUNCTION cdr._totals(m cdr._matrices, x double precision[])
RETURNS double precision[]
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    n integer := 2 * m.blocks * m.rows_per_block;
    totals double precision[] := array_fill(0::float8, ARRAY[2 * n + 1], ARRAY[-n]);
    dims integer := m.dims;
    slots smallint[];
BEGIN
    IF cdr._uses_numpy(dims, m.blocks, m.rows_per_block) THEN
        totals[-n:n] := cdr_py._totals(m, x);
        RETURN totals;
    END IF;
    FOR start IN 0 .. (m.rows_per_block - 1) * dims BY dims LOOP
        slots := m.slots[start + 1:start + dims];
        FOR j IN 1 .. dims LOOP
            totals[slots[j]] := totals[slots[j]] + x[j];
        END LOOP;
    END LOOP;
    RETURN totals;
END $$;

-- Loading Python costs each connection time and memory, which only a large matrix repays. Each
-- value that Python returns costs as much as several additions, so blocks must be long too.
-- The setting cdr.numpy, on or off, overrides the choice.
CREATE OR REPLACE FUNCTION cdr._uses_numpy(dims integer, blocks integer, rows_per_block integer)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF NOT coalesce(
        nullif(current_setting('cdr.numpy', true), '')::boolean,
        dims * rows_per_block >= 4096 AND dims >= 32 * blocks
    ) THEN
        RETURN false;
    END IF;
    -- Any role might have made a schema of this name, so its owner must be a superuser.
    RETURN EXISTS (
        SELECT FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles r ON r.oid = n.nspowner
        WHERE n.nspname = 'cdr_py' AND r.rolsuper AND has_schema_privilege(n.oid, 'USAGE'));
END $$;

-- (re ‖ im) as a stored sketch. Values under 1e-30 become 0: pgvector raises an error when a
-- product underflows, and scoring multiplies by gains as small as 1e-14.
CREATE OR REPLACE FUNCTION cdr._to_pair(x double precision[], what text)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    width integer := cardinality(x) / 2;
BEGIN
    IF NOT cdr._fits_real(x) THEN
        PERFORM cdr._too_large(what);
    END IF;
    x := ARRAY(SELECT CASE WHEN abs(v) < 1e-30 THEN 0 ELSE v END FROM (SELECT unnest(x)) AS s (v));
    RETURN (x[:width]::vector, x[width + 1:]::vector);
END $$;

CREATE OR REPLACE FUNCTION cdr._finish(m cdr._matrices, totals double precision[], what text)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    root double precision := sqrt(m.rows_per_block);
    x double precision[];
BEGIN
    FOR i IN 1 .. 2 * m.blocks * m.rows_per_block LOOP
        x[i] := (totals[i] - totals[-i]) / root;
    END LOOP;
    RETURN cdr._to_pair(x, what);
END $$;

CREATE OR REPLACE FUNCTION cdr._sparse_totals(m cdr._matrices, input sparsevec)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    n integer := 2 * m.blocks * m.rows_per_block;
    totals double precision[] := array_fill(0::float8, ARRAY[2 * n + 1], ARRAY[-n]);
    pairs real[] := cdr._pairs(input);
    slot integer;
BEGIN
    PERFORM cdr._check_length(cdr._shape_of(m), 'vector', cdr._sparse_dims(input));
    PERFORM cdr._check_magnitude(
        ARRAY(SELECT pairs[i] FROM generate_series(2, cardinality(pairs), 2) AS i), 'vector');
    FOR start IN 0 .. (m.rows_per_block - 1) * m.dims BY m.dims LOOP
        FOR i IN 1 .. cardinality(pairs) BY 2 LOOP
            slot := m.slots[start + pairs[i]::integer];
            totals[slot] := totals[slot] + pairs[i + 1];
        END LOOP;
    END LOOP;
    RETURN totals;
END $$;

CREATE OR REPLACE FUNCTION cdr._sketch(m cdr._matrices, input anyelement)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF input IS NULL THEN
        RETURN NULL;
    ELSIF pg_typeof(input) = 'sparsevec'::regtype THEN
        RETURN cdr._finish(m, cdr._sparse_totals(m, input), 'vector');
    END IF;
    RETURN cdr._finish(m, cdr._totals(m, cdr._vector(m, input, 'vector')), 'vector');
END $$;

-- anycompatible also takes an untyped literal or parameter, which it reads as text.
CREATE OR REPLACE FUNCTION cdr.sketch(matrix text, vector anycompatible)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 5000 AS $$
BEGIN
    RETURN cdr._sketch(cdr._matrix(matrix), vector);
END $$;
COMMENT ON FUNCTION cdr.sketch IS 'The sketch g(vector). NULL gives NULL.';

CREATE OR REPLACE FUNCTION cdr._flat(re vector, im vector)
RETURNS real[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN re IS NOT NULL AND im IS NOT NULL THEN re::real[] || im::real[] END;

CREATE OR REPLACE FUNCTION cdr.add(a cdr.sketch_pair, b cdr.sketch_pair)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN cdr._to_pair(cdr._flat(a.re + b.re, a.im + b.im), 'the sum');
END $$;
COMMENT ON FUNCTION cdr.add IS 'g(x + y), from g(x) and g(y).';

CREATE OR REPLACE FUNCTION cdr.subtract(a cdr.sketch_pair, b cdr.sketch_pair)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN cdr._to_pair(cdr._flat(a.re - b.re, a.im - b.im), 'the difference');
END $$;
COMMENT ON FUNCTION cdr.subtract IS 'g(x − y), from g(x) and g(y).';

CREATE OR REPLACE FUNCTION cdr.scale(a cdr.sketch_pair, factor double precision)
RETURNS cdr.sketch_pair
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF NOT abs(factor) < 'Infinity' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'factor must not be NaN or infinity';
    END IF;
    RETURN cdr._to_pair(
        (SELECT array_agg(v * factor) FROM unnest(cdr._flat(a.re, a.im)) AS v), 'the product');
END $$;
COMMENT ON FUNCTION cdr.scale IS 'g(factor · x), from g(x).';
