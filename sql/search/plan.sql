-- A plan says where a search takes its candidates from. It is a value: making one reads no row and changes
-- nothing. cdr._plan makes the first. If its outcome is not settled, cdr._widened makes the next, up to the
-- scan, which is the plan without routes.

-- Why this search cannot use this index, if so.
CREATE OR REPLACE FUNCTION cdr._obstacle(target cdr._target, index cdr._index, request cdr._request)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    RETURN CASE
        WHEN (request.options).exact THEN 'an exact scan was asked for'
        WHEN index.problem IS NOT NULL THEN index.problem
        WHEN index.form IS NULL AND target.is_space THEN 'the space has no index'
        WHEN (request.probe).cdr_dims IS NULL AND (request.obstacle IS NOT NULL OR request.lists IS NULL)
            THEN coalesce(request.obstacle, 'the index cannot follow these weights')
        WHEN (index.layout).source = 'space' AND (index.layout).point_function <> request.point_function
            THEN 'the space was fitted again after its index was built'
        WHEN cdr._is_small(target.rows, request.row_cost) AND (request.options).candidates IS NULL
            THEN 'the table is so small that it is quicker to scan than to search'
        WHEN index.form IS NULL THEN 'the column has no index'
        WHEN request.sketched AND (index.layout).source IS DISTINCT FROM 'sketches'
            THEN 'the index holds the originals, and the query is a sketch'
        WHEN request.metric IS NOT NULL AND NOT cdr._follows_metric(index, request.metric)
            THEN format('the index does not follow the metric %s', request.metric)
        WHEN index.function_id IS NOT NULL AND cdr._may_use(index.function_id, index.function_schema) IS NOT TRUE
            THEN format('this role may not call %s, which the index needs, or it is gone', index.function)
        WHEN target.is_space AND (index.layout).source = 'sketches'
            THEN cdr._sketched_drift(target.relation, target.name)
    END;
END $$;

-- The plan, or the scan if that is about as quick as this plan and those before it.
CREATE OR REPLACE FUNCTION cdr._if_worthwhile(
    plan cdr._plan, target cdr._target, index cdr._index, request cdr._request, scan_cost double precision, reason text)
RETURNS cdr._plan
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    plan.spent := coalesce(plan.spent, 0) + coalesce(plan.walks, 1)
        * cdr._walk_cost(index.form, (target.shape).dims, plan.width, plan.share, request.row_cost);
    IF plan.spent > cdr._worthwhile() * scan_cost THEN
        RETURN cdr._scan(format(reason, round(target.rows), plan.width));
    END IF;
    RETURN plan;
END $$;

CREATE OR REPLACE FUNCTION cdr._plan(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._plan
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    obstacle text := cdr._obstacle(target, index, request);
    plan cdr._plan;
BEGIN
    IF obstacle IS NOT NULL THEN
        RETURN cdr._scan(obstacle);
    ELSIF (request.probe).cdr_dims IS NULL THEN
        plan := cdr._at_effort(plan, target, request.options, ROW(20, NULL, NULL, NULL));
        plan.reason := 'the index lists every row that can be among the results';
    ELSIF index.box_member IS NOT NULL AND request.is_bound AND (request.options).candidates IS NULL
        AND cdr._box_serves(target, index.layout, request.probe)
    THEN
        IF (request.options).wanted IS NULL THEN
            RETURN cdr._plan_box(target, index, request, (request.options).radius);
        END IF;
        -- Any rows draw a box that holds the answer, so the walk is short, and has no margin to settle it.
        plan := cdr._with_walks(plan, target, index, request.probe, NULL, '{1}', 1);
        RETURN CASE WHEN plan.routes IS NULL THEN plan
            ELSE cdr._at_effort(plan, target, request.options, ROW(30, NULL, NULL, NULL)) END;
    ELSIF (request.options).recall = 1 THEN
        RETURN cdr._scan('a recall of 1 was asked for');
    ELSE
        plan := cdr._plan_walks(target, index, request);
        IF plan.routes IS NULL THEN
            RETURN plan;
        END IF;
    END IF;
    IF request.lists IS NOT NULL OR (request.options).more ? 'also' THEN
        plan := cdr._with_lists(plan, target, request, (request.options).radius);
    END IF;
    -- Candidates that a user names are taken at their word.
    RETURN cdr._if_worthwhile(
        plan, target, index, request,
        CASE WHEN (request.options).candidates IS NULL
            THEN cdr._scan_cost(target.rows, plan.share, request.row_cost) END,
        'about %s rows are quicker to scan than to search for %s candidates');
END $$;
