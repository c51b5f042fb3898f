-- The kinds of field. Each has an entry here, and belongs to a family, whose file in this folder has
--     the value     a column as the field compares it, or NULL where it counts as missing
--     the run       the value's coordinates in a point, and the SQL that computes them
--     the fit       what is measured over the table
--     the query     what a query's value says about each row
-- Writes to an indexed table call the first two, so those raise no error, and since indexes and sketches
-- store their results, those must never change.

-- `value` takes the columns' names. `in_index` is the same value for an index: see cdr._refuse_type.
-- `as_query` gives a row's value as a query has it, where that is not simply the column.
-- `argument` is the value's type. The entry of a column's type overrides the others.
CREATE OR REPLACE FUNCTION cdr._kinds()
RETURNS json
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (
    SELECT json_object_agg(key, value)
    FROM unnest(ARRAY[
        cdr._embedding_kinds(), cdr._number_kinds(), cdr._place_kinds(), cdr._category_kinds(), cdr._tags_kinds()
    ]) AS family, json_each(family));

-- A field's entry, or NULL if there is no such kind.
CREATE OR REPLACE FUNCTION cdr._rules(kind text, value_type text DEFAULT NULL)
RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (cdr._kinds()::jsonb -> kind) || coalesce(cdr._kinds()::jsonb -> kind -> value_type, '{}');

CREATE OR REPLACE FUNCTION cdr._family(kind text)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._kinds()::jsonb -> kind ->> 'family';

-- The SQL for a field's value in an index.
CREATE OR REPLACE FUNCTION cdr._indexed_value_sql(field cdr._field)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    rules jsonb := cdr._rules(field.kind, field.value_type);
BEGIN
    RETURN format(coalesce(rules ->> 'in_index', rules ->> 'value'), VARIADIC field.columns);
END $$;

-- Reads the field in every row that the caller can see. Only points need the codes.
CREATE OR REPLACE FUNCTION cdr._measure_field(
    table_name regclass, field cdr._field, with_codes boolean DEFAULT false)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    fit cdr._field_fit;
BEGIN
    IF (SELECT relispopulated FROM pg_class WHERE oid = table_name) THEN
        fit := CASE cdr._family(field.kind)
            WHEN 'embedding' THEN cdr._measure_embedding(table_name, field)
            WHEN 'number' THEN cdr._measure_number(table_name, field)
            WHEN 'place' THEN cdr._measure_place(table_name, field)
            WHEN 'category' THEN cdr._measure_category(table_name, field, with_codes)
            WHEN 'tags' THEN cdr._measure_tags(table_name, field, with_codes)
        END;
    ELSE
        fit.row_count := 0;
        fit.variance := 0;
    END IF;
    fit.value_type := field.value_type;
    fit.enum_labels := field.enum_labels;
    RETURN fit;
END $$;

-- The SQL for a fitted field's run, from the SQL of its value. `unit` is the d that makes a distance of 1.
CREATE OR REPLACE FUNCTION cdr._run_sql(field cdr._field, value text, unit double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE cdr._family(field.kind)
        WHEN 'embedding' THEN cdr._embedding_run_sql(field, value, unit)
        WHEN 'number' THEN cdr._number_run_sql(field, value, unit)
        WHEN 'place' THEN cdr._place_run_sql(field, value, unit)
        WHEN 'category' THEN cdr._category_run_sql(field, value, unit)
        WHEN 'tags' THEN cdr._tags_run_sql(field, value, unit)
    END;
END $$;

-- What a query's value says about each row. Its `gap` is NULL if the value does not suit the kind.
CREATE OR REPLACE FUNCTION cdr._read_value(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE cdr._family(field.kind)
        WHEN 'embedding' THEN cdr._read_embedding(field, given, unit)
        WHEN 'number' THEN cdr._read_number(field, given, unit)
        WHEN 'place' THEN cdr._read_place(field, given, unit)
        WHEN 'category' THEN cdr._read_category(field, given, unit)
        WHEN 'tags' THEN cdr._read_tags(field, given, unit)
    END;
END $$;
