-- The one statement that runs a plan: take the rows of its routes, score them, and keep the best.
-- Its parameters are $1, the filter's arguments; $2, the probe; and $3, the plan's aims.

-- Every row that qualifies and meets a condition, with its score. The query has one level, so Citus
-- sends all of it to each shard.
CREATE OR REPLACE FUNCTION cdr._scored_rows(target cdr._target, request cdr._request, condition text)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN 'SELECT ' || request.outputs || ', ' || request.score || ' AS cdr_score FROM ' || target.table_sql
        || ' WHERE ' || request.condition || coalesce(' AND ' || condition, '');
END $$;

-- The rows of one route. A few of them say in `cdr_beyond` how near a row that the route left unread may be.
--
--     kind    its rows are                                   an unread row lies beyond
--     walk    the first in a graph, towards an aim           the last quarter of them, as far as one can tell
--     side    the same, beside a walk that tells more        (it says nothing)
--     ties    the first by key of some that score alike      the last of them, unless no more are wanted
--     list    all that meet a condition, up to a limit       nothing, if the limit was reached
CREATE OR REPLACE FUNCTION cdr._route_sql(target cdr._target, request cdr._request, plan cdr._plan, route cdr._route)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    seen text := 'cdr_score';
    beyond text;
    rows text;
BEGIN
    -- A walk sees no words, so it tells only how far an unread row is in the other fields.
    IF request.walked_score IS NOT NULL THEN
        seen := 'cdr_seen';
        request.outputs := format('%s, %s AS cdr_seen',
            request.outputs, CASE route.kind WHEN 'walk' THEN request.walked_score ELSE 'NULL::float8' END);
    END IF;
    IF route.kind IN ('walk', 'side') THEN
        -- Someone who names candidates takes their order as it comes.
        beyond := format(CASE
            WHEN route.kind = 'side' THEN NULL
            WHEN (request.options).candidates IS NULL THEN 'CASE WHEN ntile(4) OVER () = 4 THEN %s END'
            ELSE 'max(%s) OVER ()'
        END, seen);
        -- ORDER BY … LIMIT computes the index's expression again for each row. From PostgreSQL 16 on, an
        -- ordered aggregate does not. It reads the walk to its end, and the rows are found again by address.
        IF plan.width <= cdr._widest_walk() AND target.is_one_heap
            AND current_setting('enable_presorted_aggregate', true) = 'on'
            AND has_table_privilege(target.relation, 'SELECT')
        THEN
            rows := format(
                'SELECT %s, %s AS cdr_score FROM unnest((SELECT array_agg(ctid ORDER BY %s) FROM %s WHERE %s))'
                ' WITH ORDINALITY AS cdr_walk (cdr_address, cdr_place) JOIN %4$s ON ctid = cdr_address ORDER BY cdr_place',
                request.outputs, request.score, route.ordering, target.table_sql,
                concat_ws(' AND ', request.condition, route.condition));
        END IF;
        route.row_limit := plan.width * CASE WHEN plan.width > cdr._widest_walk() THEN plan.share ELSE 1 END;
    ELSIF route.kind = 'ties' THEN
        route.ordering := array_to_string(target.keys, ', ');
        route.row_limit := CASE WHEN cdr._is_first_page(request.options) THEN (request.options).wanted
            ELSE plan.width END;
        -- Without a condition, every unread row ties with these at the very end, so full results need no more.
        beyond := CASE WHEN NOT cdr._is_first_page(request.options)
                AND (route.condition IS NOT NULL OR (request.options).radius IS NOT NULL)
            THEN format('CASE WHEN row_number() OVER () = %s THEN cdr_score END', route.row_limit) END;
    ELSIF route.row_limit IS NOT NULL THEN
        beyond := format('CASE WHEN row_number() OVER () = %s THEN 0::float8 END', route.row_limit);
    END IF;
    RETURN format(
        'SELECT *, %s AS cdr_is_walked, %s AS cdr_beyond FROM (%s) AS cdr_route',
        (route.kind IN ('walk', 'side'))::text, coalesce(beyond, 'NULL::float8'),
        coalesce(rows, cdr._scored_rows(target, request, route.condition)
            || coalesce(' ORDER BY ' || route.ordering, '') || coalesce(' LIMIT ' || route.row_limit, '')));
END $$;

-- The results among some rows, as an array: those within the radius, the best of each group, after
-- the page before, up to the limit. `may_repeat` says that a row may come by several routes.
CREATE OR REPLACE FUNCTION cdr._hits_sql(target cdr._target, request cdr._request, rows text, may_repeat boolean)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    keys text := array_to_string(target.keys, ', ');
BEGIN
    IF (request.options).group_by IS NOT NULL THEN
        -- A row without a group is a group of its own.
        rows := format(
            '(SELECT DISTINCT ON (%1$s) * FROM %2$s ORDER BY %1$s, cdr_score, %3$s) AS cdr_groups',
            format('cdr_group, CASE WHEN cdr_group IS NULL THEN (%s)::text END', keys), rows, keys);
    END IF;
    RETURN format(
        'ARRAY(SELECT ROW((%1$s)::text, cdr_score, %2$s, %3$s)::cdr._hit FROM ('
        'SELECT %4$s * FROM %5$s WHERE %6$s ORDER BY cdr_score, %1$s LIMIT %7$s) AS cdr_best)',
        keys, request.data, CASE WHEN (request.options).group_by IS NULL THEN 'NULL' ELSE 'cdr_group' END,
        CASE WHEN may_repeat THEN 'DISTINCT ON (cdr_score, ' || keys || ')' END, rows,
        concat_ws(' AND ', 'true', request.after,
            'cdr_score <= ' || quote_literal(nullif((request.options).radius, 'Infinity')) || '::float8'),
        coalesce((request.options).wanted, 1000001));
END $$;

-- It gives the first six attributes of a cdr._outcome. A plan without routes scores every row.
CREATE OR REPLACE FUNCTION cdr._statement(target cdr._target, request cdr._request, plan cdr._plan)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    route cdr._route;
    routes text;
BEGIN
    IF plan.routes IS NULL THEN
        RETURN 'SELECT ' || cdr._hits_sql(
            target, request, '(' || cdr._scored_rows(target, request, NULL) || ') AS cdr_rows', false);
    END IF;
    FOREACH route IN ARRAY plan.routes LOOP
        routes := concat_ws(' UNION ALL ', routes, cdr._route_sql(target, request, plan, route));
    END LOOP;
    RETURN format(
        'WITH cdr_rows AS (%s) SELECT %s, count(*), count(*) FILTER (WHERE cdr_is_walked),'
        ' min(cdr_beyond) FILTER (WHERE cdr_is_walked), min(cdr_beyond) FILTER (WHERE NOT cdr_is_walked),'
        ' (array_agg(cdr_score ORDER BY cdr_score) FILTER (WHERE cdr_is_walked))[10] FROM cdr_rows',
        routes, cdr._hits_sql(target, request, 'cdr_rows', cardinality(plan.routes) > 1));
END $$;
