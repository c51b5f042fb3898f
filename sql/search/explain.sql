-- What cdr.explain prints: each step with its time, and PostgreSQL's plan of each statement.

CREATE OR REPLACE FUNCTION cdr._step_line(step text, since timestamptz, until timestamptz DEFAULT clock_timestamp())
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN format(E'%s: %s ms\n', step, round(1000 * extract(epoch FROM until - since), 2));

CREATE OR REPLACE FUNCTION cdr._plan_in_words(plan cdr._plan)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN coalesce((
        SELECT string_agg(CASE kind
            WHEN 'walk' THEN format('walk %s graph%s, %s wide', count, CASE WHEN count > 1 THEN 's' END, plan.width)
            WHEN 'ties' THEN 'take equal rows by key'
            ELSE 'list rows'
        END, '; ' ORDER BY kind DESC)
        FROM (SELECT replace(kind, 'side', 'walk') AS kind, count(*) FROM unnest(plan.routes) GROUP BY 1) AS kinds),
            'score every row');
END $$;

-- A statement with its probe and its aims written in place of $2 and $3. Citus explains each part of a
-- plan apart, and fails on a part that does not use a parameter of such a type.
CREATE OR REPLACE FUNCTION cdr._with_constants(statement text, probe cdr.query_probe, aims vector[])
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    -- Quoted strings and names are tokens of their own, so that a $2 inside one stays.
    RETURN (
        SELECT string_agg(
            CASE token[1]
                WHEN '$2' THEN format('(%L::cdr.query_probe)', probe)
                WHEN '$3' THEN format('(%L::%s.vector[])', aims, cdr._vector_schema())
                ELSE token[1]
            END, '' ORDER BY place)
        FROM regexp_matches(statement, $re$'[^']*'|"[^"]*"|\$\d+|\w[\w$]*|.$re$, 'g')
            WITH ORDINALITY AS tokens (token, place));
END $$;

-- The step of a plan that has just run, and below it PostgreSQL's plan, without its long constants.
CREATE OR REPLACE FUNCTION cdr._run_lines(
    target cdr._target, request cdr._request, plan cdr._plan, statement text, outcome cdr._outcome, since timestamptz)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    line text := cdr._step_line(concat_ws(', ', cdr._plan_in_words(plan), outcome.fetched || ' rows scored'), since);
BEGIN
    IF target.distributed THEN
        statement := cdr._with_constants(statement, request.probe, plan.aims);
        request.probe := NULL;
        plan.aims := NULL;
    END IF;
    RETURN line || '  ' || replace(regexp_replace(
        cdr._explain('EXPLAIN (COSTS OFF) ' || statement, (request.options).filter_args, request.probe, plan.aims),
        $re$'[[{(01][^']{40,}'$re$, $re$'...'$re$, 'g'), E'\n', E'\n  ') || E'\n';
END $$;
