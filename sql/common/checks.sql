-- Checks that several functions share. The messages match the Python package's.

CREATE OR REPLACE FUNCTION cdr._check_range(name text, value numeric, low bigint, high bigint)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF (value BETWEEN low AND high AND value = trunc(value)) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            '%s must be a whole number from %s to %s, not %s',
            name, low, high, coalesce(value::text, 'NULL'));
    END IF;
END $$;

CREATE OR REPLACE FUNCTION cdr._check_name(what text, name text)
RETURNS void
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF (octet_length(name) BETWEEN 1 AND 63) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the %s name "%s" has %s bytes, but a name must have 1 to 63',
            what, name, coalesce(octet_length(name), 0));
    END IF;
END $$;

-- Unlike a cast to text, this does not depend on search_path.
CREATE OR REPLACE FUNCTION cdr._qualified(relation regclass)
RETURNS text
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN (pg_identify_object('pg_class'::regclass, relation, 0)).identity;

-- The columns of the primary key, or else of the narrowest unique index on NOT NULL columns, or none.
-- A materialised view cannot declare NOT NULL, so any unique index serves there.
CREATE OR REPLACE FUNCTION cdr._key_names(relation regclass)
RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    numbers smallint[];
    number smallint;
    columns text[] := '{}';
BEGIN
    SELECT indkey[:indnkeyatts - 1] INTO numbers FROM pg_index WHERE indrelid = relation AND indisprimary;
    IF NOT FOUND THEN
        SELECT indkey[:indnkeyatts - 1] INTO numbers FROM pg_index JOIN pg_class c ON c.oid = indrelid
        WHERE indrelid = relation AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
            AND (c.relkind = 'm' OR NOT EXISTS (
                SELECT FROM pg_attribute
                WHERE attrelid = relation AND attnum = ANY (indkey[:indnkeyatts - 1]) AND NOT attnotnull))
        ORDER BY indnkeyatts, indkey::smallint[] LIMIT 1;
    END IF;
    FOREACH number IN ARRAY coalesce(numbers, '{}') LOOP
        columns := columns || (pg_identify_object_as_address('pg_class'::regclass, relation, number)).object_names[3];
    END LOOP;
    RETURN columns;
END $$;

-- The same, quoted, for a caller that cannot do without.
CREATE OR REPLACE FUNCTION cdr._key_columns(relation regclass)
RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    columns text[] := ARRAY(SELECT quote_ident(unnest(cdr._key_names(relation))));
BEGIN
    IF columns = '{}' THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'table %s has no primary key, nor a unique index on NOT NULL columns; search and backfill need one',
            cdr._qualified(relation));
    END IF;
    RETURN columns;
END $$;

CREATE OR REPLACE FUNCTION cdr._schema_of(relation regclass)
RETURNS regnamespace
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = relation);

-- pgvector's schema, quoted, for statements that run on the caller's search_path.
CREATE OR REPLACE FUNCTION cdr._vector_schema()
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN (pg_identify_object('pg_type'::regclass, 'vector'::regtype, 0)).schema;

-- Whether Citus manages the table's rows.
CREATE OR REPLACE FUNCTION cdr._is_distributed(relation regclass)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF to_regclass('pg_catalog.pg_dist_partition') IS NULL THEN
        RETURN false;
    END IF;
    RETURN EXISTS (SELECT FROM pg_catalog.pg_dist_partition WHERE logicalrelid = relation);
END $$;

CREATE OR REPLACE FUNCTION cdr._has_column(table_name regclass, column_name text)
RETURNS boolean
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_attribute WHERE attrelid = table_name AND attname = column_name);

-- The names of a table's columns by their numbers, with NULL for those that were dropped.
CREATE OR REPLACE FUNCTION cdr._column_names(table_name regclass)
RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        SELECT CASE WHEN NOT attisdropped THEN attname::text END FROM pg_attribute
        WHERE attrelid = table_name AND attnum > 0 ORDER BY attnum);
END $$;
