-- The executor: it runs any plan, and the next one, until an outcome is settled.

-- Sets values for the rest of the transaction, and returns the ones that they replace.
CREATE OR REPLACE FUNCTION cdr._swap_settings(names text[], new text[], distributed boolean)
RETURNS text[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    old text[] := '{}';
BEGIN
    FOR i IN 1 .. cardinality(new) LOOP
        old[i] := current_setting(names[i]);
        new[i] := CASE WHEN distributed THEN cdr._set_local(names[i], new[i], true)
            WHEN new[i] <> old[i] THEN set_config(names[i], new[i], true) END;
    END LOOP;
    RETURN old;
END $$;

-- STABLE, so the statement runs read-only.
CREATE OR REPLACE FUNCTION cdr._fetch(statement text, request cdr._request, aims vector[])
RETURNS cdr._outcome
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    outcome cdr._outcome;
BEGIN
    EXECUTE statement INTO outcome.hits, outcome.fetched, outcome.walked, outcome.frontier, outcome.unread,
        outcome.tenth
    USING (request.options).filter_args, request.probe, aims;
    outcome.cut := coalesce((outcome.hits[(request.options).wanted]).distance, (request.options).radius);
    RETURN outcome;
END $$;

-- Runs one plan.
CREATE OR REPLACE FUNCTION cdr._run_plan(target cdr._target, request cdr._request, plan cdr._plan)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    since timestamptz := clock_timestamp();
    -- With sorts and table scans off, the index is the planner's only way to a route's rows, whatever it
    -- takes the filter to keep.
    names constant text[] := '{enable_seqscan, enable_sort, enable_indexscan, hnsw.ef_search, hnsw.iterative_scan,
        hnsw.max_scan_tuples, hnsw.scan_mem_multiplier}';
    saved text[] := cdr._swap_settings(names, CASE
        WHEN plan.width IS NULL THEN '{}'
        WHEN plan.walks IS NULL THEN '{off}'
        WHEN plan.width <= cdr._widest_walk() THEN ARRAY['off', 'off', 'on', plan.width::text, 'off']
        ELSE ARRAY['off', 'off', 'on', cdr._widest_walk()::text, 'relaxed_order',
            least(2e9, 50.0 * plan.width)::integer::text, '16']
    END, target.distributed);
    statement text := cdr._statement(target, request, plan);
    outcome cdr._outcome := cdr._fetch(statement, request, plan.aims);
BEGIN
    IF (request.options).is_explained THEN
        outcome.steps := cdr._run_lines(target, request, plan, statement, outcome, since);
    END IF;
    saved := cdr._swap_settings(names, saved, target.distributed);
    RETURN outcome;
END $$;

CREATE OR REPLACE FUNCTION cdr._execute(target cdr._target, index cdr._index, request cdr._request, plan cdr._plan)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    outcome cdr._outcome;
    steps text;
BEGIN
    LOOP
        outcome := cdr._run_plan(target, request, plan);
        steps := concat(steps, outcome.steps);
        EXIT WHEN cdr._is_settled(plan, outcome, request.options);
        plan := cdr._widened(plan, outcome, target, index, request);
    END LOOP;
    IF cardinality(outcome.hits) > 1000000 THEN
        RAISE program_limit_exceeded USING MESSAGE =
            'more than 1000000 rows lie within max_distance; give a limit or a smaller distance';
    END IF;
    outcome.path := CASE WHEN request.estimated AND plan.path = 'exact' THEN 'scan' ELSE plan.path END;
    outcome.reason := plan.reason;
    outcome.candidates := coalesce(
        plan.width * CASE WHEN (request.options).candidates IS NULL THEN 1 ELSE plan.share END, outcome.fetched);
    outcome.steps := steps;
    RETURN outcome;
END $$;
