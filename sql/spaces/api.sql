-- Spaces: weighted search over the columns that a table already has (docs/spaces.md).

CREATE OR REPLACE VIEW cdr.spaces AS
SELECT a.relation AS table_name, a.name, summary.fields, summary.fitted, summary.scales, summary.spreads
FROM cdr._space_anchors a
CROSS JOIN cdr._space_summary(a.relation, a.name) AS summary
WHERE NOT a.inherited;
COMMENT ON VIEW cdr.spaces IS 'Every space: its fields, their scales, and the spreads measured by its fit.';
GRANT SELECT ON cdr.spaces TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr.create_space(table_name regclass, name text, fields json)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
    existing cdr._space;
BEGIN
    PERFORM cdr._check_name('space', name), cdr._lock_spaces(table_name);
    space.fields := cdr._declared_fields(table_name, fields);
    existing := cdr._find_space(table_name, name);
    IF existing.name IS NOT NULL THEN
        IF cdr._declaration_json(existing.fields)::jsonb = cdr._declaration_json(space.fields)::jsonb THEN
            RETURN;
        END IF;
        RAISE duplicate_object USING MESSAGE = format(
            'table %s already has a space "%s" with other fields; drop it first', table_name, name);
    ELSIF cdr._has_column(table_name, name) OR cdr._is_sketched(table_name, name) THEN
        RAISE duplicate_object USING MESSAGE = format(
            'table %s has a column or sketches named "%s"; a space needs a name of its own',
            table_name, name);
    END IF;
    space.home := table_name;
    space.name := name;
    space.definition := cdr._anchor_definition(name, space.fields);
    -- The anchor comes last, because writes wait from then on.
    PERFORM cdr._store_fits(space, all_fields => true);
    PERFORM cdr._create_anchor(space);
    PERFORM cdr._settle_space(table_name, name);
END $$;
COMMENT ON FUNCTION cdr.create_space IS
    'Names some columns, says how each is compared, and fits their scales. Repeating it does nothing.';

CREATE OR REPLACE FUNCTION cdr.refit_space(table_name regclass, name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
    indexed boolean;
BEGIN
    PERFORM cdr._lock_spaces(table_name);
    space := cdr._usable_space(table_name, name);
    PERFORM cdr._check_home(space);
    indexed := cdr._is_indexed(table_name, name);
    PERFORM cdr._store_fits(space, all_fields => true);
    IF cdr._is_sketched(table_name, name) THEN
        PERFORM cdr._fit_space(table_name, name);
        PERFORM cdr._resketch_space(table_name, name);
    END IF;
    IF indexed THEN
        PERFORM cdr.create_index(table_name, name, rebuild => true, portable => (
            SELECT bool_or(portable) FROM cdr.indexes i WHERE (i.table_name, i.column_name) = (refit_space.table_name, name)));
    END IF;
    PERFORM cdr._settle_space(table_name, name);
END $$;
COMMENT ON FUNCTION cdr.refit_space IS
    'Measures a space''s fields again, and rebuilds its index and its sketches.';

CREATE OR REPLACE FUNCTION cdr.drop_space(table_name regclass, name text, if_exists boolean DEFAULT false)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space;
BEGIN
    PERFORM cdr._lock_spaces(table_name);
    space := cdr._find_space(table_name, name);
    IF space.name IS NOT NULL THEN
        PERFORM cdr._check_home(space), cdr.drop_index(table_name, name);
    ELSIF (table_name, name) IN (SELECT f.relation, f.name FROM cdr._space_fits f) THEN
        PERFORM cdr._drop_remains_of_index(table_name, name);
    ELSIF if_exists THEN
        RETURN;
    ELSE
        RAISE undefined_object USING MESSAGE = format('table %s has no space "%s"', table_name, name);
    END IF;
    IF cdr._is_sketched(table_name, name) AND NOT cdr._has_column(table_name, name) THEN
        PERFORM cdr.detach(table_name, name, force => true);
    END IF;
    IF space.anchor IS NOT NULL THEN
        EXECUTE format('DROP INDEX %s', cdr._qualified(space.anchor));
    END IF;
    PERFORM cdr._forget_space(table_name, name);
END $$;
COMMENT ON FUNCTION cdr.drop_space IS 'Drops a space with its index and its sketches. Its columns stay.';

CREATE OR REPLACE FUNCTION cdr.space_drift(table_name regclass, name text)
RETURNS TABLE (
    field text, spread double precision, shift double precision, unusable_rows bigint, needs_refit boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    SELECT d.field, d.spread, d.shift, d.unusable_rows, d.problem IS NOT NULL
    FROM json_to_recordset(cdr._as_owner(
        (cdr._usable_space(table_name, name)).home,
        format('SELECT json_agg(d) FROM cdr._space_drift(%s, %L) d', table_name::oid, name), read_only => true)::json
    ) AS d (field text, spread double precision, shift double precision, unusable_rows bigint, problem text);
END $$;
COMMENT ON FUNCTION cdr.space_drift IS
    'Each field''s spread, and the shift of its mean, as multiples of the spread that was fitted.';

CREATE OR REPLACE FUNCTION cdr.space_query(
    table_name regclass, name text, query jsonb, weights jsonb DEFAULT NULL, shares jsonb DEFAULT NULL)
RETURNS cdr.space_target
LANGUAGE plpgsql STABLE PARALLEL UNSAFE COST 20000 AS $$
DECLARE
    space cdr._space := cdr._usable_space(table_name, name, needs_fits => false);
    target cdr.space_target;
BEGIN
    IF query IS NULL THEN
        RETURN NULL;
    END IF;
    target.cdr_table := table_name;
    target.cdr_columns := ARRAY(
        SELECT DISTINCT unnest(field.columns) FROM unnest(space.fields) AS field WHERE query -> field.name <> 'null');
    target.cdr_types := cdr._column_definitions(table_name, target.cdr_columns);
    SELECT score, parts INTO target.cdr_score, target.cdr_parts
    FROM cdr._prepare_query(table_name, name, cdr._outline(space), query, weights, shares, for_walk => false);
    RETURN target;
END $$;
COMMENT ON FUNCTION cdr.space_query IS
    'Prepares a query and its weights for cdr.space_distance and cdr.space_parts. Call it in FROM.';

CREATE OR REPLACE FUNCTION cdr.space_distance(table_row anyelement, target cdr.space_target)
RETURNS double precision
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE COST 5000 AS $$
BEGIN
    RETURN cdr._evaluate_on_row(table_row, target.cdr_score, target, NULL::double precision);
END $$;
COMMENT ON FUNCTION cdr.space_distance IS 'The exact distance from a row to a query in a space.';

CREATE OR REPLACE FUNCTION cdr.space_parts(table_row anyelement, target cdr.space_target)
RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE COST 5000 AS $$
BEGIN
    RETURN cdr._evaluate_on_row(table_row, target.cdr_parts, target, NULL::jsonb);
END $$;
COMMENT ON FUNCTION cdr.space_parts IS 'Each field''s term of a row''s squared distance.';

CREATE OR REPLACE FUNCTION cdr.space_values(table_row anyelement, name text)
RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE COST 20000 SET search_path FROM CURRENT AS $$
DECLARE
    table_name regclass := (SELECT nullif(typrelid, 0) FROM pg_type WHERE oid = pg_typeof(table_row));
BEGIN
    IF table_name IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'cdr.space_values needs a whole row of a table, not a value of type %s', pg_typeof(table_row));
    END IF;
    RETURN cdr._evaluate_on_row(
        table_row, cdr._row_as_query_sql(cdr._usable_space(table_name, name, needs_fits => false)),
        NULL, NULL::jsonb);
END $$;
COMMENT ON FUNCTION cdr.space_values IS 'A row''s own values as a query, for "more like this row".';

CREATE OR REPLACE FUNCTION cdr.create_space_matrix(
    table_name regclass, name text, matrix text, compression double precision DEFAULT NULL,
    seed bigint DEFAULT 0)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space := cdr._usable_space(table_name, name);
BEGIN
    PERFORM cdr._check_fully_fitted(space);
    PERFORM cdr.create_matrix(
        matrix, (SELECT sum(cdr._run_size(field)) FROM unnest(space.fields) AS field)::integer,
        seed => seed, compression => compression, fields => cdr._space_layout(space));
END $$;
COMMENT ON FUNCTION cdr.create_space_matrix IS
    'Registers a matrix with the dimensions and fields of a space, for cdr.attach.';

CREATE OR REPLACE FUNCTION cdr.space_probe(
    table_name regclass, name text, query jsonb, weights jsonb DEFAULT NULL, shares jsonb DEFAULT NULL)
RETURNS cdr.query_probe
LANGUAGE plpgsql STABLE PARALLEL UNSAFE COST 20000 AS $$
DECLARE
    space cdr._space := cdr._usable_space(table_name, name);
    sketches cdr._attachments := cdr._current_attachment(table_name, name);
    prepared record;
BEGIN
    PERFORM cdr._space_for_sketches(table_name, name, sketches.matrix);
    IF NOT sketches.filled THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'the sketches of space "%s" are incomplete or out of date; run cdr.attach again', name);
    END IF;
    prepared := cdr._prepare_query(table_name, name, cdr._outline(space), query, weights, shares, for_walk => false);
    IF prepared.bends IS NOT NULL THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'sketches cannot estimate a distance with a cap, at_least or at_most; search space "%s" with '
            'cdr.search, or leave those fields out of the query', name);
    ELSIF prepared.point IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'a scale of space "%s" is more than 1e13 times above or below its field''s spread, '
            'which sketches cannot hold', name);
    END IF;
    RETURN cdr.probe(sketches.matrix, prepared.point, prepared.gains);
END $$;
COMMENT ON FUNCTION cdr.space_probe IS
    'A probe for the sketches of a space, from a query and weights by field name. Call it in FROM.';
