CREATE OR REPLACE FUNCTION cdr._types_of_kind(kind text)
RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN kind IN ('l2', 'cosine') THEN '{vector, halfvec, real[]}'
    WHEN kind IN ('number', 'log') THEN '{smallint, integer, bigint, real, double precision, numeric}'
    WHEN kind = 'time' THEN '{date, timestamp without time zone, timestamp with time zone}'
    WHEN kind = 'category'
        THEN '{text, character varying, character, enum, boolean, smallint, integer, bigint, uuid}'
END::text[];

-- The SQL for a field's value. Labels are compared byte by byte, whatever their collation.
CREATE OR REPLACE FUNCTION cdr._value_sql(kind text, value_type text, column_name text)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN format(
    CASE
        WHEN NOT value_type = ANY (cdr._types_of_kind(kind)) THEN NULL
        WHEN kind IN ('l2', 'cosine') THEN 'cdr._embedding_value(%I)'
        WHEN kind = 'number' THEN 'cdr._number_value(%I)'
        WHEN kind = 'log' THEN 'cdr._log_value(%I)'
        WHEN kind = 'time' THEN 'cdr._time_value(%I)'
        WHEN value_type = 'enum' THEN 'cdr._enum_value(%I)'
        ELSE '(%I::pg_catalog.text COLLATE pg_catalog."C")'
    END,
    column_name);

-- The SQL for a value that is NULL exactly where the field counts as missing.
CREATE OR REPLACE FUNCTION cdr._usable_value_sql(field cdr._field, dims integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    value text := CASE WHEN dims IS NULL THEN field.value_sql ELSE cdr._sized_value_sql(field, dims) END;
BEGIN
    RETURN CASE WHEN field.kind = 'cosine' THEN format('cdr._direction(%s)', value) ELSE value END;
END $$;

-- Reads the field in every row that the caller can see.
CREATE OR REPLACE FUNCTION cdr._measure_field(
    table_name regclass, field cdr._field, with_codes boolean DEFAULT false)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    fit cdr._field_fit;
BEGIN
    IF NOT (SELECT relispopulated FROM pg_class WHERE oid = table_name) THEN
        fit.row_count := 0;
        fit.variance := 0;
    ELSIF field.kind IN ('l2', 'cosine') THEN
        fit := cdr._measure_embedding(table_name, field);
    ELSIF field.kind = 'category' THEN
        fit := cdr._measure_category(table_name, field, with_codes);
    ELSE
        fit := cdr._measure_number(table_name, field);
    END IF;
    fit.value_type := field.value_type;
    fit.enum_labels := field.enum_labels;
    RETURN fit;
END $$;
