-- The layout of format 1, in which every value of a sketch is a pool of its own. It is the one that
-- a bare ORDER BY can use, through cdr.lift and cdr.lift_query. Its constants are called a frame.
--
-- With y = scale · ((re ‖ im) − center), the index holds [y, y²]. A query q with coefficients
-- α ≤ 1 aims at [α·q, (1 − α)/2 + q²], and the squared distance between the two is
--     Σ α (y − q)² + Σ (y² − q²)² + a constant.
-- The scale keeps y near 1/64, so the second sum is about a thousandth of an unweighted first.
--
-- Indexes store the results of cdr.lift, so it and its helpers must never change them.

-- For outliers and extreme scales: float64, and a clamp that keeps y² within halfvec's range.
CREATE OR REPLACE FUNCTION cdr._scaled_clamped(joined vector, center vector, scale double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ARRAY(
    SELECT least(greatest((x::double precision - c) * scale, -200), 200)
    FROM (SELECT unnest(joined::real[]), unnest(center::real[])) AS s (x, c)
)::vector;

-- After the nudge, a value is either 0 or so far from it that its square cannot underflow.
CREATE OR REPLACE FUNCTION cdr._scaled(re vector, im vector, frame cdr.index_frame)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN frame.nudge + CASE
    WHEN frame.gain IS NOT NULL AND l2_distance(re || im, frame.center) * frame.scale < 200
        THEN ((re || im) - frame.center) * frame.gain
    ELSE cdr._scaled_clamped(re || im, frame.center, frame.scale)
END;

CREATE OR REPLACE FUNCTION cdr._with_squares(y vector)
RETURNS halfvec
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (y || (y * y))::halfvec;

-- The high cost steers the planner to the index, which holds this value already.
CREATE OR REPLACE FUNCTION cdr.lift(re vector, im vector, frame cdr.index_frame)
RETURNS halfvec
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 2000 AS $$
BEGIN
    re := cdr._scaled(re, im, frame);
    RETURN cdr._with_squares(re);
END $$;
COMMENT ON FUNCTION cdr.lift IS 'The value that the index holds for a sketch.';

CREATE OR REPLACE FUNCTION cdr._aim_at_frame(
    p cdr.query_probe, frame cdr.index_frame,
    OUT target halfvec, OUT reach double precision, OUT resolution double precision)
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    n integer := cardinality(p.cdr_distance);
    peak double precision := (SELECT max(a) FROM (SELECT unnest(p.cdr_distance)) AS s (a));
    slack vector := ARRAY(SELECT (1 - a / peak) / 2 FROM (SELECT unnest(p.cdr_distance)) AS s (a));
    q vector := cdr._scaled(p.cdr_re, p.cdr_im, frame)::halfvec;
    upper vector := (slack + q * q)::halfvec;
BEGIN
    -- Rounding the upper half changes α slightly; the lower half must use the same α.
    slack := upper - q * q;
    target := (q - (slack + slack) * q) || upper;
    -- The query's distance from the centre, in standard deviations of the data.
    reach := 64 * vector_norm(q) / sqrt(n);
    -- The weighted distance at which rounding starts to decide the order: float32 sums of the
    -- constant, then half precision relative to the query, and its absolute step.
    resolution := sqrt(
        (2e-7 * vector_norm(upper) ^ 2 + 1e-6 * vector_norm(q) ^ 2 + 4e-15 * n) * peak
    ) / frame.scale * p.cdr_scale;
END $$;

CREATE OR REPLACE FUNCTION cdr.lift_query(p cdr.query_probe, frame cdr.index_frame)
RETURNS halfvec
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (cdr._aim_at_frame(p, frame)).target;
COMMENT ON FUNCTION cdr.lift_query IS 'The point to order by distance from, in ORDER BY on the index.';

CREATE OR REPLACE FUNCTION cdr._fit_frame(sample vector[], width integer)
RETURNS cdr.index_frame
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    fit record;
    frame cdr.index_frame;
BEGIN
    SELECT * INTO fit FROM cdr._moments(sample);
    frame.center := ARRAY(
        SELECT CASE WHEN abs(c) >= 1e-30 THEN c ELSE 0 END
        FROM unnest(coalesce(fit.center::real[], array_fill(0::real, ARRAY[2 * width]))) AS c);
    frame.scale := cdr._scale_for(fit.deviation, frame.center);
    IF frame.scale BETWEEN 1e-7 AND 1e15 THEN
        frame.gain := array_fill(frame.scale, ARRAY[2 * width]);
    END IF;
    frame.nudge := array_fill(1e-10, ARRAY[2 * width]);
    frame.sample_rows := cardinality(sample);
    RETURN frame;
END $$;
