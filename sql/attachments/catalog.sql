-- Which columns hold sketches. The record is the table's own catalog entries, so renames,
-- drops, new partitions and dumps keep it true without an event trigger:
--   * A CHECK constraint on (re, im), named cdr_<matrix key>_<number>: the attachment's tag.
--     It is NOT VALID until every existing row has its sketch.
--   * A trigger, ~<tag>_a, whose column list is (source, re, im). Format 1 named it zz_<tag>_a.
--     Its arguments are the matrix's name and the tag. For a space, the source is all its columns,
--     and two more arguments follow: its name, and the name of the point function that is sketched.
-- Trigger ~<tag>_b catches the updates that this one misses, and <tag>_c watches for later triggers.

-- Whether a trigger belongs to the attachment with this tag, and has this role: 'a', 'b', 'c', or ''
-- for any. A name may go on after the role, as it does on a Citus shard.
CREATE OR REPLACE FUNCTION cdr._is_trigger_of(trigger_name name, tag name, role text)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN trigger_name ^@ ('~' || tag || '_' || role) OR trigger_name ^@ (tag || '_' || role)
    OR trigger_name ^@ ('zz_' || tag || '_' || role);

-- One of a trigger's arguments, counted from 0. pg_trigger ends each with a zero byte.
CREATE OR REPLACE FUNCTION cdr._trigger_argument(arguments bytea, place integer)
RETURNS name
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE AS $$
DECLARE
    terminator constant bytea := decode('00', 'hex');
BEGIN
    FOR skipped IN 1 .. place LOOP
        arguments := substr(arguments, position(terminator IN arguments) + 1);
    END LOOP;
    RETURN convert_from(substr(arguments, 1, position(terminator IN arguments) - 1), getdatabaseencoding());
END $$;

CREATE OR REPLACE VIEW cdr._attachments AS
SELECT
    c.conrelid::regclass AS relation,
    CASE WHEN t.tgnargs > 2 THEN cdr._trigger_argument(t.tgargs, 2) ELSE source.attname END AS source,
    re.attname AS re,
    im.attname AS im,
    m.name AS matrix,
    c.convalidated AS filled,
    c.conname AS tag,
    substr(c.conname, 22)::integer AS number,
    c.coninhcount > 0 AS inherited,
    re.attnum AS re_number,
    coalesce(t.tgnargs > 2, false) AS is_space
FROM pg_constraint c
JOIN cdr._matrices m ON m.key = substr(c.conname, 5, 16) COLLATE "default"
JOIN pg_attribute re ON re.attrelid = c.conrelid AND re.attnum = c.conkey[1]
JOIN pg_attribute im ON im.attrelid = c.conrelid AND im.attnum = c.conkey[2]
-- A partition that was once attached by itself has its own triggers beside its parent's.
LEFT JOIN LATERAL (
    SELECT tgattr, tgnargs, tgargs FROM pg_trigger
    WHERE tgrelid = c.conrelid AND cdr._is_trigger_of(tgname, c.conname, 'a') LIMIT 1
) t ON true
LEFT JOIN pg_attribute source ON source.attrelid = c.conrelid AND source.attnum = t.tgattr[0]
WHERE c.contype = 'c' AND c.conname ~ '^cdr_[0-9a-f]{16}_[0-9]{1,9}$';
GRANT SELECT ON cdr._attachments TO PUBLIC;

-- A column has two attachments during a move: searches read the older, and the newer is filled.
CREATE OR REPLACE FUNCTION cdr._find_attachment(
    table_name regclass, column_name text, newest boolean DEFAULT false)
RETURNS cdr._attachments
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    a cdr._attachments;
BEGIN
    SELECT * INTO a FROM cdr._attachments
    WHERE relation = table_name
        AND coalesce(source, regexp_replace(re, '_re$', ''))::text = column_name
    ORDER BY CASE WHEN newest THEN -number ELSE number END
    LIMIT 1;
    RETURN a;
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
