-- A field's term of the squared distance: (gain · d)², where the gain is weight / scale.
-- Each is NULL where the row's value is missing. The planner inlines them, so none is STRICT.

-- The bounds keep the square, and a sum of a hundred of them, within float64.
CREATE OR REPLACE FUNCTION cdr._term(gap double precision, gain double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN dpow(cdr._without_dust(float8smaller(gap * gain, 1e150), 1e-130), 2);

CREATE OR REPLACE FUNCTION cdr._number_term(
    x double precision, query double precision, gain double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._term(abs(x - query), gain);

CREATE OR REPLACE FUNCTION cdr._category_term(label text, query text, gain double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (label COLLATE "C" <> query)::integer * cdr._term(1, gain);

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

CREATE OR REPLACE FUNCTION cdr._l2_term(x vector, query vector, gain double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._term(sqrt(cdr._squared_gap(x, query)), gain);

-- The query has length 1. A zero vector, which counts as missing, stays zero when normalised, so
-- only a row that is as far from the query as zero is need be read a second time.
CREATE OR REPLACE FUNCTION cdr._cosine_term(x vector, query vector, gain double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._term(
    coalesce(
        nullif(l2_distance(l2_normalize(x), query), l2_distance(query - query, query)),
        CASE WHEN vector_norm(x) > 0 THEN 1 END),
    gain);
