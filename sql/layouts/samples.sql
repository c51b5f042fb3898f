-- The centre, scale and pools that layouts take from a sample.

-- The mean and the standard deviation of a sample, without its outliers.
CREATE OR REPLACE FUNCTION cdr._moments(
    sample vector[], OUT center vector, OUT deviation double precision)
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    WITH ranked AS (
        SELECT z, cume_dist() OVER (ORDER BY vector_norm(z), z) AS rank FROM unnest(sample) AS z
    ), rough AS (
        SELECT avg(z) AS middle FROM ranked WHERE rank <= greatest(0.75, (SELECT min(rank) FROM ranked))
    ), measured AS (
        SELECT z, vector_norm(z - middle) AS gap FROM ranked, rough
    ), usual AS (
        SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY gap) AS gap
        FROM (SELECT DISTINCT gap FROM measured) AS distinct_gaps
    ), kept AS (
        SELECT z FROM measured, usual WHERE measured.gap <= 10 * usual.gap
    )
    SELECT mean, (SELECT sqrt(avg(vector_norm(z - mean) ^ 2 / vector_dims(z))) FROM kept)
    INTO center, deviation FROM (SELECT avg(z) AS mean FROM kept) AS s;
END $$;

-- The scale that brings values near 1/64. With no spread to measure, the size of the values stands
-- in for it, or else 1.
CREATE OR REPLACE FUNCTION cdr._scale_for(deviation double precision, center vector)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 1 / (64 * coalesce(
    nullif(deviation, 0), nullif(vector_norm(center), 0) / sqrt(vector_dims(center)), 1));

-- The sizes of about `wanted` pools that follow the runs. A narrow vector can afford a pool for each
-- coordinate, and with it weights of any kind.
CREATE OR REPLACE FUNCTION cdr._cut_pools(runs integer[], wanted integer)
RETURNS integer[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    dims bigint := 0;
    run integer;
    pools integer;
    sizes integer[];
BEGIN
    FOREACH run IN ARRAY runs LOOP
        dims := dims + run;
    END LOOP;
    FOREACH run IN ARRAY runs LOOP
        pools := CASE WHEN dims <= 2 * wanted THEN run ELSE greatest(1, round(1.0 * wanted * run / dims)) END;
        sizes := sizes || array_fill(run / pools + 1, ARRAY[run % pools])
            || array_fill(run / pools, ARRAY[pools - run % pools]);
    END LOOP;
    RETURN sizes;
END $$;

-- The runs that weights are likely to be level within: the fields, or else the four quarters.
CREATE OR REPLACE FUNCTION cdr._runs_of(shape cdr._shape)
RETURNS integer[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    -- Every pool costs time for every row read, so hundreds of fields are not followed.
    RETURN CASE
        WHEN cardinality(shape.field_sizes) BETWEEN 2 AND 256 THEN shape.field_sizes
        ELSE cdr._cut_pools(ARRAY[shape.dims], 4)
    END;
END $$;
