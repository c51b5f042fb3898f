-- A column's value as its field compares it: an embedding, a number or a label. A value that
-- cannot be compared becomes NULL, and so counts as missing. None of these functions raises an
-- error, because writes to an indexed table call them.
--
-- Indexes and sketches store what follows from their results, so those must never change.

-- Rounds what is far below `step` to zero. PostgreSQL raises an error when a product underflows.
CREATE OR REPLACE FUNCTION cdr._without_dust(x double precision, step double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (x + step) - step;

-- Unlike least and greatest, this keeps NULL.
CREATE OR REPLACE FUNCTION cdr._within(x double precision, bound double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN float8larger(float8smaller(x, bound), -bound);

-- Within ±1e100, squares and their sums stay finite. NaN sorts above Infinity.
CREATE OR REPLACE FUNCTION cdr._number_value(x double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN abs(x) < 'Infinity' THEN cdr._without_dust(cdr._within(x, 1e100), 1e-100) END;

CREATE OR REPLACE FUNCTION cdr._number_value(x numeric)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN abs(x) < 1e-200 THEN 0
    WHEN abs(x) < 1e100 THEN cdr._without_dust(x::double precision, 1e-100)
    WHEN abs(x) < 'Infinity' THEN sign(x)::double precision * 1e100
END;

CREATE OR REPLACE FUNCTION cdr._log_value(x double precision)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN x > 0 AND x < 'Infinity' THEN ln(x) END;

CREATE OR REPLACE FUNCTION cdr._log_value(x numeric)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN x BETWEEN 1e-300 AND 1e300 THEN ln(x::double precision)
    WHEN x > 0 AND x < 'Infinity' THEN ln(x)::double precision
END;

-- Days since 1970. A date or a time without a zone is read as UTC.
CREATE OR REPLACE FUNCTION cdr._time_value(x date)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN isfinite(x) THEN x - date '1970-01-01' END;

CREATE OR REPLACE FUNCTION cdr._time_value(x timestamp)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN isfinite(x) THEN date_part('epoch', x) / 86400 END;

CREATE OR REPLACE FUNCTION cdr._time_value(x timestamptz)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._time_value(timezone(interval '0', x));

CREATE OR REPLACE FUNCTION cdr._embedding_value(x vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN x;

CREATE OR REPLACE FUNCTION cdr._embedding_value(x halfvec)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN x::vector;

-- A NULL element makes the test NULL.
CREATE OR REPLACE FUNCTION cdr._embedding_value(x real[])
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN array_ndims(x) = 1 AND cardinality(x) <= 16000 AND 'Infinity' > ALL (x) AND '-Infinity' < ALL (x)
    THEN x::vector
END;

-- The next two are PL/pgSQL so that their argument is computed only once.
CREATE OR REPLACE FUNCTION cdr._of_width(x vector, dims integer)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 SET search_path FROM CURRENT AS $$
BEGIN
    RETURN CASE WHEN vector_dims(x) = dims THEN x END;
END $$;

CREATE OR REPLACE FUNCTION cdr._direction(x vector)
RETURNS vector
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 SET search_path FROM CURRENT AS $$
BEGIN
    x := l2_normalize(x);
    RETURN CASE WHEN vector_norm(x) > 0 THEN x END;
END $$;

-- An enum's label can be renamed, so PostgreSQL does not call this cast immutable. A fit records
-- the labels, and stops counting as one when any of them changes.
CREATE OR REPLACE FUNCTION cdr._enum_value(x anyelement)
RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 5 AS $$
BEGIN
    RETURN x::text;
END $$;

-- Stands for a category's value in the stored frequencies, and in an index.
CREATE OR REPLACE FUNCTION cdr._label_key(label text, seed integer)
RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN hashtextextended(label COLLATE "C", seed);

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

-- The same, for an embedding, once it is known to have `dims` values. It is not yet normalised.
CREATE OR REPLACE FUNCTION cdr._sized_value_sql(field cdr._field, dims integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF field.declared_dims = dims THEN
        RETURN field.value_sql;
    END IF;
    RETURN format('cdr._of_width(%s, %s)', field.value_sql, dims);
END $$;

-- The SQL for a value that is NULL exactly where the field counts as missing.
CREATE OR REPLACE FUNCTION cdr._usable_value_sql(field cdr._field, dims integer)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    value text := CASE WHEN dims IS NULL THEN field.value_sql ELSE cdr._sized_value_sql(field, dims) END;
BEGIN
    RETURN CASE WHEN field.kind = 'cosine' THEN format('cdr._direction(%s)', value) ELSE value END;
END $$;
