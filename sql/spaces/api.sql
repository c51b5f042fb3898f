-- Spaces: weighted search over the columns that a table already has (docs/spaces.md).

CREATE OR REPLACE VIEW cdr.spaces AS
SELECT a.relation AS table_name, a.name, summary.fields, summary.fitted, summary.scales, summary.spreads
FROM cdr._space_anchors a
CROSS JOIN cdr._space_summary(a.relation, a.name) AS summary
WHERE NOT a.inherited;
COMMENT ON VIEW cdr.spaces IS 'Every space: its fields, their scales, and the spreads measured by its fit.';
GRANT SELECT ON cdr.spaces TO PUBLIC;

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
