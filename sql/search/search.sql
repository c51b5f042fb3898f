-- A search from top to bottom. It describes its target, aims, walks and judges. A path that cannot be
-- relied on returns a refusal, and every row is scored instead.

CREATE OR REPLACE FUNCTION cdr._search(
    table_name regclass, column_name text, query anyelement, weights anycompatible, options cdr._options)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off AS $$
DECLARE
    described record;
    target cdr._target;
    index cdr._index;
    request cdr._request;
    outcome cdr._outcome;
BEGIN
    options := cdr._checked_options(options);
    -- Locking before the catalogs are read keeps a move or an index swap from coming between.
    EXECUTE 'SELECT FROM ' || cdr._qualified(table_name) || ' WHERE false';
    described := cdr._described(table_name, column_name);
    target := described.target;
    IF target.keys = '{}' THEN
        PERFORM cdr._key_columns(table_name);  -- raises the error
    ELSIF query IS NULL OR pg_typeof(query) = ANY ('{text, json, jsonb}'::regtype[]) AND cdr._is_json_null(query) THEN
        outcome := cdr._refusal('the query is NULL');
        outcome.hits := '{}';
        outcome.path := 'exact';
        outcome.plan := '';
        RETURN outcome;
    ELSIF target.any_width THEN
        target := cdr._at_width(target, cardinality(cdr._numbers(target.shape, query, 'query')));
        index := (SELECT i FROM unnest(described.indexes) AS i WHERE (i.layout).dims = (target.shape).dims LIMIT 1);
        target.shape := cdr._with_index_fields(target.shape, index);
    ELSE
        index := described.indexes[1];
    END IF;
    IF options.fields IS NOT NULL THEN
        target.shape := cdr._with_given_fields(target.shape, options.fields);
    END IF;

    request := cdr._new_request(target, query, weights, options);
    BEGIN
        outcome := cdr._answer(target, index, request);
        IF (outcome.hits[cardinality(outcome.hits)]).distance = 'Infinity' AND request.safe_score IS NOT NULL THEN
            RAISE numeric_value_out_of_range;
        END IF;
    EXCEPTION WHEN numeric_value_out_of_range THEN
        -- A row holds a value that is too small or too large for pgvector's float32.
        request.score := coalesce(request.safe_score, request.score);
        outcome := cdr._answer(target, index, request);
    END;
    IF target.any_width AND outcome.hits = '{}' THEN
        PERFORM cdr._check_some_row_fits(target);
    END IF;
    outcome.estimated := request.estimated IS TRUE;
    RETURN outcome;
END $$;

CREATE OR REPLACE FUNCTION cdr._answer(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    outcome cdr._outcome;
BEGIN
    IF target.matrix IS NOT NULL OR (request.options).confidence IS NOT NULL THEN
        outcome := cdr._by_sketches(target, index, request);
    END IF;
    IF outcome.reason IS NULL THEN
        outcome := cdr._by_index(target, index, request);
    END IF;
    RETURN CASE WHEN outcome.path IS NULL THEN cdr._by_scoring_all(target, request, outcome.reason) ELSE outcome END;
END $$;

CREATE OR REPLACE FUNCTION cdr._by_index(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    obstacle text := CASE
        WHEN (request.options).exact THEN 'an exact scan was asked for'
        WHEN index.problem IS NOT NULL THEN index.problem
        WHEN index.form IS NULL AND target.is_space THEN 'the space has no index'
        WHEN (request.probe).cdr_dims IS NULL THEN request.obstacle
        WHEN (index.layout).source = 'space' AND (index.layout).point_function IS DISTINCT FROM request.point_function
            THEN 'the space was fitted again after its index was built'
        WHEN cdr._is_small(target.rows, (target.shape).dims) AND (request.options).candidates IS NULL
            THEN 'the table is so small that it is quicker to scan than to search'
        WHEN index.form IS NULL AND (request.sketched OR target.point IS NULL) THEN 'the column has no index'
        WHEN request.sketched AND (index.layout).source <> 'sketches'
            THEN 'the index holds the originals, and the query is a sketch'
        WHEN NOT cdr._may_use(index.function_id, index.function_schema)
            THEN format('this role may not call %s, which the index needs', index.function_id::regproc)
        WHEN target.is_space AND (index.layout).source = 'sketches'
            THEN cdr._sketched_drift(target.relation, target.name)
    END;
    routes cdr._routes;
BEGIN
    IF obstacle IS NOT NULL THEN
        RETURN cdr._refusal(obstacle);
    ELSIF target.rows IS NULL THEN
        target := cdr._with_rows(target);
    END IF;
    IF index.form IS NULL THEN
        index := cdr._plain_index(target);
    ELSIF index.box_member IS NOT NULL AND request.is_bound AND (request.options).candidates IS NULL
        AND cdr._box_serves(target, index.layout, request.probe)
    THEN
        RETURN cdr._by_box(target, index, request);
    END IF;
    IF index.problem IS NOT NULL OR (request.options).recall = 1 THEN
        RETURN cdr._refusal(coalesce(index.problem, 'a recall of 1 was asked for'));
    END IF;
    routes := cdr._aim(target, index, request);
    RETURN CASE WHEN routes.orderings IS NULL THEN cdr._refusal(routes.reason)
        ELSE cdr._by_walks(target, request, routes) END;
END $$;

-- Where a column holds several widths, a query of a width that no row has is surely a mistake.
CREATE OR REPLACE FUNCTION cdr._check_some_row_fits(target cdr._target)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    other_width integer;
BEGIN
    EXECUTE format(
        'SELECT cdr._width(%1$s) FROM %2$s WHERE %1$s IS NOT NULL AND NOT EXISTS (SELECT FROM %2$s WHERE %3$s) LIMIT 1',
        target.original, target.table_sql, target.present)
    INTO other_width;
    IF other_width IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'query has %s values, but no row of %s has that many; one has %s',
            (target.shape).dims, (target.shape).label, other_width);
    END IF;
END $$;
