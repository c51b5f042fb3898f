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

CREATE OR REPLACE FUNCTION cdr._key_columns(relation regclass)
RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    columns text[] := ARRAY(
        SELECT quote_ident(a.attname)
        FROM pg_constraint c
        CROSS JOIN unnest(c.conkey) WITH ORDINALITY AS k (attnum, position)
        JOIN pg_attribute a ON a.attrelid = relation AND a.attnum = k.attnum
        WHERE c.conrelid = relation AND c.contype = 'p'
        ORDER BY k.position);
BEGIN
    IF columns = '{}' THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'table %s has no primary key, which search and backfill need', relation);
    END IF;
    RETURN columns;
END $$;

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
