-- Standard errors from sketches alone, and a radius filter that allows for them.

-- √Σ|y|⁴ for y = gain · (sketch − query). The values are brought to unit length and rounded to
-- half precision first, so that their squares can neither overflow nor underflow.
CREATE OR REPLACE FUNCTION cdr._spread(
    re vector, im vector, query_re vector, query_im vector, gain vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE COST 50
RETURN (
    SELECT sqrt(
        (re_mass * vector_norm(a * a)) ^ 2 + (im_mass * vector_norm(b * b)) ^ 2
        + 2 * re_mass * im_mass * inner_product(a * a, b * b))
    FROM (
        SELECT l2_normalize(a)::halfvec::vector, l2_normalize(b)::halfvec::vector,
            vector_norm(a) ^ 2, vector_norm(b) ^ 2
        FROM (SELECT re * gain - query_re * gain, im * gain - query_im * gain OFFSET 0) AS y (a, b)
        OFFSET 0
    ) AS unit (a, b, re_mass, im_mass));

CREATE OR REPLACE FUNCTION cdr.rho_error(re vector, im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * p.cdr_scale * p.cdr_dims
    * cdr._spread(re, im, p.cdr_re, p.cdr_im, p.cdr_rho_error_gain);
COMMENT ON FUNCTION cdr.rho_error IS 'The standard error of cdr.rho, estimated from the sketch.';

CREATE OR REPLACE FUNCTION cdr.rho_centered_error(re vector, im vector, p cdr.query_probe)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN p.cdr_scale * p.cdr_scale * p.cdr_dims
    * cdr._spread(re, im, p.cdr_re, p.cdr_im, p.cdr_centered_error_gain);
COMMENT ON FUNCTION cdr.rho_centered_error IS
    'The standard error of cdr.rho_centered, estimated from the sketch.';

-- The normal quantile, within 4.5e-4: Abramowitz and Stegun, formula 26.2.23.
CREATE OR REPLACE FUNCTION cdr._quantile(confidence double precision)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    t double precision;
BEGIN
    IF NOT (confidence >= 0.5 AND confidence < 1) THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'confidence must be at least 0.5 and below 1, not ' || confidence;
    END IF;
    t := sqrt(-2 * ln(1 - confidence));
    RETURN t - (2.515517 + t * (0.802853 + t * 0.010328))
        / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
END $$;

CREATE OR REPLACE FUNCTION cdr.within(
    re vector, im vector, p cdr.query_probe,
    radius double precision, confidence double precision DEFAULT 0.95)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr.rho_centered(re, im, p) - cdr._quantile(confidence) * cdr.rho_centered_error(re, im, p)
    <= radius * abs(radius);
COMMENT ON FUNCTION cdr.within IS
    'True unless the sketch shows, at this confidence, that the row lies beyond the radius.';
