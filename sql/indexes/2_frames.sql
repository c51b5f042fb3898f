-- The geometry that lets one HNSW index follow any weights (docs/indexing.md).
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

CREATE OR REPLACE FUNCTION cdr._aim(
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
        (2e-7 * vector_norm(upper) ^ 2 + 1e-6 * vector_norm(q) ^ 2 + 4e-15 * n) / peak
    ) / frame.scale * p.cdr_scale;
END $$;

CREATE OR REPLACE FUNCTION cdr.lift_query(p cdr.query_probe, frame cdr.index_frame)
RETURNS halfvec
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (cdr._aim(p, frame)).target;
COMMENT ON FUNCTION cdr.lift_query IS 'The point to order by distance from, in ORDER BY on the index.';

-- Up to 1,000 joined sketches. Hashing the row's address makes the choice repeatable. Fewer than
-- ten count as none: their mean says little, and a frame, which any role can read, would show them.
CREATE OR REPLACE FUNCTION cdr._sample(a cdr._attachments)
RETURNS vector[]
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    sample vector[];
BEGIN
    EXECUTE format(
        'SELECT array_agg(re || im) FROM (SELECT %1$I, %2$I FROM %3$s WHERE %1$I IS NOT NULL'
        ' ORDER BY hashtid(ctid) LIMIT 1000) AS s (re, im)', a.re, a.im, cdr._qualified(a.relation))
    INTO sample;
    RETURN CASE WHEN cardinality(sample) >= 10 THEN sample ELSE '{}' END;
END $$;

-- The mean and the standard deviation of a sample, without its outliers.
CREATE OR REPLACE FUNCTION cdr._moments(
    sample vector[], OUT center vector, OUT deviation double precision)
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
BEGIN ATOMIC
    WITH ranked AS (
        SELECT z, cume_dist() OVER (ORDER BY vector_norm(z), z) AS rank FROM unnest(sample) AS z
    ), rough AS (
        SELECT avg(z) AS center FROM ranked WHERE rank <= greatest(0.75, (SELECT min(rank) FROM ranked))
    ), measured AS (
        SELECT z, vector_norm(z - rough.center) AS gap FROM ranked, rough
    ), usual AS (
        SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY gap) AS gap
        FROM (SELECT DISTINCT gap FROM measured) AS distinct_gaps
    ), kept AS (
        SELECT z FROM measured, usual WHERE measured.gap <= 10 * usual.gap
    )
    SELECT mean.center, (SELECT sqrt(avg(vector_norm(z - mean.center) ^ 2 / vector_dims(z))) FROM kept)
    FROM (SELECT avg(z) AS center FROM kept) AS mean;
END;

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
    -- With no spread to measure, the size of the values stands in for it, or else 1.
    frame.scale := 1 / (64 * coalesce(
        nullif(fit.deviation, 0), nullif(vector_norm(frame.center), 0) / sqrt(2 * width), 1));
    IF frame.scale BETWEEN 1e-7 AND 1e15 THEN
        frame.gain := array_fill(frame.scale, ARRAY[2 * width]);
    END IF;
    frame.nudge := array_fill(1e-10, ARRAY[2 * width]);
    frame.sample_rows := cardinality(sample);
    RETURN frame;
END $$;
