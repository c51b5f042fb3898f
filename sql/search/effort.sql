-- How hard a search looks: how wide a graph is walked, and how many of its rows are scored.

-- Without a calibration, only mild weights are trusted to an index, and with room to spare.
CREATE OR REPLACE FUNCTION cdr._cautious_effort(index cdr._index, kind text, recall double precision)
RETURNS cdr._effort
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    walk integer := CASE
        -- For the user's own index, five times pgvector's default width.
        WHEN index.function_id IS NULL THEN CASE WHEN recall IS NULL AND kind IN ('level', 'scattered') THEN 200 END
        -- Only trials can tell whether signs suit the data at all.
        WHEN recall > 0.95 OR index.form = 'signs' THEN NULL
        WHEN kind IN ('level', 'scattered') THEN 400
        WHEN kind IN ('uneven', 'one field') THEN 1000
    END;
BEGIN
    RETURN ROW(
        walk, CASE WHEN (index.layout).source <> 'sketches' THEN walk / 4 ELSE walk END, 0.5, NULL)::cdr._effort;
END $$;

-- The effort for ten results under weights of these kinds; the last kind decides the pull and flatness.
-- Its walk is NULL if the index cannot serve them.
CREATE OR REPLACE FUNCTION cdr._effort_for_kinds(
    index cdr._index, rows double precision, recall double precision, kinds text[])
RETURNS cdr._effort
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    -- More rows crowd in between the true neighbours. The root errs on the safe side.
    growth double precision := sqrt(greatest(1, rows / (index.calibrations[1]).planned_rows));
    kind text;
    calibration cdr._calibration;
    needed cdr._effort;
    effort cdr._effort;
    horizon cdr._horizon;
BEGIN
    FOREACH kind IN ARRAY kinds LOOP
        -- Where every field has a graph, regions are the only trials with dominant weights.
        calibration := index.calibrations[coalesce(
            array_position(index.kinds, kind),
                CASE WHEN kind = 'dominant' THEN array_position(index.kinds, 'region') END)];
        needed := CASE WHEN recall IS NOT NULL THEN cdr._calibrated_effort(calibration, recall)
            ELSE ROW(calibration.walk, calibration.rerank, calibration.pull, NULL)::cdr._effort END;
        effort := ROW(
            greatest(effort.walk, needed.walk * growth), greatest(effort.rerank, needed.rerank * growth),
            coalesce(needed.pull, 0.5), NULL);
        horizon := ROW(
            least(horizon.contrast, calibration.horizons[1 + (1 - recall < cdr._default_miss(kind) IS TRUE)::integer]),
            calibration.flatness, NULL);
        -- A calibration on a tenth of the rows says little about today's table.
        IF index.kinds IS NULL OR growth ^ 2 > 10 THEN
            needed := cdr._cautious_effort(index, kind, recall);
            effort.walk := greatest(effort.walk, needed.walk);
            effort.rerank := greatest(effort.rerank, needed.rerank);
        END IF;
        IF needed.walk IS NULL THEN
            effort.walk := NULL;
            RETURN effort;
        END IF;
    END LOOP;
    -- Where no walk served the means of rows, one as wide as the table stands for the scan.
    calibration := index.calibrations[array_position(index.kinds, 'mean of rows')];
    horizon.walk := least(2000000, coalesce(calibration.walk * growth, CASE WHEN calibration.trials > 0 THEN rows END));
    effort.horizon := horizon;
    RETURN effort;
END $$;

-- The effort to reach `depth` rows where a `share` of all rows qualifies, from that for ten of all.
-- Scoring at least twice the depth leaves a margin that shows whether the effort was enough.
CREATE OR REPLACE FUNCTION cdr._scaled_effort(effort cdr._effort, depth integer, share double precision)
RETURNS cdr._effort
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    factor double precision := (greatest(depth, 10) / 10::double precision) ^ cdr._depth_power();
BEGIN
    effort.rerank := least(2000000, greatest(2 * depth, effort.rerank * factor));
    effort.walk := least(2000000, greatest(
        effort.walk * factor / share ^ cdr._depth_power(), effort.rerank / share,
        CASE WHEN share < 1 THEN 3 * depth / share END));
    RETURN effort;
END $$;

-- Most misses are of walks that ended in the wrong cluster, and two things give those away. Their
-- rows lie unusually far off: `contrast` is the tenth distance, in units of the routes' `typical`. Or
-- they are seen from outside, and so are all about equally far: that is their `flatness`.
-- Past the horizon of either, which one trial in ten passed, the walk is made again a few times wider.
-- Further out, it grows to what the means of rows needed, and more of its rows are scored.
CREATE OR REPLACE FUNCTION cdr._second_look(effort cdr._effort, contrast double precision, flatness double precision)
RETURNS cdr._effort
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    horizon cdr._horizon := effort.horizon;
    narrowest double precision := greatest(effort.walk, least(3 * effort.walk, cdr._widest_walk()));
    widest double precision := greatest(effort.walk, least(16 * effort.walk, cdr._widest_walk()), horizon.walk);
    -- Hardly any ordinary query has a fifth more than the horizon's contrast, or twice its flatness.
    excess double precision := least(
        1, greatest((contrast / horizon.contrast - 1) / 0.2, flatness / horizon.flatness - 1)) ^ 2;
    walk integer := narrowest * (widest / narrowest) ^ excess;
BEGIN
    -- A few rows past its widest walk, pgvector takes twice as long.
    walk := CASE WHEN walk < 1.25 * cdr._widest_walk() THEN least(walk, cdr._widest_walk()) ELSE walk END;
    RETURN ROW(
        walk, walk * (effort.rerank::float8 / effort.walk) ^ (1 - excess / 2), effort.pull, NULL)::cdr._effort;
END $$;
