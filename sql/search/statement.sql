-- The one statement behind every search: take rows from one or more routes, and sort them by score.

-- Every row that qualifies, with its score.
CREATE OR REPLACE FUNCTION cdr._scored_rows(target cdr._target, request cdr._request, condition text)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN 'SELECT ' || request.outputs || ', ' || request.score || ' AS cdr_score FROM ' || target.table_sql
        || ' WHERE ' || request.condition || coalesce(' AND ' || condition, '');
END $$;

-- The first rows in some order, numbered. The inner query has one level, so Citus sends all of it
-- to each shard, and PostgreSQL puts off the score until the limit has chosen the rows.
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

CREATE OR REPLACE FUNCTION cdr._statement(target cdr._target, request cdr._request, routes text)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format($query$
        SELECT array_agg(
            ROW((%1$s)::text, cdr_score, %2$s, %3$s, %4$s, cdr_route, cdr_place)::cdr._hit
            ORDER BY cdr_score, %1$s, cdr_place)
        FROM (%5$s) AS cdr_rows$query$,
        array_to_string(target.keys, ', '), request.data,
        CASE WHEN (request.options).group_by IS NULL THEN 'NULL' ELSE 'cdr_group' END,
        coalesce(request.after, 'true'), routes);
END $$;

-- STABLE, so the statement runs read-only.
CREATE OR REPLACE FUNCTION cdr._execute(statement text, request cdr._request, aims vector[])
RETURNS cdr._hit[]
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    hits cdr._hit[];
BEGIN
    EXECUTE statement INTO hits USING (request.options).filter_args, request.probe, aims;
    RETURN coalesce(hits, '{}');
END $$;

-- The rows of some routes, nearest first, and on request the plan.
CREATE OR REPLACE FUNCTION cdr._fetch(
    target cdr._target, request cdr._request, routes text, aims vector[] DEFAULT NULL)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    statement text := cdr._statement(target, request, routes);
    outcome cdr._outcome;
BEGIN
    outcome.hits := cdr._execute(statement, request, aims);
    IF (request.options).with_plan THEN
        IF target.distributed THEN
            statement := cdr._with_constants(statement, request.probe, aims);
            request.probe := NULL;
            aims := NULL;
        END IF;
        -- Long constants are left out.
        outcome.plan := regexp_replace(
            cdr._explain('EXPLAIN (COSTS OFF) ' || statement, (request.options).filter_args, request.probe, aims),
            $re$'[[{(][^']{40,}'$re$, $re$'...'$re$, 'g');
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

-- Sets values for the rest of the transaction, and returns the ones that they replace.
CREATE OR REPLACE FUNCTION cdr._swap_settings(names text[], new text[], distributed boolean)
RETURNS text[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    old text[];
BEGIN
    FOR i IN 1 .. cardinality(names) LOOP
        old[i] := current_setting(names[i]);
        new[i] := cdr._set_local(names[i], new[i], distributed);
    END LOOP;
    RETURN old;
END $$;

-- Candidates from graphs. An iterative scan goes on past the walk's width and past rows that the
-- filter rejects. `listed` rows are read of each repeated vector, in the order that results have.
CREATE OR REPLACE FUNCTION cdr._walk(
    target cdr._target, request cdr._request, routes cdr._routes, effort cdr._effort, listed integer)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    names constant text[] :=
        '{hnsw.ef_search, hnsw.iterative_scan, hnsw.max_scan_tuples, hnsw.scan_mem_multiplier}';
    saved text[] := cdr._swap_settings(names, ARRAY[
        least(effort.walk, 1000)::text, 'relaxed_order',
        least(greatest(20000, 50.0 * effort.walk, target.rows / 10), 1e9)::integer::text, '16'], target.distributed);
    branches text[];
    repeat text;
    outcome cdr._outcome;
BEGIN
    FOR route IN 1 .. cardinality(routes.orderings) LOOP
        branches := branches || cdr._route_sql(
            cdr._scored_rows(target, request, routes.conditions[route]), routes.orderings[route], effort.rerank, route);
    END LOOP;
    FOREACH repeat IN ARRAY routes.repeats LOOP
        branches := branches || cdr._route_sql(
            cdr._scored_rows(target, request, repeat), array_to_string(target.keys, ', '), listed, 0);
    END LOOP;
    IF request.rare_rows IS NOT NULL THEN
        branches := branches || cdr._route_sql(
            cdr._scored_rows(target, request, request.rare_rows), 'cdr_score, ' || array_to_string(target.keys, ', '),
            CASE WHEN cdr._is_first_page(request.options) THEN listed ELSE 2000000 END, -1);
    END IF;
    outcome := cdr._fetch(target, request, array_to_string(branches, ' UNION ALL '), routes.aims);
    saved := cdr._swap_settings(names, saved, target.distributed);
    outcome.candidates := greatest(effort.walk, effort.rerank);
    RETURN outcome;
END $$;
