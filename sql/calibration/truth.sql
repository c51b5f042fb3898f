-- The exact answers of many trials, from one pass over the table.
--
-- A weighted squared distance is Σ α·y² − 2·Σ α·q·y + Σ α·q². So with a row's y and y² at hand, a
-- trial costs two inner products, several times less than its score. They lose digits, and for a
-- space they give a lower bound, so they only choose the rows that are then scored.

-- y and y² are safe from underflow after the nudge.
CREATE OR REPLACE FUNCTION cdr._screen_point(point vector, graph cdr.graph_layout, nudge vector)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    point := cdr._slice(point, 1, graph.center);
    RETURN cdr._centered(point, graph.center, graph.gain, graph.scale) + nudge;
END $$;

-- For each trial, a condition that its nearest rows meet, and few others.
CREATE OR REPLACE FUNCTION cdr._shortlists(target cdr._target, trials cdr._trial[])
RETURNS text[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET work_mem = '64MB'
SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
    -- Ten results, and a margin for what the estimate gets wrong.
    listed constant integer := 60;
    source text := CASE WHEN ((trials[1]).request).sketched THEN 'sketches' ELSE 'originals' END;
    keys text := array_to_string(target.keys, ', ');
    graph cdr.graph_layout;
    nudge vector;
    trial cdr._trial;
    probe cdr.query_probe;
    q vector;
    alpha vector;
    alphas vector[];
    aims vector[];
    bounds double precision[];
    numbers bigint[];
    shortlists text[];
    conditions text[] := array_fill('false'::text, ARRAY[cardinality(trials)]);
BEGIN
    IF cdr._point_of(target, source) IS NULL THEN
        RETURN array_fill('true'::text, ARRAY[cardinality(trials)]);  -- too wide for a `vector`
    END IF;
    graph := cdr._fit_graph(cdr._sample(target, source), 1, ARRAY[
        CASE source WHEN 'sketches' THEN 2 * vector_dims((((trials[1]).request).probe).cdr_re)
            ELSE (target.shape).dims END]);
    nudge := array_fill(1e-10::real, graph.pool_sizes);
    FOREACH trial IN ARRAY trials LOOP
        probe := (trial.request).probe;
        q := cdr._screen_point(
            CASE source WHEN 'sketches' THEN probe.cdr_re || probe.cdr_im ELSE probe.cdr_query::vector END,
            graph, nudge);
        alpha := CASE source WHEN 'sketches' THEN probe.cdr_re_gain || probe.cdr_im_gain ELSE probe.cdr_exact_gain END;
        alpha := alpha * alpha;
        alphas := alphas || alpha;
        aims := aims || (alpha * (q + q));
        bounds := bounds || 1.001 * (trial.bound / probe.cdr_scale * graph.scale) ^ 2
            - 0.9999 * inner_product(alpha * q, q);
    END LOOP;

    -- OFFSET keeps a row's y and y² from being computed again for every trial; unquoted, its 0 would
    -- also keep the join out of parallel workers. The pass is part of a build, and may use as many as
    -- that does. The outer join makes the table the outer loop, so the trials stay in the processor's cache.
    PERFORM set_config('max_parallel_workers_per_gather', current_setting('max_parallel_maintenance_workers'), true);
    EXECUTE format($query$SELECT array_agg(trial), array_agg(keys) FROM (
        SELECT cdr_trial AS trial, array_to_string(
            (array_agg(concat('(', concat_ws(', ', %6$s), ')') ORDER BY cdr_estimate))[:%1$s], ', ') AS keys
        FROM (
            SELECT %2$s, cdr_trial, %7$s AS cdr_estimate
            FROM (
                SELECT *, cdr_y * cdr_y AS cdr_squares
                FROM (SELECT %2$s, cdr._screen_point(%3$s, $1, $2) AS cdr_y FROM %4$s WHERE %5$s OFFSET '0') AS points
                OFFSET '0'
            ) AS cdr_rows
            LEFT JOIN ROWS FROM (unnest($3), unnest($4), unnest($5)) WITH ORDINALITY
                AS trials (cdr_alpha, cdr_aim, cdr_bound, cdr_trial) ON %7$s <= cdr_bound
            WHERE coalesce(cdr_trial, 0) > 0 OFFSET '0'
        ) AS cdr_near
        GROUP BY cdr_trial) AS cdr_shortlists$query$,
        listed, keys, cdr._point_of(target, source), target.table_sql, target.present,
        (SELECT string_agg('quote_nullable(' || key || ')', ', ') FROM unnest(target.keys) AS key),
        'inner_product(cdr_squares, cdr_alpha) - inner_product(cdr_y, cdr_aim)')
    INTO numbers, shortlists USING graph, nudge, alphas, aims, bounds;
    FOR place IN 1 .. coalesce(cardinality(numbers), 0) LOOP
        conditions[numbers[place]] := format('(%s) IN (%s)', keys, shortlists[place]);
    END LOOP;
    RETURN conditions;
END $$;

-- The trials, each with the distance of its true tenth neighbour as its bound.
CREATE OR REPLACE FUNCTION cdr._with_exact_bounds(target cdr._target, trials cdr._trial[])
RETURNS cdr._trial[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    -- The shortlists are for l2. A trial of another metric takes a scan.
    shortlists text[] := CASE WHEN ((trials[1]).request).metric IS NULL THEN cdr._shortlists(target, trials) END;
    request cdr._request;
BEGIN
    FOR number IN 1 .. cardinality(trials) LOOP
        request := (trials[number]).request;
        request.condition := format('%s AND (%s)', request.condition, concat_ws(
            ' OR ', coalesce(shortlists[number], 'true'), (cdr._listed_rows(request.lists, 10)).condition));
        trials[number].bound := least((trials[number]).bound, (cdr._run_plan(target, request, cdr._scan(NULL))).cut);
    END LOOP;
    RETURN trials;
END $$;
