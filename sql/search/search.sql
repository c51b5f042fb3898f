-- A search from top to bottom: find the target and its index, make the request, choose a path.

CREATE OR REPLACE FUNCTION cdr._search(
    table_name regclass, column_name text, query anyelement, weights anycompatible, options cdr._options)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET jit = off AS $$
DECLARE
    target cdr._target;
    index cdr._index;
    request cdr._request;
    outcome cdr._outcome;
BEGIN
    PERFORM cdr._check_options(options);
    -- Locking before the catalogs are read keeps a move or an index swap from coming between.
    EXECUTE 'SELECT FROM ' || cdr._qualified(table_name) || ' WHERE false';
    target := cdr._keyed_target(table_name, column_name);
    IF query IS NULL OR target.is_space AND query::text = 'null' THEN
        RETURN ROW('{}', 'exact', 'the query is NULL', NULL, false, '')::cdr._outcome;
    ELSIF target.any_width THEN
        target := cdr._at_width(target, cardinality(cdr._numbers(target.shape, query, 'query')));
    END IF;
    -- Even looking for the index would slow the search of a small table, unless it is needed for its fields.
    IF cdr._is_small(target) AND options.candidates IS NULL AND options.shares IS NULL AND options.parts IS NOT TRUE
        AND (weights IS NULL OR pg_typeof(weights) <> ALL ('{text, varchar, json, jsonb}'::regtype[]))
    THEN
        index.problem := 'the table is so small that it is quicker to scan than to search';
    ELSE
        index := (cdr._indexes_of(target))[1];
        target.shape := cdr._with_index_fields(target.shape, index);
    END IF;
    IF options.fields IS NOT NULL THEN
        target.shape := cdr._with_given_fields(target.shape, options.fields);
    END IF;

    request := cdr._new_request(target, query, weights, options);
    BEGIN
        outcome := cdr._answer(target, index, request);
    EXCEPTION WHEN numeric_value_out_of_range THEN
        -- A row holds a value so small that pgvector will not multiply it by its weight.
        request.score := coalesce(request.safe_score, request.score);
        outcome := cdr._answer(target, index, request);
    END;
    IF target.any_width AND outcome.hits = '{}' THEN
        PERFORM cdr._check_some_row_fits(target);
    END IF;
    outcome.estimated := request.estimated;
    RETURN outcome;
END $$;

CREATE OR REPLACE FUNCTION cdr._answer(target cdr._target, index cdr._index, request cdr._request)
RETURNS cdr._outcome
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    options cdr._options := request.options;
    -- Without an index, someone who names candidates gets them from the sketches.
    scans_sketches boolean := index.function IS NULL AND target.matrix IS NOT NULL AND NOT request.sketched
        AND options.candidates IS NOT NULL AND cdr._is_first_page(options) AND request.rare_rows IS NULL;
    sketches_unusable boolean := false;
    outcome cdr._outcome;
BEGIN
    IF request.sketched OR scans_sketches OR options.confidence IS NOT NULL OR (index.layout).source = 'sketches' THEN
        sketches_unusable := NOT (cdr._current_attachment(target.relation, target.name)).filled;
    END IF;
    IF request.estimated AND (options.exact OR options.recall = 1) OR request.sketched AND sketches_unusable THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            '%s needs the original vectors, in table %s and as the query',
            CASE WHEN sketches_unusable THEN 'a search during a backfill' ELSE 'an exact search' END, target.relation);
    END IF;

    IF options.exact THEN
        outcome := cdr._refusal('an exact scan was asked for');
    ELSIF sketches_unusable THEN
        outcome := cdr._refusal('some sketches may be missing or stale; see cdr.backfill');
    ELSIF (request.probe).cdr_dims IS NULL THEN
        outcome := cdr._refusal(CASE WHEN target.point IS NULL THEN 'the space has no index'
            ELSE 'the space has fields that are not fitted; run cdr.refit_space' END);
    ELSIF options.confidence IS NOT NULL THEN
        outcome := cdr._by_error_bars(target, request);
    ELSIF scans_sketches AND NOT (cdr._matrix(target.matrix)).lossless THEN
        outcome := cdr._by_sketch_scan(target, request, 'the column has no index');
    ELSIF index.problem IS NOT NULL THEN
        outcome := cdr._refusal(index.problem);
    ELSIF index.function IS NULL THEN
        outcome := cdr._by_plain_index(cdr._with_rows(target), request);
    ELSIF request.sketched AND (index.layout).source <> 'sketches' THEN
        outcome := cdr._refusal('the index holds the originals, and the query is a sketch');
    ELSE
        outcome := cdr._by_index(cdr._with_rows(target), index, request);
    END IF;
    IF outcome.path IS NULL THEN
        RETURN cdr._by_scoring_all(target, request, outcome.reason);
    END IF;
    RETURN outcome;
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
