-- A search from top to bottom: describe the target, prepare the request, plan, and execute.

-- The key of a table that has none, such as a view: the columns that the caller names.
CREATE OR REPLACE FUNCTION cdr._with_given_key(target cdr._target, key jsonb)
RETURNS cdr._target
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    names text[] := ARRAY(SELECT jsonb_array_elements_text('[]' || key));
    missing text := (SELECT min(name) FROM unnest(names) AS name WHERE NOT cdr._has_column(target.relation, name));
BEGIN
    IF names = '{}' THEN
        PERFORM cdr._key_columns(target.relation);  -- raises the error
    ELSIF missing IS NOT NULL THEN
        RAISE undefined_object USING MESSAGE = format(
            '%s has no column "%s" to serve as its key', target.relation, missing);
    ELSIF target.key_names NOT IN ('{}', names) THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'table %s has a key of its own: %s', target.relation, array_to_string(target.keys, ', '));
    ELSE
        target.key_names := names;
    END IF;
    RETURN cdr._with_sql(target);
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

CREATE OR REPLACE FUNCTION cdr._no_hits(reason text)
RETURNS cdr._outcome
LANGUAGE sql STABLE PARALLEL SAFE
RETURN jsonb_populate_record(
    NULL::cdr._outcome, '{"hits": [], "path": "exact", "steps": ""}' || jsonb_build_object('reason', reason));

-- The nearest rows.
CREATE OR REPLACE FUNCTION cdr._answer(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    since timestamptz := clock_timestamp();
    screened record;
    plan cdr._plan;
    steps text;
    outcome cdr._outcome;
BEGIN
    IF target.matrix IS NOT NULL OR (request.options).confidence IS NOT NULL THEN
        screened := cdr._screened(target, index, request);
        request := screened.request;
        plan := screened.plan;
    END IF;
    IF plan.path IS NULL THEN
        plan := cdr._plan(target, index, request);
    END IF;
    IF NOT (request.options).is_explained THEN
        RETURN cdr._execute(target, index, request, plan);
    END IF;
    steps := cdr._step_line('plan', since);
    outcome := cdr._execute(target, index, request, plan);
    outcome.steps := steps || outcome.steps;
    RETURN outcome;
END $$;

CREATE OR REPLACE FUNCTION cdr._search(
    table_name regclass, column_name text, query anyelement, weights anycompatible, options cdr._options)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off AS $$
DECLARE
    started timestamptz := clock_timestamp();
    described_at timestamptz;
    prepared_at timestamptz;
    described record;
    target cdr._target;
    index cdr._index;
    request cdr._request;
    outcome cdr._outcome;
BEGIN
    options := cdr._checked_options(options);
    -- Locking before the catalogs are read keeps a move or an index swap from coming between.
    EXECUTE 'SELECT CASE WHEN false THEN (SELECT 1 FROM ' || cdr._qualified(table_name) || ') END';
    described := cdr._described(table_name, column_name);
    target := described.target;
    IF target.keys = '{}' OR options.more ? 'key' THEN
        target := cdr._with_given_key(target, options.more -> 'key');
    END IF;
    IF query IS NULL OR pg_typeof(query) = ANY ('{text, json, jsonb}'::regtype[]) AND cdr._is_json_null(query) THEN
        RETURN cdr._no_hits('the query is NULL');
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
    IF (target.rows IS NULL OR index.form IS NULL) AND options.exact IS NOT TRUE THEN
        target := cdr._with_rows(target);
        index := CASE WHEN index.form IS NULL THEN cdr._plain_index(target) ELSE index END;
    END IF;
    described_at := clock_timestamp();

    request := cdr._new_request(target, query, weights, options);
    IF request.score IS NULL THEN
        RETURN cdr._no_hits('the query has nothing to compare');
    ELSIF options.more ? 'diversity' THEN
        request.options.wanted := coalesce((options.more -> 'shortlist')::integer, least(1000000, 5 * options.wanted));
        request.options.candidates := CASE WHEN options.candidates > 0
            THEN greatest(options.candidates, (request.options).wanted) END;
    ELSIF options.more ? 'per_group' AND options.after IS NOT NULL THEN
        request.after := cdr._after_sql(target, cdr._leader_of(target, request, options.after));
    END IF;
    prepared_at := clock_timestamp();

    BEGIN
        outcome := cdr._answer(target, index, request);
        IF request.safe_score IS NOT NULL AND 'Infinity' IN (
            abs((outcome.hits[1]).distance), (outcome.hits[cardinality(outcome.hits)]).distance)
        THEN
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
    IF options.more ? 'diversity' THEN
        outcome.hits := cdr._diverse(target, request, query, weights, outcome.hits, options.wanted);
    END IF;
    IF options.more ? 'per_group' THEN
        request.score := coalesce(request.safe_score, request.score);
        outcome.hits := cdr._members(target, request, outcome.hits);
    END IF;
    IF options.is_explained THEN
        outcome.steps := cdr._step_line('describe', started, described_at)
            || cdr._step_line('prepare the query', described_at, prepared_at) || outcome.steps;
    END IF;
    outcome.estimated := request.estimated IS TRUE;
    RETURN outcome;
END $$;
