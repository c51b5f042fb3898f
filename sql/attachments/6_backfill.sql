-- Filling sketches while other sessions write, and moving a column to another matrix.
-- With row_security off, a policy that hides rows raises an error instead of leaving them out.

-- Writing to the sketch columns makes the trigger compute them again.
CREATE OR REPLACE FUNCTION cdr._refresh(a cdr._attachments, condition text)
RETURNS bigint
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET row_security = off AS $$
DECLARE
    updated bigint;
BEGIN
    IF a.source IS NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'table %s keeps no originals to make sketches from', a.relation);
    ELSIF current_setting('session_replication_role') = 'replica' OR NOT cdr._triggers_enabled(a) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'the sketch triggers of table %s are disabled; enable them first', a.relation);
    END IF;
    EXECUTE format(
        'UPDATE %s SET %I = NULL, %I = NULL WHERE %s', cdr._qualified(a.relation), a.re, a.im, condition);
    GET DIAGNOSTICS updated = ROW_COUNT;
    RETURN updated;
END $$;

CREATE OR REPLACE FUNCTION cdr._triggers_enabled(a cdr._attachments)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN (
    SELECT count(*) >= 2 AND bool_and(tgenabled IN ('O', 'A'))
    FROM pg_trigger
    WHERE tgname ^@ ('zz_' || a.tag || '_')
        AND (tgrelid = a.relation OR tgrelid IN (SELECT relid FROM pg_partition_tree(a.relation))));

CREATE OR REPLACE FUNCTION cdr._mark_filled(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF NOT a.filled THEN
        EXECUTE format('ALTER TABLE %s VALIDATE CONSTRAINT %I', cdr._qualified(a.relation), a.tag);
    END IF;
END $$;

-- A condition for rows whose sketch differs from their vector's. The client sums in float32,
-- so rounding is allowed for, in proportion to the sketch's size.
CREATE OR REPLACE FUNCTION cdr._stale_condition(a cdr._attachments)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN format('cdr._is_stale(%I, %I, cdr.sketch(%L, %I))', a.re, a.im, a.matrix, a.source);

CREATE OR REPLACE FUNCTION cdr._is_stale(re vector, im vector, fresh cdr.sketch_pair)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN coalesce(
        vector_norm(re - fresh.re) + vector_norm(im - fresh.im)
            > 1e-4 * (vector_norm(fresh.re) + vector_norm(fresh.im)),
        (re IS NULL) <> (fresh.re IS NULL));
END $$;

-- One batch, in primary key order. `resume` is the last key done, and NULL once all are.
CREATE OR REPLACE FUNCTION cdr._backfill_batch(
    table_name regclass, column_name text, batch_rows integer, recheck boolean,
    INOUT resume text[], OUT visited bigint, OUT updated bigint)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE
SET search_path FROM CURRENT SET row_security = off SET lock_timeout = '100ms' AS $$
DECLARE
    a cdr._attachments := cdr._attachment(table_name, column_name, newest => true);
    key_columns text[] := cdr._key_columns(table_name);
    keys text := array_to_string(key_columns, ', ');
    after text := 'true';
    last text[];
    batch text;
BEGIN
    PERFORM cdr._check_range('batch_rows', batch_rows, 1, 1000000);
    IF cardinality(resume) > 0 THEN
        after := format('(%s) > (%s)', keys, cdr._literals(resume));
    END IF;
    EXECUTE format(
        'SELECT ARRAY[%s::text], count(*) OVER ()'
        ' FROM (SELECT %s FROM %s WHERE %s ORDER BY %2$s LIMIT %5$s) AS batch ORDER BY %s DESC LIMIT 1',
        array_to_string(key_columns, '::text, '), keys, cdr._qualified(table_name), after,
        batch_rows, array_to_string(key_columns, ' DESC, '))
    INTO last, visited;
    IF last IS NULL THEN
        PERFORM cdr._mark_filled(a);
        SELECT NULL, 0, 0 INTO resume, visited, updated;
        RETURN;
    END IF;
    batch := format('%s AND (%s) <= (%s)', after, keys, cdr._literals(last));
    updated := cdr._refresh(a, batch || ' AND ' || CASE
        -- A subquery, because Citus refuses a stable function of a column in an UPDATE's own WHERE.
        WHEN recheck THEN format(
            '(%s) IN (WITH stale AS MATERIALIZED (SELECT %1$s FROM %s WHERE %s AND %s) TABLE stale)',
            keys, cdr._qualified(table_name), batch, cdr._stale_condition(a))
        ELSE format('%I IS NOT NULL AND %I IS NULL', a.source, a.re) END);
    resume := last;
EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
    -- Giving way before the deadlock detector runs means that the application never loses.
    SELECT coalesce(resume, '{}'), 0, 0 INTO resume, visited, updated;
END $$;

CREATE OR REPLACE FUNCTION cdr._literals(items text[])
RETURNS text
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN array_to_string(ARRAY(SELECT quote_literal(item) FROM unnest(items) AS item), ', ');
