-- From the arguments of a search to a request: checked options, a probe, and pieces of SQL.
--
-- The caller's filter is resolved on the caller's search_path, so nothing that leads to a statement
-- sets one. A statement's parameters are $1, the filter's arguments; $2, the probe; and $3, the
-- points that its routes aim at.

CREATE OR REPLACE FUNCTION cdr._check_options(options cdr._options)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    problem text := CASE
        WHEN options.radius < 0 OR options.radius = 'NaN' THEN 'max_distance must be 0 or more, not ' || options.radius
        WHEN options.confidence IS NOT NULL AND options.radius IS NULL THEN 'confidence needs max_distance'
        WHEN NOT (options.recall > 0 AND options.recall <= 1)
            THEN 'recall must be above 0 and at most 1, not ' || options.recall
        WHEN options.recall IS NOT NULL AND options.candidates IS NOT NULL THEN 'give recall or candidates, not both'
    END;
BEGIN
    IF coalesce(options.wanted NOT BETWEEN 1 AND 1000000, options.radius IS NULL) THEN
        PERFORM cdr._check_range('the limit', options.wanted, 1, 1000000);
    END IF;
    IF options.candidates IS NOT NULL THEN
        PERFORM cdr._check_range('candidates', options.candidates, coalesce(options.wanted, 1), 2000000);
    END IF;
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = problem;
    END IF;
END $$;

-- A request whose score is the exact distance in a space. Its probe is for the space's points, and
-- is NULL where they cannot stand for the rows.
CREATE OR REPLACE FUNCTION cdr._score_in_space(
    request cdr._request, target cdr._target, query jsonb, weights jsonb, OUT scored cdr._request, OUT parts text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    prepared record;
BEGIN
    IF (request.options).shares IS NOT NULL THEN
        weights := cdr._space_weights(
            cdr._usable_space(target.relation, target.name), weights, (request.options).shares);
    END IF;
    prepared := cdr._space_query(target.relation, target.name, query, weights);
    scored := request;
    scored.score := prepared.score;
    scored.rare_rows := prepared.rare_rows;
    parts := prepared.parts;
    IF prepared.point IS NOT NULL THEN
        scored.probe := cdr._with_query(cdr._weighted_probe(prepared.weights), prepared.point);
    END IF;
END $$;

-- A request whose score reads the originals where it can, and else the sketches.
CREATE OR REPLACE FUNCTION cdr._score_in_column(
    request cdr._request, target cdr._target, query anyelement, weights double precision[],
    OUT scored cdr._request, OUT parts text)
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    probe cdr.query_probe := cdr._weighted_probe(weights);
    m cdr._matrices;
BEGIN
    scored := request;
    scored.sketched := target.original IS NULL OR pg_typeof(query) = 'cdr.sketch_pair'::regtype;
    IF scored.sketched THEN
        m := cdr._matrix((cdr._attachment(target.relation, target.name)).matrix);
    END IF;
    IF pg_typeof(query) = 'cdr.sketch_pair'::regtype THEN
        probe := cdr._with_sketch(m, probe, cdr._checked_sketch(m, query));
    ELSE
        probe := cdr._with_query(probe, cdr._without_ignored(cdr._numbers(target.shape, query, 'query'), weights));
        IF scored.sketched THEN
            probe := cdr._with_own_sketch(m, probe);
        END IF;
    END IF;
    scored.probe := probe;

    IF scored.sketched THEN
        scored.estimated := NOT m.lossless;
        scored.score := format('cdr.distance(%I, %I, $2)', target.re, target.im);
        RETURN;
    END IF;
    scored.score := 'cdr.exact_distance(' || target.original || ', $2)';
    -- The shift that the quick form leaves out is lost in rounding, unless the values are tiny.
    IF target.point IS NOT NULL AND target.column_type <> 'sparsevec'
        AND NOT (1e-10 > ALL (probe.cdr_query) AND -1e-10 < ALL (probe.cdr_query))
    THEN
        scored.safe_score := scored.score;
        scored.score := 'cdr._quick_distance(' || target.point || ', $2)';
    END IF;
    IF (request.options).parts AND (target.shape).field_names <> '{}' THEN
        parts := format(
            'cdr._field_terms((%s)::real[], $2, %L, %L)', coalesce(target.point, target.original),
            (target.shape).field_names, (target.shape).field_sizes);
    END IF;
END $$;

-- SQL for a row's group, as jsonb: a column or, failing that, a key of the column `metadata`.
CREATE OR REPLACE FUNCTION cdr._group_sql(target cdr._target, group_by text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF cdr._has_column(target.relation, group_by) THEN
        RETURN format('nullif(to_jsonb(%I), ''null'')', group_by);
    ELSIF EXISTS (
        SELECT FROM pg_catalog.pg_attribute
        WHERE attrelid = target.relation AND attname = 'metadata' AND atttypid IN ('jsonb'::regtype, 'json'::regtype)
    ) THEN
        RETURN format('nullif(metadata::jsonb -> %L, ''null'')', group_by);
    END IF;
    RAISE undefined_object USING MESSAGE = format(
        'table %s has no column "%s" to group by, and no column "metadata"', target.relation, group_by);
END $$;

-- The key in a result's data, as a list of literals. NULL if a part is missing.
CREATE OR REPLACE FUNCTION cdr._key_literals(target cdr._target, data jsonb)
RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (
        SELECT string_agg(literal, ', ')
        FROM unnest(target.keys) AS key, quote_literal(data ->> (parse_ident(key))[1]) AS literal
        HAVING count(literal) = count(*));
END $$;

-- The condition that a row comes after the last one of the page before. Results are ordered by
-- distance and then by key.
CREATE OR REPLACE FUNCTION cdr._after_sql(target cdr._target, after jsonb)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    -- With extra_float_digits below 1, the distance was cut to 15 digits on its way into JSON.
    is_cut boolean := current_setting('extra_float_digits')::integer < 1
        AND length(btrim(translate(after ->> 'distance', '.', ''), '0')) <= 15;
    last_key text := cdr._key_literals(target, after -> 'data');
BEGIN
    IF jsonb_typeof(after -> 'distance') IS DISTINCT FROM 'number' OR last_key IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'after must be a row of an earlier result, with its distance and with %s in its data',
            array_to_string(target.keys, ', '));
    END IF;
    RETURN format(
        '(%s, %s) > (%L::float8, %s)', CASE WHEN is_cut THEN 'cdr_score::numeric::float8' ELSE 'cdr_score' END,
        array_to_string(target.keys, ', '), after ->> 'distance', last_key);
END $$;

CREATE OR REPLACE FUNCTION cdr._new_request(
    target cdr._target, query anyelement, weights anycompatible, options cdr._options)
RETURNS cdr._request
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    request cdr._request;
    scoring record;
    columns text[] := target.keys;
    name text;
BEGIN
    request.options := options;
    request.sketched := false;
    request.estimated := false;
    IF options.shares IS NOT NULL AND weights IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'give weights or shares, not both';
    ELSIF target.is_space THEN
        scoring := cdr._score_in_space(request, target, query::text::jsonb, weights::text::jsonb);
    ELSIF options.shares IS NOT NULL THEN
        scoring := cdr._score_in_column(request, target, query, cdr._weights_of_shares(target.shape, options.shares));
    ELSE
        scoring := cdr._score_in_column(request, target, query, cdr._each_weight(target.shape, weights));
    END IF;
    request := scoring.scored;

    FOREACH name IN ARRAY coalesce(options.include, '{}') LOOP
        IF quote_ident(name) <> ALL (columns) THEN
            columns := columns || quote_ident(name);
        END IF;
    END LOOP;
    request.outputs := array_to_string(columns, ', ');
    IF options.parts AND scoring.parts IS NOT NULL THEN
        request.outputs := request.outputs || ', ' || scoring.parts || ' AS cdr_parts';
        columns := columns || 'cdr_parts'::text;
    END IF;
    FOREACH name IN ARRAY columns LOOP
        request.data := concat_ws(
            ' || ', request.data, format('jsonb_build_object(%L, %s)', (parse_ident(name))[1], name));
    END LOOP;
    IF options.group_by IS NOT NULL THEN
        request.outputs := request.outputs || ', ' || cdr._group_sql(target, options.group_by) || ' AS cdr_group';
    END IF;
    IF options.after IS NOT NULL THEN
        request.after := cdr._after_sql(target, options.after);
    END IF;
    request.condition :=
        CASE WHEN request.sketched THEN quote_ident(target.re) || ' IS NOT NULL' ELSE target.present END
        || coalesce(E' AND (\n' || options.filter || E'\n)', '');
    RETURN request;
END $$;
