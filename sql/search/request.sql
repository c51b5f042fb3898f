-- From the arguments of a search to a request: checked options, a probe, and pieces of SQL.
--
-- The caller's filter is resolved on the caller's search_path, so nothing that leads to a statement
-- sets one.

-- Many drivers send a JSON null for an argument that is not given, and some encode JSON twice.
CREATE OR REPLACE FUNCTION cdr._checked_options(options cdr._options)
RETURNS cdr._options
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    problem text;
BEGIN
    IF coalesce(options.wanted NOT BETWEEN 1 AND 1000000, options.radius IS NULL) THEN
        PERFORM cdr._check_range('the limit', options.wanted, 1, 1000000);
    END IF;
    IF num_nonnulls(
        options.radius, options.confidence, options.recall, options.candidates, options.shares, options.after,
        options.fields, options.filter_args) = 0
    THEN
        RETURN options;
    ELSIF options.candidates IS NOT NULL THEN
        PERFORM cdr._check_range('candidates', options.candidates, coalesce(options.wanted, 1), 2000000);
    END IF;
    problem := CASE
        WHEN options.radius < 0 OR options.radius = 'NaN' THEN 'max_distance must be 0 or more, not ' || options.radius
        WHEN options.confidence IS NOT NULL AND options.radius IS NULL THEN 'confidence needs max_distance'
        WHEN NOT (options.recall > 0 AND options.recall <= 1)
            THEN 'recall must be above 0 and at most 1, not ' || options.recall
        WHEN options.recall IS NOT NULL AND options.candidates IS NOT NULL THEN 'give recall or candidates, not both'
    END;
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = problem;
    END IF;
    options.shares := nullif(options.shares, 'null');
    options.after := nullif(options.after, 'null');
    options.fields := CASE WHEN json_typeof(options.fields) <> 'null' THEN options.fields END;
    options.filter_args := nullif(options.filter_args, 'null');
    -- A filter that reads a string as $1 #>> '{}' means the string.
    IF jsonb_typeof(options.filter_args) = 'string' AND options.filter_args #>> '{}' ~ $re$^\s*[[{]$re$
        AND strpos(options.filter, '''{}''') = 0
    THEN
        options.filter_args := options.filter_args #>> '{}';
    END IF;
    RETURN options;
END $$;

-- A request whose score is the exact distance in a space. Its probes are for the space's points, and
-- are NULL where those cannot stand for the rows.
CREATE OR REPLACE FUNCTION cdr._score_in_space(
    INOUT request cdr._request, target cdr._target, query jsonb, weights jsonb, OUT parts text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    aimed record := cdr._aim_in_space(
        target.relation, target.name, target.outline, query, weights, (request.options).shares);
    probes cdr.query_probe[];
BEGIN
    FOR number IN 1 .. coalesce(cardinality(aimed.points), 0) LOOP
        probes[number] := cdr._with_query(
            cdr._weighted_probe(aimed.gains[number]::real[]), aimed.points[number]::real[]);
    END LOOP;
    request.sketched := false;
    request.probe := probes[1];
    request.other_probes := probes[2:];
    request.score := aimed.score;
    request.is_bound := aimed.is_bound;
    request.point_function := aimed.point_function;
    request.rare_rows := aimed.rare_rows;
    request.least_candidates := greatest(
        aimed.least_candidates, CASE WHEN NOT aimed.is_bound THEN cdr._rough_rerank() END);
    request.obstacle := aimed.obstacle;
    parts := aimed.parts;
END $$;

-- A request whose score reads the originals where it can, and else the sketches.
CREATE OR REPLACE FUNCTION cdr._score_in_column(
    INOUT request cdr._request, target cdr._target, query anyelement, weights double precision[], OUT parts text)
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    probe cdr.query_probe := cdr._weighted_probe(weights);
    x double precision[];
    m cdr._matrices;
BEGIN
    request.sketched := target.original IS NULL OR pg_typeof(query) = 'cdr.sketch_pair'::regtype;
    IF pg_typeof(query) <> 'cdr.sketch_pair'::regtype THEN
        x := cdr._numbers(target.shape, query, 'query');
        IF 0 = ANY (weights) AND (target.matrix IS NOT NULL OR cdr._fits_real(x) IS NOT TRUE) THEN
            x := cdr._without_ignored(x, weights);
        END IF;
        probe := cdr._with_query(probe, x);
    END IF;
    IF request.sketched THEN
        m := cdr._matrix((cdr._attachment(target.relation, target.name)).matrix);
        IF probe.cdr_query IS NULL THEN
            request.probe := cdr._with_sketch(m, probe, cdr._checked_sketch(m, query));
        ELSE
            request.probe := cdr._with_own_sketch(m, probe);
        END IF;
        request.estimated := NOT m.lossless;
        request.score := format('cdr.distance(%I, %I, $2)', target.re, target.im);
        RETURN;
    END IF;

    request.probe := probe;
    request.is_bound := true;
    request.score := 'cdr.exact_distance(' || target.original || ', $2)';
    IF target.column_type <> 'sparsevec' AND cdr._suits_float32(probe, (request.options).radius) THEN
        request.safe_score := request.score;
        request.score := format(
            '(%s OPERATOR(%s.*) ($2).cdr_exact_gain OPERATOR(%2$s.<->) ($2).cdr_exact_aim) * ($2).cdr_scale',
            target.point, target.vector_schema);
    END IF;
    IF (request.options).parts AND (target.shape).field_names <> '{}' THEN
        parts := format(
            'cdr._field_terms(%s, $2, %L, %L)', coalesce(target.point, target.original || '::real[]'),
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
        FROM unnest(target.key_names) AS key, quote_literal(CASE
            WHEN jsonb_typeof(data -> key) = 'array' THEN ARRAY(SELECT jsonb_array_elements_text(data -> key))::text
            ELSE data ->> key
        END) AS literal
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
    by_field jsonb;
    weights_by_field jsonb;
    names text[];
    name text;
BEGIN
    request.options := options;
    IF options.shares IS NOT NULL AND weights::text <> 'null' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'give weights or shares, not both';
    ELSIF target.is_space THEN
        by_field := query;
        weights_by_field := weights;
        scoring := cdr._score_in_space(request, target, by_field, weights_by_field);
    ELSIF options.shares IS NOT NULL THEN
        scoring := cdr._score_in_column(request, target, query, cdr._weights_of_shares(target.shape, options.shares));
    ELSE
        scoring := cdr._score_in_column(request, target, query, cdr._each_weight(target.shape, weights));
    END IF;
    request := scoring.request;

    FOREACH name IN ARRAY target.key_names || options.include LOOP
        CONTINUE WHEN name = ANY (names);
        names := names || name;
        request.outputs := concat_ws(', ', request.outputs, quote_ident(name));
        request.data := concat_ws(' || ', request.data, format('jsonb_build_object(%L, %1$I)', name));
    END LOOP;
    IF options.parts AND scoring.parts IS NOT NULL THEN
        request.outputs := request.outputs || ', ' || scoring.parts || ' AS cdr_parts';
        request.data := request.data || $sql$ || jsonb_build_object('cdr_parts', cdr_parts)$sql$;
    END IF;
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

CREATE OR REPLACE FUNCTION cdr._is_first_page(options cdr._options)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN options.after IS NULL AND options.group_by IS NULL AND options.wanted IS NOT NULL
    AND options.radius IS DISTINCT FROM 0;
