-- How hard a search should look, and whether scoring every row would be quicker.
-- An effort is two numbers: how wide a graph is walked, and how many of its rows are re-ranked.

-- The mean of the squared weights in each pool, and the mean of their squares.
CREATE OR REPLACE FUNCTION cdr._pool_means(
    probe cdr.query_probe, sizes integer[], OUT means double precision[], OUT mean_squares double precision[])
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    gain vector := probe.cdr_exact_gain;
    squares vector := gain * gain;
    start integer := 1;
    sums record;
BEGIN
    FOR pool IN 1 .. cardinality(sizes) LOOP
        IF gain IS NOT NULL THEN
            means[pool] := cdr._run_square(gain, start, sizes[pool]) / sizes[pool];
            mean_squares[pool] := cdr._run_square(squares, start, sizes[pool]) / sizes[pool];
        ELSE
            SELECT avg(square) AS mean, avg(square * square) AS mean_square INTO sums
            FROM (SELECT unnest(probe.cdr_squares[start:start + sizes[pool] - 1])) AS s (square);
            means[pool] := sums.mean;
            mean_squares[pool] := sums.mean_square;
        END IF;
        start := start + sizes[pool];
    END LOOP;
END $$;

-- Sorts weights into the kinds that calibration measures, and picks the graphs to walk.
--
-- `spread` says how the weights differ between pools, which makes a graph harder to walk. `grain`
-- says how they differ within pools, which the index cannot see and re-ranking must make up for;
-- it is NULL if they hardly do. Each pool counts by how much the data varies in it.
-- `typical` is in proportion to the distance between two rows under these weights.
CREATE OR REPLACE FUNCTION cdr._kind_of_weights(
    target cdr._target, layout cdr.index_layout, probe cdr.query_probe,
    OUT spread text, OUT grain text, OUT graphs integer[], OUT blur double precision,
    OUT typical double precision)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    sizes integer[];
    masses double precision[];
    pools record;
    -- Running sums over the pools: of coordinates, of mass, and of weighted mass.
    stops integer[] := '[0:0]={0}';
    plain double precision[] := '[0:0]={0}';
    weighted double precision[] := '[0:0]={0}';
    seen double precision := 0;
    energy double precision := 0;
    last integer;
    unevenness double precision;
    before integer;
    stop integer;
    share double precision;
BEGIN
    IF layout.source <> 'sketches' THEN
        sizes := (layout.graphs[1]).pool_sizes;
        masses := (layout.graphs[1]).pool_spreads;
    ELSIF target.is_space THEN
        sizes := (target.shape).field_sizes;
        masses := array_fill(1, ARRAY[cardinality(sizes)]);
    ELSE
        sizes := cdr._cut_pools(cdr._runs_of(target.shape), 16);
        masses := sizes;
    END IF;
    pools := cdr._pool_means(probe, sizes);
    last := cardinality(sizes);
    FOR pool IN 1 .. last LOOP
        stops[pool] := stops[pool - 1] + sizes[pool];
        plain[pool] := plain[pool - 1] + masses[pool];
        weighted[pool] := weighted[pool - 1] + masses[pool] * pools.means[pool];
        seen := seen + masses[pool] * pools.means[pool] ^ 2;
        energy := energy + masses[pool] * pools.mean_squares[pool];
    END LOOP;
    -- Both are 0 for equal weights. Weights on a run of a quarter of the coordinates have an
    -- unevenness of 0.75, and weights on a random quarter have a blur of 0.75.
    unevenness := 1 - weighted[last] ^ 2 / (plain[last] * seen);
    blur := 1 - seen / energy;
    typical := probe.cdr_scale * sqrt(weighted[last]);
    spread := CASE
        WHEN unevenness < 0.15 THEN 'level' WHEN unevenness < 0.55 THEN 'uneven'
        WHEN unevenness < 0.85 THEN 'dominant' ELSE 'focused'
    END;
    grain := CASE
        WHEN blur > 0.95 OR blur > 0.6 AND unevenness > 0.6 THEN 'sparse mask'
        WHEN blur > 0.6 THEN 'mask'
        WHEN blur < 0.02 THEN NULL
        WHEN 0 = ANY (probe.cdr_squares) THEN
            CASE WHEN unevenness >= 0.55 AND blur < 0.3 THEN 'region' ELSE 'light mask' END
        WHEN blur > 0.15 THEN 'scattered'
    END;

    graphs := '{1}';
    FOR graph IN 2 .. CASE WHEN spread = 'level' THEN 1 ELSE coalesce(cardinality(layout.graphs), 1) END LOOP
        before := array_position(stops, (layout.graphs[graph]).first - 1);
        stop := array_position(stops, stops[before] + cdr._width((layout.graphs[graph]).center));
        share := (weighted[stop] - weighted[before]) / weighted[last];
        -- A field's graph helps once the field has much of the weight, and more than its due.
        IF share >= 0.4 AND share > 1.25 * (plain[stop] - plain[before]) / plain[last] THEN
            graphs := graphs || graph;
            spread := CASE WHEN share >= 0.8 THEN 'one field' ELSE spread END;
        END IF;
    END LOOP;
END $$;

-- Without a calibration, only mild weights are trusted to the index, and with room to spare.
CREATE OR REPLACE FUNCTION cdr._cautious_effort(kind text, source text, recall double precision)
RETURNS cdr._effort
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    walk integer := CASE
        WHEN recall > 0.95 THEN NULL
        WHEN kind IN ('level', 'scattered') THEN 400
        WHEN kind IN ('uneven', 'one field') THEN 1000
    END;
BEGIN
    RETURN ROW(walk, CASE WHEN source = 'sketches' THEN walk ELSE walk / 4 END, 0.5)::cdr._effort;
END $$;

-- The effort for ten results under weights of these kinds; the last kind decides the pull.
-- Its walk is NULL if the index cannot serve them.
CREATE OR REPLACE FUNCTION cdr._effort_for_kinds(
    target cdr._target, layout cdr.index_layout, kinds text[], recall double precision,
    OUT effort cdr._effort, OUT horizon double precision)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    calibrations cdr._calibrations[] := ARRAY(SELECT c FROM cdr._calibrations_of(target.relation, layout.key) AS c);
    calibration cdr._calibrations;
    growth double precision := greatest(1, target.rows / (calibrations[1]).planned_rows);
    kind text;
    needed cdr._effort;
    cautious cdr._effort;
BEGIN
    FOREACH kind IN ARRAY kinds LOOP
        needed := NULL;
        FOREACH calibration IN ARRAY calibrations LOOP
            -- Where every field has a graph, regions are the only trials with dominant weights.
            IF calibration.kind = kind OR calibration.kind = 'region' AND kind = 'dominant' THEN
                needed := cdr._calibrated_effort(calibration, recall);
                horizon := least(
                    horizon, calibration.horizons[CASE WHEN 1 - recall < cdr._default_miss(kind) THEN 2 ELSE 1 END]);
                EXIT WHEN calibration.kind = kind;
            END IF;
        END LOOP;
        -- More rows crowd in between the true neighbours. The root errs on the safe side.
        needed := ROW(needed.walk * sqrt(growth), needed.rerank * sqrt(growth), needed.pull);
        -- A calibration on a tenth of the rows says little about today's table.
        IF calibrations = '{}' OR growth > 10 THEN
            cautious := cdr._cautious_effort(kind, layout.source, recall);
            needed := ROW(
                greatest(needed.walk, cautious.walk) + 0 * cautious.walk, greatest(needed.rerank, cautious.rerank),
                coalesce(needed.pull, cautious.pull));
        END IF;
        IF needed.walk IS NULL THEN
            effort := ROW(NULL, NULL, coalesce(needed.pull, 0));
            RETURN;
        END IF;
        effort := ROW(greatest(effort.walk, needed.walk), greatest(effort.rerank, needed.rerank), needed.pull);
    END LOOP;
END $$;

-- The effort to reach `depth` rows where a `share` of all rows qualifies, from that for ten of all.
-- Re-ranking at least twice the depth leaves a margin that shows whether the effort was enough.
CREATE OR REPLACE FUNCTION cdr._scaled_effort(effort cdr._effort, depth integer, share double precision)
RETURNS cdr._effort
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    factor double precision := (greatest(depth, 10) / 10.0::double precision) ^ 0.8;
    rerank double precision := least(2000000, greatest(2 * depth, effort.rerank * factor));
BEGIN
    -- Past a few times the width, the iterative scan makes up for what a filter rejects.
    RETURN ROW(
        least(2000000, greatest(rerank, effort.walk * factor) * least(1 / share, 4) ^ 0.8), rerank, effort.pull
    )::cdr._effort;
END $$;

-- Costs are in microseconds, as measured with all data in memory. Only their ratios matter.
CREATE OR REPLACE FUNCTION cdr._scan_cost(rows double precision, share double precision, dims integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN rows * (0.08 + share * (0.12 + 0.0035 * dims));

CREATE OR REPLACE FUNCTION cdr._walk_cost(effort cdr._effort, graphs integer, share double precision, dims integer)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN graphs * (
    600 + greatest(effort.walk, effort.rerank / share) * (5 + 0.008 * least(dims, 4000))
    + effort.rerank * (8 + 0.014 * dims));

CREATE OR REPLACE FUNCTION cdr._is_small(target cdr._target)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    -- No search of an index takes less than a millisecond.
    RETURN cdr._scan_cost(target.rows, 1, (target.shape).dims) < 1000;
END $$;

-- Field graphs pay only where a scan is slow: 20 ms is several walks of two graphs.
CREATE OR REPLACE FUNCTION cdr._may_need_field_graphs(rows double precision, dims integer)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._scan_cost(rows, 1, dims) > 20000;

-- The planner's guess at how many rows meet a condition, and whether it would read the whole table
-- to find them. On Citus, that is for one shard.
CREATE OR REPLACE FUNCTION cdr._planned_rows(
    target cdr._target, condition text, filter_args jsonb, OUT rows double precision, OUT scans boolean)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    plan jsonb := cdr._explain(
        format('EXPLAIN (FORMAT JSON) SELECT 1 FROM %s WHERE %s', target.table_sql, condition), filter_args);
BEGIN
    rows := greatest(1, coalesce(
        jsonb_path_query_first(plan, 'lax $.**."Remote Plan"[*][*].Plan."Plan Rows"'),
        plan #> '{0, Plan, Plan Rows}')::double precision);
    scans := plan #>> '{0, Plan, Node Type}' IN ('Seq Scan', 'Gather');
END $$;

CREATE OR REPLACE FUNCTION cdr._with_rows(target cdr._target)
RETURNS cdr._target
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    IF target.rows IS NULL THEN
        target.rows := (cdr._planned_rows(target, 'true', NULL)).rows;
    END IF;
    target.rows := greatest(target.rows, 1);
    RETURN target;
END $$;

-- The share of the table that passes the filter and row-level security.
CREATE OR REPLACE FUNCTION cdr._qualifying_share(target cdr._target, request cdr._request)
RETURNS double precision
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    sample_rows constant integer := 400;
    filter text := coalesce(E'(\n' || (request.options).filter || E'\n)', 'true');
    planned record;
BEGIN
    IF (request.options).filter IS NULL AND NOT row_security_active(target.relation) THEN
        RETURN 1;
    END IF;
    planned := cdr._planned_rows(target, filter, (request.options).filter_args);
    -- The planner takes a condition that it has no statistics for to keep 1% of the rows or fewer.
    -- Where that would cost a long scan, a look at a few pages is worth its time.
    IF planned.scans AND planned.rows < 0.02 * target.rows AND target.rows > 25 * sample_rows THEN
        planned.rows := greatest(planned.rows, target.rows / sample_rows * cdr._count_matches(
            format('SELECT count(*) FROM %s TABLESAMPLE SYSTEM (%s) REPEATABLE (0) WHERE %s',
                target.table_sql, 100 * sample_rows / target.rows, filter),
            (request.options).filter_args));
    END IF;
    RETURN least(1, planned.rows / target.rows);
END $$;

-- STABLE, so the statement runs read-only.
CREATE OR REPLACE FUNCTION cdr._count_matches(statement text, filter_args jsonb)
RETURNS bigint
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    matches bigint;
BEGIN
    EXECUTE statement INTO matches USING filter_args;
    RETURN matches;
END $$;
