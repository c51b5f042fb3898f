-- Arithmetic that raises no error, whatever the rows hold. Indexes and sketches store what follows from
-- the first four functions, so their results must never change.

-- Rounds what is far below `step` to zero. PostgreSQL raises an error when a product underflows.
CREATE OR REPLACE FUNCTION cdr._without_dust(x double precision, step double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (x + step) - step;

-- Unlike least and greatest, this keeps NULL.
CREATE OR REPLACE FUNCTION cdr._within(x double precision, bound double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN float8larger(float8smaller(x, bound), -bound);

-- Coordinates are kept within ±1e15, where float32 can square them, and are 0 or above 1e-18.
CREATE OR REPLACE FUNCTION cdr._coordinate(gap double precision, scale double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._without_dust(cdr._within(gap / scale, 1e15), 0.02);

CREATE OR REPLACE FUNCTION cdr._join_runs(a vector, b vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN a || b;

-- A field's term of the squared distance: min(gain · |gap|, most)², where the gain is weight / scale.
-- With `most` up to 1e150, the sum of a hundred terms is within float64. Every search has the planner
-- inline this, so it is not STRICT, and spells out cdr._without_dust.
CREATE OR REPLACE FUNCTION cdr._term(gap double precision, gain double precision, most double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN dpow((float8smaller(abs(gap) * gain, most) + '1e-130') - '1e-130', '2');

-- The low cost is deliberate: few rows get here, and the planner would charge all of them.
CREATE OR REPLACE FUNCTION cdr._squared_gap_float64(x vector, other vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE COST 1
RETURN (
    SELECT sum((a::double precision - b) * (a::double precision - b))
    FROM (SELECT unnest(x::real[]), unnest(other::real[])) AS s (a, b));

-- In float32, and again in float64 if that overflowed or is too small to trust.
CREATE OR REPLACE FUNCTION cdr._squared_gap(x vector, other vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
    cdr._trusted(vector_l2_squared_distance(x, other), 1e-30), cdr._squared_gap_float64(x, other));
