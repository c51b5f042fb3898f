-- The statement behind every search: take candidates in some order, score them, keep the best.
-- The caller's filter is resolved on the caller's search_path, so nothing that leads here sets
-- one. Parameters: $1 is the filter's arguments, $2 the probe, $3 the point the index aims at.

CREATE OR REPLACE FUNCTION cdr._index_distance(lifted halfvec, target halfvec)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN lifted <-> target;

CREATE OR REPLACE FUNCTION cdr._new_request(
    a cdr._attachments, lossless boolean, p cdr.query_probe,
    filter text, filter_args jsonb, include text[])
RETURNS cdr._request
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    r cdr._request;
    outputs text[];
    extra text;
BEGIN
    r.relation := cdr._qualified(a.relation);
    r.keys := cdr._key_columns(a.relation);
    outputs := r.keys;
    FOREACH extra IN ARRAY coalesce(include, '{}') LOOP
        IF quote_ident(extra) <> ALL (outputs) THEN
            outputs := outputs || quote_ident(extra);
        END IF;
    END LOOP;
    r.outputs := array_to_string(outputs, ', ');
    r.sketch := format('%I, %I, $2', a.re, a.im);
    -- A lossless sketch gives the exact distance, and is quicker to read than its original.
    r.reranked := a.source IS NOT NULL AND p.cdr_query IS NOT NULL AND NOT (lossless AND a.filled);
    r.estimated := NOT (lossless OR r.reranked);
    IF r.reranked THEN
        r.score := format('cdr.exact_distance(%I, $2)', a.source);
        r.filter := format('%I IS NOT NULL', a.source);
    ELSE
        r.score := format('cdr.distance(%s)', r.sketch);
        r.filter := format('%I IS NOT NULL', a.re);
    END IF;
    r.filtered := filter IS NOT NULL;
    IF r.filtered THEN
        r.filter := format(E'%s AND (\n%s\n)', r.filter, filter);
    END IF;
    r.filter_args := filter_args;
    r.probe := p;
    r.distributed := cdr._is_distributed(a.relation);
    RETURN r;
END $$;

-- The innermost query has one level, so Citus sends all of it to each shard. PostgreSQL puts
-- off the score, which is costly, until the sort and the limit have chosen the candidates.
CREATE OR REPLACE FUNCTION cdr._statement(
    r cdr._request, ordering text, candidates integer, wanted integer)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format($query$
        SELECT
            array_agg(
                ROW((%1$s)::text, cdr_score, (SELECT to_jsonb(cdr_row) FROM (SELECT %2$s) AS cdr_row))::cdr._hit
                ORDER BY cdr_score, %1$s),
            coalesce(max(cdr_fetched), 0)
        FROM (
            SELECT *, count(*) OVER () AS cdr_fetched
            FROM (
                SELECT %2$s, %3$s AS cdr_score FROM %4$s WHERE %5$s ORDER BY %6$s LIMIT %7$s
            ) AS cdr_candidates
            ORDER BY cdr_score, %1$s LIMIT %8$s
        ) AS cdr_best$query$,
        array_to_string(r.keys, ', '), r.outputs, r.score, r.relation, r.filter, ordering,
        candidates, wanted);
END $$;

-- STABLE, so the statement runs read-only.
CREATE OR REPLACE FUNCTION cdr._execute(r cdr._request, statement text, target halfvec)
RETURNS cdr._outcome
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    o cdr._outcome;
BEGIN
    EXECUTE statement INTO o.hits, o.fetched USING r.filter_args, r.probe, target;
    o.hits := coalesce(o.hits, '{}');
    RETURN o;
END $$;

CREATE OR REPLACE FUNCTION cdr._fetch(
    r cdr._request, ordering text, candidates integer, wanted integer,
    with_plan boolean, target halfvec DEFAULT NULL)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    statement text := cdr._statement(r, ordering, candidates, wanted);
    o cdr._outcome := cdr._execute(r, statement, target);
BEGIN
    o.candidates := candidates;
    IF with_plan THEN
        -- Long constants are left out.
        o.plan := regexp_replace(
            cdr._explain('EXPLAIN (COSTS OFF) ' || statement, r.filter_args, r.probe, target),
            $re$'[[{(][^']{40,}'$re$, $re$'...'$re$, 'g');
    END IF;
    RETURN o;
END $$;

-- The output of an EXPLAIN. Citus cannot explain a statement that is given a parameter it does
-- not use, and turns its local execution off while it explains, but not on again.
CREATE OR REPLACE FUNCTION cdr._explain(
    statement text, filter_args jsonb, probe cdr.query_probe DEFAULT NULL, target halfvec DEFAULT NULL)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    local_execution text := current_setting('citus.enable_local_execution', true);
    lines refcursor;
    line text;
    plan text;
BEGIN
    -- A cursor refuses a string of several statements.
    IF probe IS NULL THEN
        OPEN lines FOR EXECUTE statement USING filter_args;
    ELSIF target IS NULL THEN
        OPEN lines FOR EXECUTE statement USING filter_args, probe;
    ELSE
        OPEN lines FOR EXECUTE statement USING filter_args, probe, target;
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

-- An iterative scan goes on past ef_search and past rows that the filter rejects.
CREATE OR REPLACE FUNCTION cdr._walk(
    r cdr._request, i cdr._indexes, target halfvec, candidates integer, wanted integer,
    with_plan boolean, budget double precision DEFAULT 0)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    names constant text[] :=
        '{hnsw.ef_search, hnsw.iterative_scan, hnsw.max_scan_tuples, hnsw.scan_mem_multiplier}';
    saved text[] := cdr._swap_settings(names, ARRAY[
        least(candidates, 1000)::text, 'relaxed_order',
        least(greatest(20000, 50.0 * candidates, budget), 1e9)::integer::text, '16'], r.distributed);
    -- Without re-ranking, the index has the order right up to rounding: the candidates widen
    -- its search, and few of them need to be read.
    needed integer := CASE
        WHEN r.reranked OR r.filtered OR candidates > 1000 THEN candidates
        ELSE least(candidates, 3 * wanted)
    END;
    o cdr._outcome := cdr._fetch(
        r, format('cdr._index_distance(%s, $3)', pg_get_indexdef(i.name, 1, true)),
        needed, wanted, with_plan, target);
BEGIN
    saved := cdr._swap_settings(names, saved, r.distributed);
    o.candidates := candidates;
    IF o.fetched < needed THEN
        o.reason := format('the index gave only %s of %s candidates', o.fetched, needed);
    END IF;
    RETURN o;
END $$;

-- The planner's guess at how many rows meet a condition; on Citus, in one shard.
CREATE OR REPLACE FUNCTION cdr._planned_rows(r cdr._request, condition text)
RETURNS double precision
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    plan jsonb := cdr._explain(
        format('EXPLAIN (FORMAT JSON) SELECT 1 FROM %s WHERE %s', r.relation, condition), r.filter_args);
BEGIN
    RETURN greatest(1, coalesce(
        jsonb_path_query_first(plan, 'lax $.**."Remote Plan"[*][*].Plan."Plan Rows"'),
        plan #> '{0, Plan, Plan Rows}')::double precision);
END $$;
