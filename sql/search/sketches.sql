-- Planning the searches that screen every sketch, and refusing those that stale sketches would mislead.

-- Narrows the request to the rows that their sketches let through. The plan is NULL if the search can go on
-- as any other.
CREATE OR REPLACE FUNCTION cdr._screened(
    target cdr._target, index cdr._index, INOUT request cdr._request, OUT plan cdr._plan)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    options cdr._options := request.options;
    -- Without an index, someone who names candidates gets them from the sketches.
    is_scan boolean := index.form IS NULL AND NOT request.sketched AND options.candidates IS NOT NULL
        AND cdr._is_first_page(options) AND request.lists IS NULL AND options.more -> 'also' IS NULL;
    are_stale boolean := false;
    m cdr._matrices;
BEGIN
    IF request.sketched OR is_scan OR options.confidence IS NOT NULL OR (index.layout).source = 'sketches' THEN
        are_stale := NOT (cdr._current_attachment(target.relation, target.name)).filled;
    END IF;
    IF request.estimated AND (options.exact OR options.recall = 1) OR request.sketched AND are_stale THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            '%s needs the original vectors, in table %s and as the query',
            CASE WHEN are_stale THEN 'a search during a backfill' ELSE 'an exact search' END, target.relation);
    ELSIF options.exact THEN
        RETURN;
    ELSIF are_stale THEN
        plan := cdr._scan(CASE WHEN has_column_privilege(target.relation, target.re::text, 'SELECT')
            THEN 'some sketches may be missing or stale; see cdr.backfill'
            ELSE 'this role may not read the sketches' END);
        RETURN;
    ELSIF options.confidence IS NULL AND NOT (is_scan AND request.is_bound) THEN
        RETURN;
    ELSIF (request.probe).cdr_dims IS NULL OR NOT request.is_bound THEN
        plan := cdr._scan(coalesce(request.obstacle, 'error bars cannot follow caps or bounds'));
        RETURN;
    END IF;

    m := cdr._matrix(target.matrix);
    IF NOT request.sketched THEN
        request.probe := cdr._with_own_sketch(m, request.probe);
    END IF;
    IF options.confidence IS NOT NULL THEN
        request.probe := cdr._with_rho(m, request.probe);
        request.condition := format(
            '%s AND cdr.within(%I, %I, $2, %L, %L)', request.condition, target.re, target.im, options.radius,
                options.confidence);
        -- Without originals, what the error bars let through is the answer.
        IF request.estimated THEN
            request.options.radius := NULL;
        END IF;
        plan := cdr._scan('rows were screened by their error bars');
        plan.path := 'scan';
    ELSIF NOT m.lossless THEN
        -- The safe score is the costlier, so PostgreSQL puts it off until the limit has chosen the rows.
        request.score := coalesce(request.safe_score, request.score);
        plan := cdr._scan('the column has no index');
        plan.path := 'scan';
        plan.routes := ARRAY[
            ROW('list', NULL, format('cdr.distance(%I, %I, $2)', target.re, target.im), options.candidates)];
    END IF;
END $$;
