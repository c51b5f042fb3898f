-- From weights to an effort: which graphs to walk, and how widely.

-- Sorts weights into the kinds that calibration measures, and picks the graphs to walk.
--
-- The first kind says how the weights differ between pools of coordinates, each of which counts by how
-- much the data varies in it. A second kind says how they differ within pools, or ignore some.
CREATE OR REPLACE FUNCTION cdr._kind_of_weights(
    index cdr._index, probe cdr.query_probe, OUT kinds text[], OUT graphs integer[])
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    sizes integer[] := index.pool_sizes;
    masses double precision[] := index.pool_masses;
    last integer := cardinality(sizes);
    -- These are vectors. The caller's search_path may not have that type.
    gain cdr._aimed.gain%TYPE := probe.cdr_exact_gain;
    squares cdr._aimed.gain%TYPE := cdr._squares(gain);
    mean double precision;
    -- Running sums over the pools, from 0: of coordinates, of mass, and of weighted mass.
    stops integer[] := '[0:0]={0}';
    plain double precision[] := stops;
    weighted double precision[] := stops;
    seen double precision := 0;
    energy double precision := 0;
    unevenness double precision;
    blur double precision;
    graph cdr.graph_layout;
    before integer;
    stop integer;
    share double precision;
BEGIN
    FOR pool IN 1 .. last LOOP
        mean := coalesce(
            cdr._run_square(gain, stops[pool - 1] + 1, sizes[pool]) / sizes[pool],
            cdr._mean_in_run(probe.cdr_squares, stops[pool - 1] + 1, sizes[pool], 1));
        energy := energy + masses[pool] * coalesce(
            cdr._run_square(squares, stops[pool - 1] + 1, sizes[pool]) / sizes[pool],
            cdr._mean_in_run(probe.cdr_squares, stops[pool - 1] + 1, sizes[pool], 2));
        stops[pool] := stops[pool - 1] + sizes[pool];
        plain[pool] := plain[pool - 1] + masses[pool];
        weighted[pool] := weighted[pool - 1] + masses[pool] * mean;
        seen := seen + masses[pool] * mean * mean;
    END LOOP;
    -- Both are 0 for equal weights. Weights on a run of a quarter of the coordinates have an
    -- unevenness of 0.75, and weights on a random quarter have a blur of 0.75.
    unevenness := 1 - weighted[last] ^ 2 / (plain[last] * seen);
    blur := 1 - seen / energy;
    kinds := array_remove(ARRAY[
        CASE
            WHEN unevenness > 0.85 OR (1 - unevenness) * (1 - blur) < 0.05 THEN 'focused'
            WHEN unevenness > 0.55 THEN 'dominant' WHEN unevenness > 0.15 THEN 'uneven' ELSE 'level'
        END,
        CASE
            WHEN blur > 0.6 THEN 'mask'
            -- In a space, weights ignore only whole fields, which the first kind accounts for.
            WHEN 0 = ANY (probe.cdr_squares) AND (index.layout).source IS DISTINCT FROM 'space'
                THEN CASE WHEN unevenness > 0.3 THEN 'region' WHEN blur > 0.02 THEN 'mask' END
            WHEN blur > 0.15 THEN 'scattered'
        END], NULL);

    graphs := '{1}';
    FOR number IN 2 .. CASE WHEN kinds[1] = 'level' THEN 1 ELSE cardinality(index.graph_members) END LOOP
        graph := (index.layout).graphs[number];
        before := array_position(stops, graph.first - 1);
        stop := array_position(stops, graph.first - 1 + cdr._width(graph.center));
        share := (weighted[stop] - weighted[before]) / weighted[last];
        CONTINUE WHEN (share >= cdr._dominant_share() AND share > 1.25 * (plain[stop] - plain[before]) / plain[last])
            IS NOT TRUE;
        -- With nearly all the weight, it needs the joint graph only for the rows that it leaves out.
        graphs := CASE WHEN share > 0.9 AND graph.repeats = '{}' THEN ARRAY[number] ELSE graphs || number END;
        kinds[1] := CASE WHEN share > 0.9 THEN 'one field' ELSE kinds[1] END;
    END LOOP;
    -- The trials of regions are as uneven as any region is.
    IF kinds[2] = 'region' THEN
        kinds := ARRAY[CASE WHEN kinds[1] = 'focused' OR kinds[1] = 'one field' AND blur < 0.02 THEN kinds[1]
            ELSE 'region' END];
    END IF;
END $$;

-- Without a calibration, only mild weights are trusted to an index, and with room to spare.
CREATE OR REPLACE FUNCTION cdr._cautious_walk(index cdr._index, kind text, recall double precision)
RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    -- For the user's own index, five times pgvector's default width.
    WHEN index.function_id IS NULL THEN CASE WHEN recall IS NULL AND kind IN ('level', 'scattered') THEN 200 END
    -- Only trials can tell whether signs suit the data at all.
    WHEN recall > 0.95 OR index.form = 'signs' THEN NULL
    WHEN kind IN ('level', 'scattered') THEN 400
    WHEN kind IN ('uneven', 'one field') THEN 1000
END;

-- Where too few trials were of a kind to measure it, the next harder one stands in. This is its place.
CREATE OR REPLACE FUNCTION cdr._harder_kind(measured text[], kind text)
RETURNS integer
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    ladder text[] := CASE WHEN kind IN ('scattered', 'region') THEN '{scattered, region, mask}'
        ELSE '{level, one field, uneven, dominant, region, focused}' END;
BEGIN
    RETURN (
        SELECT array_position(measured, harder) FROM unnest(ladder[array_position(ladder, kind):]) AS harder
        WHERE harder = ANY (measured) AND harder <> 'one field' LIMIT 1);
END $$;

-- The greatest effort that any of these kinds needs. The first decides the horizon, and the last the pull.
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
BEGIN
    FOREACH kind IN ARRAY kinds LOOP
        calibration := index.calibrations[coalesce(
            array_position(index.kinds, kind), cdr._harder_kind(index.kinds, kind))];
        needed := CASE WHEN recall IS NOT NULL THEN cdr._calibrated_effort(calibration, recall)
            ELSE ROW(calibration.walk, calibration.margin, calibration.horizon, calibration.pull)::cdr._effort END;
        -- A calibration on a tenth of the rows says little about today's table.
        IF index.kinds IS NULL OR growth > sqrt(10) THEN
            needed.walk := cdr._cautious_walk(index, kind, recall) / growth;
            effort.walk := greatest(effort.walk, calibration.walk * growth);
        END IF;
        effort := ROW(
            greatest(effort.walk, needed.walk * growth),
            greatest(effort.margin, coalesce(needed.margin, cdr._default_margin())),
            coalesce(effort.horizon, needed.horizon, cdr._default_horizon()), coalesce(needed.pull, 0.5));
        IF needed.walk IS NULL THEN
            effort.walk := NULL;
            EXIT;
        END IF;
    END LOOP;
    RETURN effort;
END $$;
