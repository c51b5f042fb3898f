-- The one statement behind every search: take rows from one or more routes, and sort them by score.
-- Its parameters are $1, the filter's arguments; $2, the probe; and $3, the points that routes aim at.

-- Every row that qualifies, with its score.
CREATE OR REPLACE FUNCTION cdr._scored_rows(target cdr._target, request cdr._request, condition text)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN 'SELECT ' || request.outputs || ', ' || request.score || ' AS cdr_score FROM ' || target.table_sql
        || ' WHERE ' || request.condition || coalesce(' AND ' || condition, '');
END $$;

-- The first rows in some order, numbered. The inner query has one level, so Citus sends all of it
-- to each shard.
CREATE OR REPLACE FUNCTION cdr._route_sql(rows text, ordering text, row_limit integer, route integer)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format(
        'SELECT *, %s AS cdr_route, row_number() OVER () AS cdr_place FROM (%s ORDER BY %s LIMIT %s) AS cdr_first',
        route, rows, ordering, row_limit);
END $$;

-- The final results among some rows: the best of each group, after the page before, up to the limit.
CREATE OR REPLACE FUNCTION cdr._best_sql(target cdr._target, request cdr._request, rows text)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    keys text := array_to_string(target.keys, ', ');
BEGIN
    IF (request.options).group_by IS NOT NULL THEN
        -- A row without a group is a group of its own.
        rows := format(
            'SELECT DISTINCT ON (%1$s) * FROM (%2$s) AS cdr_grouped ORDER BY %1$s, cdr_score, %3$s',
            format('cdr_group, CASE WHEN cdr_group IS NULL THEN (%s)::text END', keys), rows, keys);
    END IF;
    IF (request.options).group_by IS NOT NULL OR request.after IS NOT NULL THEN
        rows := format('SELECT * FROM (%s) AS cdr_later WHERE %s', rows, coalesce(request.after, 'true'));
    END IF;
    RETURN format('%s ORDER BY cdr_score, %s LIMIT %s', rows, keys, coalesce((request.options).wanted, 1000001));
END $$;

-- STABLE, so the statement runs read-only.
CREATE OR REPLACE FUNCTION cdr._execute(statement text, request cdr._request, aims vector[])
RETURNS cdr._outcome
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    outcome cdr._outcome;
BEGIN
    EXECUTE statement INTO outcome.hits, outcome.fetched, outcome.farthest
    USING (request.options).filter_args, request.probe, aims;
    outcome.hits := coalesce(outcome.hits, '{}');
    RETURN outcome;
END $$;

-- The rows of some routes, nearest first, and on request the plan.
CREATE OR REPLACE FUNCTION cdr._fetch(
    target cdr._target, request cdr._request, routes text, aims vector[] DEFAULT NULL)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    statement text := format($query$
        SELECT
            array_agg(
                ROW((%1$s)::text, cdr_score, %2$s, %3$s, %4$s, cdr_route, cdr_place)::cdr._hit
                ORDER BY cdr_score, %1$s, cdr_place),
            count(*) FILTER (WHERE cdr_route = 1), max(cdr_score) FILTER (WHERE cdr_route = 1)
        FROM (%5$s) AS cdr_rows$query$,
        array_to_string(target.keys, ', '), request.data,
        CASE WHEN (request.options).group_by IS NULL THEN 'NULL' ELSE 'cdr_group' END,
        coalesce(request.after, 'true'), routes);
    outcome cdr._outcome := cdr._execute(statement, request, aims);
BEGIN
    IF (request.options).with_plan THEN
        IF target.distributed THEN
            statement := cdr._with_constants(statement, request.probe, aims);
            request.probe := NULL;
            aims := NULL;
        END IF;
        -- Long constants are left out.
        outcome.plan := regexp_replace(
            cdr._explain('EXPLAIN (COSTS OFF) ' || statement, (request.options).filter_args, request.probe, aims),
            $re$'[[{(01][^']{40,}'$re$, $re$'...'$re$, 'g');
    END IF;
    RETURN outcome;
END $$;

-- The output of an EXPLAIN. Citus turns its local execution off while it explains, but not on again.
CREATE OR REPLACE FUNCTION cdr._explain(
    statement text, filter_args jsonb, probe cdr.query_probe DEFAULT NULL, aims vector[] DEFAULT NULL)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    local_execution text := current_setting('citus.enable_local_execution', true);
    lines refcursor;
    line text;
    plan text;
BEGIN
    -- A cursor refuses a string of several statements.
    IF aims IS NOT NULL THEN
        OPEN lines FOR EXECUTE statement USING filter_args, probe, aims;
    ELSIF probe IS NULL THEN
        OPEN lines FOR EXECUTE statement USING filter_args;
    ELSE
        OPEN lines FOR EXECUTE statement USING filter_args, probe;
    END IF;
    LOOP
        FETCH lines INTO line;
        EXIT WHEN NOT FOUND;
        plan := concat_ws(E'\n', plan, line);
    END LOOP;
    CLOSE lines;
    IF local_execution IS NOT NULL THEN
        PERFORM set_config('citus.enable_local_execution', local_execution, true);
    END IF;
    RETURN plan;
END $$;

-- The outcome of a path that cannot be relied on.
CREATE OR REPLACE FUNCTION cdr._refusal(reason text)
RETURNS cdr._outcome
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    outcome cdr._outcome;
BEGIN
    outcome.reason := reason;
    RETURN outcome;
END $$;
