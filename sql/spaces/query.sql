-- From a query by field name to what a search needs: a point to aim at, and SQL that scores a row.

-- Raises the error for a query, weights or shares that are not an object of the space's fields.
CREATE OR REPLACE FUNCTION cdr._check_field_names(space_name text, names text[], what text, given jsonb)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    IF jsonb_typeof(given) <> 'object' THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'in a space, %s must be a JSON object by field name; the fields of "%s" are: %s',
            what, space_name, array_to_string(names, ', '));
    ELSIF given - names <> '{}' THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'space "%s" has no field "%s"; its fields are: %s', space_name,
            (SELECT min(unknown) FROM jsonb_object_keys(given - names) AS unknown),
            array_to_string(names, ', '));
    END IF;
END $$;

-- One field's weight or share. One that is too small to matter becomes 0, so nothing underflows.
CREATE OR REPLACE FUNCTION cdr._field_weight(what text, field_name text, given jsonb)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
BEGIN
    IF (CASE WHEN jsonb_typeof(given) = 'number' THEN given::numeric BETWEEN 0 AND 1e50 END) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the %s of field "%s" must be a number from 0 to 1e50, not %s',
            what, field_name, left(given::text, 40));
    END IF;
    RETURN CASE WHEN given::numeric < 1e-70 THEN 0 ELSE given::numeric END;
END $$;

-- What the catalogs say of a space, for a search to keep. It holds facts, and no SQL: whoever stores it
-- must not decide what other roles run. NULL if a column does not suit its field.
CREATE OR REPLACE FUNCTION cdr._outline(space cdr._space)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET extra_float_digits = 3 AS $$
BEGIN
    RETURN (
        SELECT jsonb_build_object('definition', space.definition, 'fields', jsonb_agg(jsonb_strip_nulls(
            to_jsonb(field) - '{column_name, enum_labels, value_sql, fit, fitted}'::text[])))
        FROM unnest(space.fields) AS field HAVING count(value_sql) = count(*));
END $$;

-- A field of an outline, made ready for a query that names it. Without a fit that holds, it is measured now.
CREATE OR REPLACE FUNCTION cdr._field_for_query(table_name regclass, home regclass, field cdr._field)
RETURNS cdr._field
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    -- An enum's labels can change while the table does not.
    IF field.value_type = 'enum' THEN
        field := cdr._describe_field(table_name, field);
    END IF;
    field.value_sql := format(cdr._rules(field.kind, field.value_type) ->> 'value', VARIADIC field.columns);
    field.fitted := cdr._fit_holds(field);
    IF NOT field.fitted THEN
        field.fit := cdr._measure_field(home, field);
    ELSIF (field.fit).row_count IS NULL THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied for field "%s": it needs SELECT on %s of table %s',
            field.name, array_to_string(field.columns, ' and '), home);
    END IF;
    RETURN field;
END $$;

CREATE OR REPLACE FUNCTION cdr._checked_value(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    asked cdr._field_query;
    reason text;
BEGIN
    BEGIN
        asked := cdr._read_value(field, given, unit);
    EXCEPTION
        WHEN invalid_parameter_value THEN
            RAISE;
        WHEN data_exception OR program_limit_exceeded THEN
            reason := left(SQLERRM, 200);
    END;
    IF asked.gap IS NULL AND asked.is_blank IS NULL THEN
        RAISE invalid_parameter_value USING DETAIL = coalesce(reason, 'The value cannot be compared.'),
            MESSAGE = format(
                'field "%s" of the query must be %s, not %s', field.name,
                format(cdr._rules(field.kind) ->> 'query', field.value_type), left(given::text, 40));
    END IF;
    RETURN asked;
END $$;

-- Reads a query, field by field. Every search runs this, so it reads one stored row and no catalog.
--
-- `point` and `gains` have a value for each coordinate, unless an `obstacle` keeps the rows' points from
-- answering the query. They take no account of the `bends`. `typical` is the mean squared distance of a row in the
-- fields without bounds.
--
-- `rare_rows` is the condition that a row shares a rare label with the query. All other rows have about the
-- same term for that label, so it is left out of a point `for_walk`. `is_partial` says that this left only
-- a part of some field's run.
--
-- `word_lists` has a cdr._word_list for each text field, and `walked_score` is then the distance in the others.
-- `score` is NULL for a blank query: one whose fields that have weight are all null, or hold no words.
CREATE OR REPLACE FUNCTION cdr._prepare_query(
    table_name regclass, name text, outline jsonb, query jsonb, weights jsonb, shares jsonb, for_walk boolean,
    OUT score text, OUT parts text, OUT rare_rows text, OUT point_function text, OUT point vector,
    OUT gains double precision[], OUT is_partial boolean, OUT bends cdr._bend[], OUT typical double precision,
    OUT folds double precision, OUT obstacle text, OUT word_lists jsonb, OUT row_cost double precision,
    OUT walked_score text)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT SET extra_float_digits = 3
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    space cdr._space := jsonb_populate_record(NULL::cdr._space, outline);
    home regclass := table_name;
    by_shares boolean := coalesce(shares <> 'null', false);
    fits cdr._field_fit[];
    has_folds boolean := false;
    has_unfolded boolean := false;
    needs_graph boolean := false;
    has_blanks boolean := false;
    field cdr._field;
    names text[];
    given jsonb;
    weight double precision;
    heaviest double precision;
    scale double precision;
    unit double precision;
    most double precision;
    missing double precision;
    asked cdr._field_query;
    unasked cdr._field_query;
    term text;
    terms text[];
    walked_terms text[];
    named_terms text[];
    rare_keys bigint[];
BEGIN
    IF outline IS NULL OR pg_partition_root(table_name) <> table_name OR NOT cdr._has_fits() THEN
        space := cdr._usable_space(table_name, name, needs_fits => NOT cdr._has_fits());
        home := space.home;
    END IF;
    SELECT f.fits, f.point_function INTO fits, point_function FROM cdr._space_fits f
    WHERE (f.relation, f.name, f.definition) = (home, _prepare_query.name, space.definition);
    IF point_function IS NULL THEN
        obstacle := 'the space has fields that are not fitted; run cdr.refit_space';
    ELSIF NOT (has_table_privilege(table_name, 'SELECT') OR cdr._may_read_space(table_name, name)) THEN
        obstacle := 'this role may not read every column of the space, which its index needs';
    END IF;
    FOR place IN 1 .. cardinality(space.fields) LOOP
        has_folds := has_folds OR for_walk AND cdr._is_wide(space.fields[place].kind, fits[place]);
    END LOOP;
    IF by_shares AND weights <> 'null' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'give weights or shares, not both';
    END IF;
    weights := CASE WHEN by_shares THEN shares ELSE nullif(weights, 'null') END;

    FOR place IN 1 .. cardinality(space.fields) LOOP
        field := space.fields[place];
        field.fit := fits[place];
        IF (field.fit).mean IS NOT NULL AND NOT (has_folds AND (field.fit).code_marks IS NOT NULL)
            AND cdr._family(field.kind) = 'number'
        THEN
            field.fit.code_marks := NULL;
            has_unfolded := true;
        END IF;
        names := names || field.name;
        given := nullif(query -> field.name, 'null');
        weight := CASE
            WHEN by_shares THEN sqrt(coalesce(cdr._field_weight('share', field.name, weights -> field.name), 0))
            ELSE coalesce(cdr._field_weight('weight', field.name, weights -> field.name), 1)
        END;
        asked := unasked;
        term := '0';
        IF given IS NOT NULL AND weight > 0 THEN
            field := cdr._field_for_query(table_name, home, field);
            scale := cdr._field_scale(field);
            unit := cdr._point_unit(field, scale);
            IF outline ? 'only_points' THEN
                field.cap := NULL;
                scale := unit;
                given := CASE WHEN NOT cdr._rules(field.kind) ? 'is_listed' THEN given END;
            END IF;
            IF given IS NOT NULL THEN
                asked := cdr._checked_value(field, given, unit);
            END IF;
        END IF;
        IF asked.gap IS NULL THEN
            has_blanks := has_blanks OR weight > 0 AND query ? field.name;
        ELSE
            -- A row that lacks the field gets the mean d² of those that have it.
            most := least(field.cap * weight / scale, 1e150);
            missing := CASE
                WHEN (field.fit).row_count = 0 THEN 0
                ELSE cdr._term(cdr._without_dust(sqrt(asked.mean_square), 1e-120), weight / scale, most)
            END;
            term := format('coalesce(cdr._term(%s, %L, %L), %L)', asked.gap, weight / scale, most, missing);
            terms := terms || term;
            row_cost := coalesce(row_cost, 0) + coalesce(asked.cost, 0.2);
            IF (asked.list).keys IS NOT NULL THEN
                asked.list.gain := weight / scale;
                asked.list.most := most;
                word_lists := coalesce(word_lists, '[]') || to_jsonb(asked.list);
                IF row_security_active(table_name) THEN
                    obstacle := 'row-level security keeps PostgreSQL from using the index of words';
                END IF;
            ELSE
                walked_terms := walked_terms || term;
            END IF;
            heaviest := greatest(heaviest, weight);
            weight := weight * (unit / scale);
            -- Points know nothing of a field without a fit, which matters unless all rows are alike in it.
            IF NOT field.fitted AND (field.fit).variance > 0 THEN
                obstacle := format('field "%s" is not fitted; run cdr.refit_space', field.name);
            ELSIF NOT cdr._suits_points((field.fit).variance, unit) THEN
                obstacle := format('the scale of field "%s" is too far from its spread for an index', field.name);
            ELSIF asked.folds IS NOT NULL AND cdr._is_sketched(table_name, name) THEN
                obstacle := format('field "%s" of the query lies outside the range that was fitted', field.name);
            END IF;
            needs_graph := needs_graph OR cdr._is_wide(field.kind, field.fit);
        END IF;
        IF given IS NOT NULL THEN
            named_terms := named_terms || format('pg_catalog.jsonb_build_object(%L, %s)', field.name, term);
        END IF;
        CONTINUE WHEN obstacle IS NOT NULL;

        IF asked.run IS NULL THEN
            field.fit := fits[place];
            asked.run := array_fill(0, ARRAY[cdr._run_size(field)]);
            weight := 0;
        ELSIF coalesce(field.cap, asked.at_least, asked.at_most) IS NOT NULL THEN
            bends := bends || ROW(
                coalesce(cardinality(gains), 0) + 1, vector_dims(asked.run), field.cap IS NOT NULL,
                asked.at_least, asked.at_most, sqrt((field.fit).variance) / unit, cdr._fold_reach(field.fit) / unit
            )::cdr._bend;
        END IF;
        -- Fields that drift together tell each other's folds apart.
        folds := least(folds, CASE WHEN weight > 0 THEN asked.folds END);
        IF weight > 0 AND asked.at_least IS NULL AND asked.at_most IS NULL THEN
            typical := coalesce(typical, 0) + missing;
        END IF;
        IF for_walk AND weight > 0 AND (asked.rare_labels IS NOT NULL OR asked.rare_rows IS NOT NULL) THEN
            rare_keys := rare_keys || cdr._tag_keys(asked.rare_labels, place);
            rare_rows := nullif(concat_ws(' OR ', rare_rows, asked.rare_rows), '');
            is_partial := coalesce(is_partial, false) OR asked.common_run IS NOT NULL;
            asked.run := coalesce(asked.common_run, asked.run);
            weight := CASE WHEN asked.common_run IS NULL THEN 0 ELSE weight END;
        END IF;
        point := coalesce(point || asked.run, asked.run);
        gains := gains || array_fill(weight, ARRAY[vector_dims(asked.run)]);
    END LOOP;

    IF jsonb_typeof(query) <> 'object' OR jsonb_typeof(weights) <> 'object'
        OR query - names <> '{}' OR weights - names <> '{}'
    THEN
        PERFORM cdr._check_field_names(name, names, 'the query', query),
            cdr._check_field_names(name, names, CASE WHEN by_shares THEN 'shares' ELSE 'weights' END, weights);
    ELSIF terms IS NULL AND has_blanks THEN
        RETURN;
    ELSIF terms IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'no field of space "%s" counts: the query must give a value for a field whose weight is above 0', name);
    ELSIF heaviest < 1e-50 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'the largest weight must be from 1e-50 to 1e50; rescale them';
    END IF;
    score := format('pg_catalog.sqrt(%s)', array_to_string(terms, ' OPERATOR(pg_catalog.+) '));
    IF word_lists IS NOT NULL AND walked_terms IS NOT NULL THEN
        walked_score := format('pg_catalog.sqrt(%s)', array_to_string(walked_terms, ' OPERATOR(pg_catalog.+) '));
    END IF;
    parts := format('(%s)', array_to_string(named_terms, ' OPERATOR(pg_catalog.||) '));
    IF rare_keys IS NOT NULL THEN
        rare_rows := concat_ws(
            ' OR ', rare_rows, format('%s OPERATOR(pg_catalog.&&) %L', cdr._label_keys_sql(space.fields), rare_keys));
    END IF;
    rare_rows := '(' || rare_rows || ')';
    IF for_walk AND has_unfolded AND obstacle IS NULL AND (needs_graph OR bends IS NOT NULL) THEN
        obstacle := cdr._unfolded_drift(table_name, space.fields, fits, has_folds);
    END IF;
    point := CASE WHEN obstacle IS NULL THEN point END;
END $$;
