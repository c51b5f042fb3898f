-- Reading an attachment: its source, and whether it still is what the caller's snapshot shows.

CREATE OR REPLACE FUNCTION cdr._has_space(table_name regclass, name text)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN NOT cdr._has_column(table_name, name) AND cdr._space_columns(table_name, name) IS NOT NULL;
END $$;

-- Whether the table has a column or a space of this name, from which sketches could be made.
CREATE OR REPLACE FUNCTION cdr._has_source(table_name regclass, name text)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN cdr._has_column(table_name, name) OR cdr._has_space(table_name, name);

-- A detached partition, or a copy made with LIKE, keeps the constraint but not the triggers.
CREATE OR REPLACE FUNCTION cdr._is_orphan(a cdr._attachments)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN a.source IS NULL AND cdr._has_source(a.relation, regexp_replace(a.re, '_re$', ''));

CREATE OR REPLACE FUNCTION cdr._attachment(
    table_name regclass, column_name text, newest boolean DEFAULT false)
RETURNS cdr._attachments
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    a cdr._attachments := cdr._find_attachment(table_name, column_name, newest);
BEGIN
    IF a.relation IS NULL THEN
        RAISE undefined_object USING MESSAGE = format(
            'column "%s" of table %s has no sketches; see cdr.attach', column_name, table_name);
    ELSIF a.source IS NULL AND cdr._is_orphan(a) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'no trigger keeps the sketches of column "%s" of table %s current; run cdr.attach again',
            column_name, table_name);
    END IF;
    RETURN a;
END $$;

-- The columns that sketches are made from, and SQL over them for the vector that is sketched.
CREATE OR REPLACE FUNCTION cdr._source_columns(a cdr._attachments)
RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF a.is_space THEN
        RETURN cdr._space_columns(a.relation, a.source);
    END IF;
    RETURN ARRAY[a.source];
END $$;

CREATE OR REPLACE FUNCTION cdr._source_expression(a cdr._attachments)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF a.is_space THEN
        RETURN cdr._point_sql(cdr._find_space(a.relation, a.source));
    END IF;
    RETURN quote_ident(a.source);
END $$;

-- The name of the function that gives a space's point. Every fit has another. NULL for a column,
-- and for a space with a field whose fit has lapsed.
CREATE OR REPLACE FUNCTION cdr._point_name(a cdr._attachments)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    space record;
BEGIN
    IF NOT a.is_space THEN
        RETURN NULL;
    END IF;
    space := cdr._find_space(a.relation, a.source);
    RETURN (SELECT (parse_ident(space.point_function))[2] FROM unnest(space.fields) HAVING bool_and(fitted));
END $$;

-- A table, and all its partitions at every level.
CREATE OR REPLACE FUNCTION cdr._with_partitions(table_name regclass)
RETURNS oid[]
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF pg_partition_root(table_name) IS NULL THEN
        RETURN ARRAY[table_name::oid];
    END IF;
    RETURN table_name::oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(table_name) WHERE level > 0);
END $$;

-- Above READ COMMITTED, a query on the catalogs sees them as they were when the transaction began.
CREATE OR REPLACE FUNCTION cdr._snapshot_may_be_old()
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN current_setting('transaction_isolation') IN ('repeatable read', 'serializable');

-- A column's name as it is now, whatever the snapshot. NULL if there is none, or it was dropped.
CREATE OR REPLACE FUNCTION cdr._newest_name(table_name regclass, column_number smallint)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN has_column_privilege(table_name, column_number, 'SELECT') IS NOT NULL THEN
    (pg_identify_object_as_address('pg_class'::regclass, table_name, column_number)).object_names[3]
END;

-- An attachment is found through the caller's snapshot, but column names in a statement resolve
-- to the newest columns. This makes sure that the two agree.
CREATE OR REPLACE FUNCTION cdr._check_not_replaced(a cdr._attachments, column_name text)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF cdr._newest_name(a.relation, a.re_number) IS DISTINCT FROM a.re::text THEN
        RAISE serialization_failure USING MESSAGE = format(
            'the sketches of column "%s" of table %s were moved or renamed after this snapshot '
            'was taken; retry the transaction', column_name, a.relation);
    END IF;
END $$;
