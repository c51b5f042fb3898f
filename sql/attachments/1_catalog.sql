-- Which columns hold sketches. The record is the table's own catalog entries, so renames,
-- drops, new partitions and dumps keep it true without an event trigger:
--   * A CHECK constraint on (re, im), named cdr_<matrix key>_<number>. It is NOT VALID until
--     every existing row has its sketch.
--   * A trigger, zz_<constraint>_a, whose column list is (source, re, im).

CREATE OR REPLACE VIEW cdr._attachments AS
SELECT
    c.conrelid::regclass AS relation,
    source.attname AS source,
    re.attname AS re,
    im.attname AS im,
    m.name AS matrix,
    c.convalidated AS filled,
    c.conname AS tag,
    substr(c.conname, 22)::integer AS number,
    c.coninhcount > 0 AS inherited,
    re.attnum AS re_number
FROM pg_constraint c
JOIN cdr._matrices m ON m.key = substr(c.conname, 5, 16) COLLATE "default"
JOIN pg_attribute re ON re.attrelid = c.conrelid AND re.attnum = c.conkey[1]
JOIN pg_attribute im ON im.attrelid = c.conrelid AND im.attnum = c.conkey[2]
LEFT JOIN pg_trigger t ON t.tgrelid = c.conrelid AND t.tgname = ('zz_' || c.conname || '_a')::name
LEFT JOIN pg_attribute source ON source.attrelid = c.conrelid AND source.attnum = t.tgattr[0]
WHERE c.contype = 'c' AND c.conname ~ '^cdr_[0-9a-f]{16}_[0-9]{1,9}$';
GRANT SELECT ON cdr._attachments TO PUBLIC;

-- A column has two attachments during a move: searches read the older, and the newer is filled.
CREATE OR REPLACE FUNCTION cdr._find_attachment(
    table_name regclass, column_name text, newest boolean DEFAULT false)
RETURNS cdr._attachments
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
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

-- A detached partition, or a copy made with LIKE, keeps the constraint but not the triggers.
CREATE OR REPLACE FUNCTION cdr._is_orphan(a cdr._attachments)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN a.source IS NULL AND cdr._has_column(a.relation, regexp_replace(a.re, '_re$', ''));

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

-- The catalogs are read through the caller's snapshot, but column names resolve to the newest
-- columns. has_column_privilege sees the newest catalog too, and is NULL for a dropped column.
CREATE OR REPLACE FUNCTION cdr._current_attachment(table_name regclass, column_name text)
RETURNS cdr._attachments
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    a cdr._attachments := cdr._attachment(table_name, column_name);
BEGIN
    IF has_column_privilege(table_name, a.re_number, 'SELECT') IS NULL THEN
        RAISE serialization_failure USING MESSAGE = format(
            'column "%s" of table %s moved to another matrix after this snapshot was taken; '
            'retry the transaction', column_name, table_name);
    END IF;
    RETURN a;
END $$;
