-- The estimators. Each is one expression that the planner inlines, so none is declared STRICT;
-- NULL gives NULL all the same. They sum in float32 with pgvector's SIMD code, and redo a row
-- in float64 when that sum overflowed or is too small to trust.
--
-- Helpers take a probe's fields, never the probe. Citus sees a cycle when a SQL function both
-- reads a field of a type and calls a function that mentions that type.

CREATE OR REPLACE FUNCTION cdr._trusted(total double precision, floor double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN nullif(nullif(greatest(total, floor), floor), 'Infinity');

-- The low cost is deliberate: few rows get here, and the planner would charge all of them.
CREATE OR REPLACE FUNCTION cdr._sum_float64(x real[], y double precision[], c double precision[])
RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE COST 1
RETURN (
    SELECT sum(weight * (a - b) * (a - b))
    FROM (SELECT unnest(x), unnest(y), unnest(c)) AS s (a, b, weight));

CREATE OR REPLACE FUNCTION cdr._part(x vector, gain vector, aim vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN vector_l2_squared_distance(x * gain, aim);

CREATE OR REPLACE FUNCTION cdr.distance(re vector, im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * sqrt(coalesce(
    cdr._trusted(
        cdr._part(re, p.cdr_re_gain, p.cdr_re_aim) + cdr._part(im, p.cdr_im_gain, p.cdr_im_aim),
        p.cdr_floor),
    cdr._sum_float64(cdr._flat(re, im), cdr._flat(p.cdr_re, p.cdr_im), p.cdr_distance)));
COMMENT ON FUNCTION cdr.distance(vector, vector, cdr.query_probe) IS
    'Estimates the weighted distance from a sketch to the probe. It ranks best.';

CREATE OR REPLACE FUNCTION cdr.distance(
    re vector, im vector, other_re vector, other_im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * sqrt(coalesce(
    cdr._trusted(
        cdr._part(re, p.cdr_re_gain, other_re * p.cdr_re_gain)
        + cdr._part(im, p.cdr_im_gain, other_im * p.cdr_im_gain),
        p.cdr_floor),
    cdr._sum_float64(cdr._flat(re, im), cdr._flat(other_re, other_im), p.cdr_distance)));
COMMENT ON FUNCTION cdr.distance(vector, vector, vector, vector, cdr.query_probe) IS
    'Estimates the distance between two sketches, with the probe''s weights.';

-- Σ coefficient · (value − other)², in the form that cdr._signed_terms prepares.
CREATE OR REPLACE FUNCTION cdr._signed_sum(
    re vector, im vector, other_re vector, other_im vector,
    terms vector[], shift double precision, dims integer, floor double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 2 * dims
    * cdr._trusted(cdr._part(re, terms[1], terms[2]) + cdr._part(im, terms[3], terms[4]), floor)
    - nullif(CASE
        WHEN shift = 0 THEN 0
        WHEN shift > 0 THEN shift
            * (vector_l2_squared_distance(re, other_re) + vector_l2_squared_distance(im, other_im))
        ELSE 2 * dims * (cdr._part(re, terms[5], terms[6]) + cdr._part(im, terms[7], terms[8]))
    END, 'Infinity');

-- The same where the other sketch is not the probe's, so its aims are of no use.
CREATE OR REPLACE FUNCTION cdr._signed_sum_between(
    re vector, im vector, other_re vector, other_im vector,
    terms vector[], shift double precision, dims integer, floor double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 2 * dims * cdr._trusted(
        cdr._part(re, terms[1], other_re * terms[1]) + cdr._part(im, terms[3], other_im * terms[3]),
        floor)
    - nullif(CASE
        WHEN shift = 0 THEN 0
        WHEN shift > 0 THEN shift
            * (vector_l2_squared_distance(re, other_re) + vector_l2_squared_distance(im, other_im))
        ELSE 2 * dims * (
            cdr._part(re, terms[5], other_re * terms[5]) + cdr._part(im, terms[7], other_im * terms[7]))
    END, 'Infinity');

CREATE OR REPLACE FUNCTION cdr.rho(re vector, im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * p.cdr_scale * coalesce(
    cdr._signed_sum(
        re, im, p.cdr_re, p.cdr_im, p.cdr_rho_terms, p.cdr_rho_shift, p.cdr_dims, p.cdr_floor),
    cdr._sum_float64(cdr._flat(re, im), cdr._flat(p.cdr_re, p.cdr_im), p.cdr_rho));
COMMENT ON FUNCTION cdr.rho(vector, vector, cdr.query_probe) IS
    'The paper''s ρ for a sketch and the probe: unbiased for the squared distance, and noisy.';

CREATE OR REPLACE FUNCTION cdr.rho(
    re vector, im vector, other_re vector, other_im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * p.cdr_scale * coalesce(
    cdr._signed_sum_between(
        re, im, other_re, other_im, p.cdr_rho_terms, p.cdr_rho_shift, p.cdr_dims, p.cdr_floor),
    cdr._sum_float64(cdr._flat(re, im), cdr._flat(other_re, other_im), p.cdr_rho));
COMMENT ON FUNCTION cdr.rho(vector, vector, vector, vector, cdr.query_probe) IS
    'The paper''s ρ for two sketches, with the probe''s weights.';

CREATE OR REPLACE FUNCTION cdr.rho_centered(re vector, im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * p.cdr_scale * coalesce(
    cdr._signed_sum(
        re, im, p.cdr_re, p.cdr_im, p.cdr_centered_terms, p.cdr_centered_shift, p.cdr_dims, p.cdr_floor),
    cdr._sum_float64(cdr._flat(re, im), cdr._flat(p.cdr_re, p.cdr_im), p.cdr_centered));
COMMENT ON FUNCTION cdr.rho_centered(vector, vector, cdr.query_probe) IS
    'Unbiased for the squared distance to the probe, with less noise than cdr.rho.';

CREATE OR REPLACE FUNCTION cdr.rho_centered(
    re vector, im vector, other_re vector, other_im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * p.cdr_scale * coalesce(
    cdr._signed_sum_between(
        re, im, other_re, other_im, p.cdr_centered_terms, p.cdr_centered_shift, p.cdr_dims, p.cdr_floor),
    cdr._sum_float64(cdr._flat(re, im), cdr._flat(other_re, other_im), p.cdr_centered));
COMMENT ON FUNCTION cdr.rho_centered(vector, vector, vector, vector, cdr.query_probe) IS
    'cdr.rho_centered for two sketches, with the probe''s weights.';
