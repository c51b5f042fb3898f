-- The SQL for a row's own values as a query. A value that counts as missing becomes null.
CREATE OR REPLACE FUNCTION cdr._row_as_query_sql(space cdr._space)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN (
        SELECT '(' || string_agg(
            format(
                'pg_catalog.jsonb_build_object(%L, CASE WHEN %s IS NOT NULL THEN %s END)',
                field.name,
                cdr._usable_value_sql(field, CASE
                    WHEN field.kind <> 'category' AND field.fitted THEN vector_dims((field.fit).center)
                END),
                CASE
                    WHEN field.kind IN ('l2', 'cosine')
                        THEN field.value_sql || '::pg_catalog.text::pg_catalog.jsonb'
                    WHEN field.value_type = 'real'
                        THEN quote_ident(field.column_name) || '::pg_catalog.float8'
                    ELSE quote_ident(field.column_name)
                END),
            ' OPERATOR(pg_catalog.||) ') || ')'
        FROM unnest(space.fields) AS field);
END $$;

-- Evaluates SQL over one row's columns. A row of a subquery has no named type, so it is first
-- turned into a row of the table.
CREATE OR REPLACE FUNCTION cdr._evaluate_on_row(
    table_row anyelement, expression text, table_name regclass, columns text[], INOUT result anycompatible)
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    by_name jsonb;
BEGIN
    IF expression IS NULL THEN
        RETURN;
    ELSIF pg_typeof(table_row) <> 'record'::regtype THEN
        EXECUTE 'SELECT ' || expression || ' FROM (SELECT ($1).*) AS table_row' INTO result USING table_row;
        RETURN;
    END IF;
    by_name := to_jsonb(table_row);
    IF NOT by_name ?& columns THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the row must have these columns of table %s: %s', table_name, array_to_string(columns, ', '));
    END IF;
    EXECUTE format(
        'SELECT %s FROM pg_catalog.jsonb_to_record($1) AS table_row (%s)', expression, (
            SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ')
            FROM pg_catalog.pg_attribute WHERE attrelid = table_name AND attname = ANY (columns)))
    INTO result USING by_name;
END $$;
