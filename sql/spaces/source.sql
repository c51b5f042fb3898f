-- What search, indexes and sketches see of a space: a vector expression, cut into fields.
--
-- The weighted distance between a query's point and a row's never exceeds the true distance, apart
-- from float32 rounding. It is smaller only where two labels share coordinates, or a number is
-- folded (folds.sql). Caps and bounds are another matter: see stand_ins.sql.

-- All NULL if there is no such space. `point` is NULL until cdr._fit_space has run, and `fitted`
-- says whether it gives a vector. Every role gets the same answer, but for `point`, which is only for
-- a role that may read the space.
CREATE OR REPLACE FUNCTION cdr._space_source(
    table_name regclass, name text,
    OUT point text, OUT field_names text[], OUT field_sizes integer[], OUT graph_fields boolean[],
    OUT box_positions integer[], OUT fitted boolean, OUT row_as_query text, OUT category_keys text,
    OUT outline jsonb)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space := cdr._find_space(table_name, name);
    field cdr._field;
    dims integer;
    start integer := 0;
BEGIN
    IF space.name IS NULL THEN
        RETURN;
    END IF;
    point := cdr._point_sql(space, for_index => true);
    row_as_query := cdr._row_as_query_sql(space);
    category_keys := cdr._label_keys_sql(space.fields);
    outline := cdr._outline(space);
    box_positions := '{}';
    fitted := false;
    FOREACH field IN ARRAY space.fields LOOP
        dims := cdr._run_size(field) - 1;
        field_names := field_names || field.name;
        field_sizes := field_sizes || dims + 1;
        graph_fields := graph_fields || (field.fitted AND cdr._is_wide(field.kind, field.fit));
        IF field.fitted AND NOT cdr._rules(field.kind) ?| '{is_discrete, is_listed}'
            AND NOT cdr._is_wide(field.kind, field.fit)
        THEN
            FOR place IN start + 1 .. start + dims LOOP
                box_positions := box_positions || place;
            END LOOP;
        END IF;
        fitted := fitted OR field.fitted AND point IS NOT NULL;
        start := start + dims + 1;
    END LOOP;
END $$;

-- What a search needs of one query. `outline` comes from cdr._space_source.
--
-- `points` are Euclidean stand-ins for the query, and `gains` the weights of their coordinates. They are
-- NULL where only scoring every row gives the right answer, and `obstacle` then says why. `is_bound` says
-- that there is one stand-in, whose distance never exceeds the true one. The rows of the `lists` must be
-- scored beside those of a walk, and a walk should score `least_candidates`. With neither points nor an obstacle,
-- the lists alone answer. `row_cost` is about the microseconds that scoring a row takes. A query that `is_blank`
-- has no hits. Beside text, `walked_score` is the distance in the fields that a walk sees.
-- The SQL holds the query as literals.
CREATE OR REPLACE FUNCTION cdr._aim_in_space(
    table_name regclass, name text, outline jsonb, query jsonb, weights jsonb, shares jsonb,
    OUT score text, OUT parts text, OUT point_function text,
    OUT points vector[], OUT gains vector[], OUT is_bound boolean,
    OUT least_candidates integer, OUT obstacle text, OUT lists jsonb, OUT row_cost double precision,
    OUT is_blank boolean, OUT walked_score text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Four times the usual ten results, so that they come early enough for a walk to be trusted.
    candidates_per_fold CONSTANT integer := 40;
    prepared record := cdr._prepare_query(table_name, name, outline, query, weights, shares, for_walk => true);
    rare_rows text := prepared.rare_rows;
BEGIN
    -- A walk needs some weight, even if the query has only rare labels.
    IF prepared.rare_rows IS NOT NULL AND 0 = ALL (prepared.gains) THEN
        prepared := cdr._prepare_query(table_name, name, outline, query, weights, shares, for_walk => false);
    END IF;
    is_blank := prepared.score IS NULL;
    score := prepared.score;
    parts := prepared.parts;
    walked_score := prepared.walked_score;
    row_cost := prepared.row_cost;
    point_function := prepared.point_function;
    least_candidates := candidates_per_fold * prepared.folds;
    is_bound := false;
    IF prepared.point IS NOT NULL AND prepared.bends IS NOT NULL THEN
        SELECT * INTO points, gains
        FROM cdr._stand_ins(prepared.point::real[], prepared.gains, prepared.bends, prepared.typical);
    ELSIF prepared.point IS NOT NULL AND cdr._fits_walk(prepared.gains) THEN
        points := ARRAY[prepared.point];
        gains := ARRAY[prepared.gains::vector];
        is_bound := prepared.is_partial IS NOT TRUE AND prepared.word_lists IS NULL;
    END IF;
    IF rare_rows IS NOT NULL OR prepared.word_lists IS NOT NULL THEN
        lists := jsonb_strip_nulls(jsonb_build_object(
            'labels', rare_rows, 'words', prepared.word_lists, 'is_beside_walk', points IS NOT NULL));
    END IF;
    IF points IS NULL AND (prepared.obstacle IS NOT NULL OR lists IS NULL OR 0 < ANY (prepared.gains)) THEN
        obstacle := coalesce(prepared.obstacle, 'the index cannot follow these weights, caps or bounds');
    END IF;
END $$;

-- The outline of the space as its points have it, with no caps and no text. Each stand-in is a plain query in
-- that space, so it is the one to calibrate.
CREATE OR REPLACE FUNCTION cdr._without_caps(outline jsonb)
RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN outline || '{"only_points": true}';

-- The SQL for the distance from a row with these values to any row, in the fields that a query counts.
-- NULL if the row has none of them.
CREATE OR REPLACE FUNCTION cdr._score_from_row(
    table_name regclass, name text, outline jsonb, query jsonb, weights jsonb, shares jsonb, row_values jsonb)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    query := (SELECT jsonb_object_agg(key, row_values -> key) FROM jsonb_each(query) WHERE value <> 'null');
    RETURN (cdr._prepare_query(table_name, name, outline, query, weights, shares, for_walk => false)).score;
END $$;

-- Whether a field's values can be added up. Places and tags are lists too, but cannot.
CREATE OR REPLACE FUNCTION cdr._is_embedding(outline jsonb, field_name text)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN EXISTS (
    SELECT FROM jsonb_array_elements(outline -> 'fields') AS field
    WHERE field ->> 'name' = field_name AND cdr._family(field ->> 'kind') = 'embedding');

-- A sketch cannot be measured on the fly, so it needs a fit for every field.
CREATE OR REPLACE FUNCTION cdr._check_fully_fitted(space cdr._space)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    unfitted text := (SELECT string_agg(name, ', ') FROM unnest(space.fields) WHERE NOT fitted);
    listed text := (SELECT string_agg(name, ', ') FROM unnest(space.fields) WHERE cdr._rules(kind) ? 'is_listed');
BEGIN
    IF listed IS NOT NULL THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'sketches cannot hold the words of these fields of space "%s": %s; sketch a space without them',
            space.name, listed);
    ELSIF unfitted IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'sketches need every field of space "%s" to be fitted, but these are not: %s; load ten rows '
            'or more that differ in them, and call cdr.refit_space', space.name, unfitted);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION cdr._space_layout(space cdr._space)
RETURNS json
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (SELECT json_object_agg(field.name, cdr._run_size(field)) FROM unnest(space.fields) AS field);
END $$;

-- The SQL for the point that this matrix is to sketch.
CREATE OR REPLACE FUNCTION cdr._space_for_sketches(table_name regclass, name text, matrix text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space := cdr._usable_space(table_name, name);
    m cdr._matrices := cdr._matrix(matrix);
    sizes integer[] := ARRAY(SELECT cdr._run_size(field) FROM unnest(space.fields) AS field);
BEGIN
    PERFORM cdr._check_fully_fitted(space);
    IF m.dims <> (SELECT sum(size) FROM unnest(sizes) AS size) OR m.field_sizes NOT IN ('{}', sizes) THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'matrix "%s" does not fit space "%s", whose fields have the sizes %s; '
            'detach it if it is attached, and make another with cdr.create_space_matrix',
            matrix, name, cdr._space_layout(space));
    END IF;
    RETURN cdr._point_sql(space);
END $$;
