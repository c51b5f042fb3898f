-- Measuring how many true neighbours each effort misses, for each kind of weights.

-- A trial, whose bound is the tenth distance of one walk. NULL if no walk would serve it.
CREATE OR REPLACE FUNCTION cdr._new_trial(target cdr._target, index cdr._index, query text, weights text, metric text)
RETURNS cdr._trial
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    sorted record;
    plan cdr._plan;
    trial cdr._trial;
BEGIN
    BEGIN
        trial.request := cdr._trial_request(target, query, weights, 10, metric);
    EXCEPTION WHEN invalid_parameter_value THEN
        RETURN NULL;  -- the weights fell on fields that this row lacks
    END;
    IF ((trial.request).probe).cdr_dims IS NULL OR (trial.request).score IS NULL
        OR (trial.request).is_bound AND cdr._box_serves(target, index.layout, (trial.request).probe)
    THEN
        RETURN NULL;
    END IF;
    sorted := cdr._kind_of_weights(index, (trial.request).probe);
    trial.kind := coalesce(metric, sorted.kinds[2], sorted.kinds[1]);
    trial.graphs := sorted.graphs;
    plan := cdr._trial_plan(
        target, index, trial.request, trial.graphs, 30, CASE trial.kind WHEN 'mask' THEN 0 ELSE 0.5 END);
    trial.bound := CASE WHEN plan.resolution < 'Infinity' THEN (cdr._run_plan(target, trial.request, plan)).cut END;
    -- At distance 0 a search needs no calibration.
    RETURN CASE WHEN trial.bound NOT IN (0, 'NaN') THEN trial END;
END $$;

-- A trial for each query, in these families of weights or in all, with its true bound.
CREATE OR REPLACE FUNCTION cdr._new_trials(
    target cdr._target, index cdr._index, queries text[], families text[], metric text)
RETURNS cdr._trial[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    trial cdr._trial;
    trials cdr._trial[];
BEGIN
    FOR number IN 1 .. coalesce(cardinality(queries), 0) LOOP
        trial := cdr._new_trial(target, index, queries[number], cdr._trial_weights(target, coalesce(
            families[1 + number % cardinality(families)], cdr._trial_family(number, target.is_space)), number), metric);
        IF trial.kind IS NOT NULL THEN
            trials := array_append(trials, trial);
        END IF;
    END LOOP;
    RETURN CASE WHEN cardinality(trials) > 0 THEN cdr._with_exact_bounds(target, trials) END;
END $$;

-- What one plan does for each of some trials: the share of its neighbours that it misses, its margin and contrast.
CREATE OR REPLACE FUNCTION cdr._try(
    target cdr._target, index cdr._index, trials cdr._trial[], width integer, pull double precision)
RETURNS TABLE (miss double precision, margin double precision, contrast double precision)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    trial cdr._trial;
    plan cdr._plan;
    outcome cdr._outcome;
BEGIN
    FOREACH trial IN ARRAY trials LOOP
        plan := cdr._trial_plan(target, index, trial.request, trial.graphs, width, pull);
        outcome := cdr._run_plan(target, trial.request, plan);
        RETURN QUERY
            SELECT 1 - count(*) / 10::double precision, coalesce(cdr._margin_reached(plan, outcome), 0),
                cdr._contrast(plan, outcome, (trial.request).options)
            FROM unnest(outcome.hits) WHERE distance <= trial.bound + 1e-6 * abs(trial.bound);
    END LOOP;
END $$;

-- The pull at which a short walk finds the most true neighbours. It matters only where weights vary within pools.
CREATE OR REPLACE FUNCTION cdr._best_pull(target cdr._target, index cdr._index, trials cdr._trial[])
RETURNS double precision
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    IF index.form <> 'pools' OR (trials[1]).kind NOT IN ('scattered', 'region', 'mask') THEN
        RETURN 0.5;
    END IF;
    RETURN (
        SELECT pull FROM unnest('{0.5, 0, 1}'::double precision[]) WITH ORDINALITY AS pulls (pull, place),
            cdr._try(target, index, trials[:20], 20, pull)
        GROUP BY pull, place ORDER BY sum(miss), place LIMIT 1);
END $$;

-- Doubles the width until the trials, which are all of one kind, reach the default recall, or until
-- a scan would be as quick.
CREATE OR REPLACE FUNCTION cdr._measure(
    target cdr._target, index cdr._index, trials cdr._trial[], width integer, widest integer)
RETURNS cdr._calibration
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    -- A walk that goes this far past its results has left their cluster, and more would only rule out other queries.
    enough constant double precision := 0.05;
    -- A trial lies beside a stored row, whose links lead to its neighbours, so new queries miss about half as much
    -- again. Under another metric, which the links were not chosen by, some lose their way that few trials show.
    flattery constant double precision := CASE WHEN ((trials[1]).request).metric IS NULL THEN 1.5 ELSE 4 END;
    -- Labels part a graph into clusters. Under uneven weights, a narrower walk now and then ends in the wrong one.
    -- Trials do not show that, as they keep the labels and numbers of a stored row.
    least_among_labels constant integer := 128;
    row_cost double precision := ((trials[1]).request).row_cost;
    result cdr._calibration;
    step record;
BEGIN
    result.kind := (trials[1]).kind;
    result.trials := cardinality(trials);
    result.pull := cdr._best_pull(target, index, trials);
    IF (index.layout).lists_categories AND result.kind <> 'level' THEN
        width := greatest(width, least(least_among_labels, widest));
    END IF;
    LOOP
        -- A trial below the margin would be widened, and counts as found unless such trials are common. The worst
        -- of the others counts little, or one unlucky query would set the width for all. Half a neighbour is added,
        -- so that lucky ones cannot show no misses at all.
        WITH tried AS (SELECT * FROM cdr._try(target, index, trials, width, result.pull)),
        usual AS (
            SELECT least(enough, coalesce(percentile_disc(0.1) WITHIN GROUP (ORDER BY margin), 0)) AS margin
            FROM tried WHERE margin > 0
        ), counted AS (
            SELECT usual.margin, contrast,
                CASE WHEN tried.margin >= usual.margin OR avg((tried.margin < usual.margin)::integer) OVER () > 1 / 3.0
                    THEN miss ELSE 0 END AS miss
            FROM tried, usual)
        SELECT margin, percentile_disc(0.9) WITHIN GROUP (ORDER BY contrast) AS horizon,
            flattery * (sum(miss) - greatest(0, max(miss) - 0.2) + 0.05) / count(*) AS miss
        INTO step FROM counted GROUP BY margin;
        result.efforts := result.efforts || width;
        result.walk_misses := result.walk_misses || step.miss;
        result.margins := result.margins || step.margin;
        result.horizon := step.horizon;
        -- pgvector walks 1,000 wide at most, and then 1,000 more, so the steps stop there.
        width := CASE WHEN width BETWEEN 401 AND 999 THEN 1000 ELSE 2 * width END;
        EXIT WHEN step.miss <= cdr._default_miss() AND width > 2 * cdr._least_safe_walk() OR width > widest
            OR cdr._walk_cost(index.form, (target.shape).dims, width, 1, row_cost)
                > 1.4 * cdr._scan_cost(target.rows, 1, row_cost);
    END LOOP;
    RETURN result;
END $$;

-- The measures of every kind of weights that has enough trials to tell by. With all families, those of the
-- other metrics follow.
CREATE OR REPLACE FUNCTION cdr._measure_kinds(
    target cdr._target, index cdr._index, count integer, families text[], width integer, widest integer)
RETURNS SETOF cdr._calibration
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off SET extra_float_digits = 1 AS $$
DECLARE
    queries text[];
    trials cdr._trial[];
    metric text;
BEGIN
    -- Near-copies take the room of other rows in a walk, which hinders new queries more than trials.
    SELECT array_agg(query), greatest(width, least(200, 20 * (max(copies) - 1))) INTO queries, width
    FROM cdr._new_queries(target, index, count);
    trials := cdr._new_trials(target, index, queries, families, NULL);
    FOREACH metric IN ARRAY '{l1, cosine, ip}'::text[] LOOP
        IF families IS NULL AND cdr._follows_metric(index, metric) THEN
            trials := trials || cdr._new_trials(target, index, queries[:30], '{wide, fields}', metric);
        END IF;
    END LOOP;
    RETURN QUERY
        SELECT measure.* FROM (
            SELECT array_agg(trial) FROM unnest(trials) AS trial GROUP BY kind HAVING count(*) >= 12) AS kinds (alike),
            cdr._measure(target, index, alike, width, widest) AS measure;
END $$;
