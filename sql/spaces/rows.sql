-- SQL over one row of a space's table.

-- The SQL for a row's own values as a query. A value that counts as missing becomes null.
CREATE OR REPLACE FUNCTION cdr._row_as_query_sql(space cdr._space)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN (
        SELECT '(' || string_agg(
            format(
                'pg_catalog.jsonb_build_object(%L, CASE WHEN %s IS NOT NULL THEN %s END)', field.name,
                cdr._usable_value_sql(field, CASE WHEN field.fitted THEN vector_dims((field.fit).center) END),
                format(coalesce(cdr._rules(field.kind, field.value_type) ->> 'as_query', '%I'), VARIADIC field.columns)),
            ' OPERATOR(pg_catalog.||) ') || ')'
        FROM unnest(space.fields) AS field);
END $$;

-- The SQL for an array with a key for each of a row's labels, or NULL if no field has any.
-- Each field's place seeds its hashes, so that equal labels of two fields have different keys.
CREATE OR REPLACE FUNCTION cdr._label_keys_sql(fields cdr._field[])
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    rules jsonb;
    singles text[];
    lists text[];
BEGIN
    FOR place IN 1 .. cardinality(fields) LOOP
        rules := cdr._rules(fields[place].kind);
        IF rules ? 'key' THEN
            singles := singles || format(rules ->> 'key', cdr._indexed_value_sql(fields[place]), place);
        ELSIF rules ? 'keys' THEN
            lists := lists || format(rules ->> 'keys', cdr._indexed_value_sql(fields[place]), place);
        END IF;
    END LOOP;
    lists := lists || ('ARRAY[' || array_to_string(singles, ', ') || ']');
    RETURN '(' || nullif(array_to_string(lists, ' OPERATOR(pg_catalog.||) '), '') || ')';
END $$;

-- These columns and their types, as a column definition list that reads the same on any search_path.
CREATE OR REPLACE FUNCTION cdr._column_definitions(table_name regclass, columns text[])
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ')
        FROM pg_attribute WHERE attrelid = table_name AND attname = ANY (columns));
END $$;

-- Evaluates SQL over one row's columns. A row of a subquery has no named type, so its columns get the
-- types that the target lists. A Citus worker could not look those up by the coordinator's oid.
CREATE OR REPLACE FUNCTION cdr._evaluate_on_row(
    table_row anyelement, expression text, target cdr.space_target, INOUT result anycompatible)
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
    IF NOT by_name ?& target.cdr_columns THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the row must have these columns of table %s: %s',
            target.cdr_table, array_to_string(target.cdr_columns, ', '));
    END IF;
    EXECUTE format('SELECT %s FROM pg_catalog.jsonb_to_record($1) AS table_row (%s)', expression, target.cdr_types)
    INTO result USING by_name;
END $$;
