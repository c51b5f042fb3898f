-- Attaching a matrix to a column, filling its sketches, and detaching it.

CREATE OR REPLACE FUNCTION cdr.attach(
    table_name regclass, column_name text, matrix text, fill boolean DEFAULT true)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET row_security = off AS $$
DECLARE
    a cdr._attachments;
BEGIN
    PERFORM cdr._lock_table(table_name);
    IF cdr._has_space(table_name, column_name) THEN
        PERFORM cdr._fit_space(table_name, column_name);
    END IF;
    PERFORM cdr._check_source(table_name, column_name, cdr._matrix(matrix));
    a := cdr._find_attachment(table_name, column_name);
    PERFORM cdr._check_same_matrix(a, column_name, matrix);
    IF a.relation IS NULL THEN
        a := cdr._add_pair(table_name, column_name, matrix, column_name, fill);
        IF fill THEN
            PERFORM cdr._fill(a);
        END IF;
        PERFORM cdr._remember(table_name);
        RETURN;
    ELSIF a.source IS NULL THEN
        -- The triggers were lost, so any sketch may be stale: all are redone, now or by a backfill.
        a.source := column_name;
        a.is_space := cdr._has_space(table_name, column_name);
    END IF;
    -- Attaching again mends whatever has happened since. A partition's triggers are its parent's.
    IF NOT a.inherited AND (
        cdr._trigger_state(a) NOT IN ('sound', 'overtaken')
        OR NOT cdr._triggers_fit(a) OR cdr._lacks_stale_row_index(a)
    ) THEN
        PERFORM cdr._rewrite_triggers(a);
    END IF;
    IF fill AND NOT cdr._as_owner(table_name, format('SELECT cdr._is_trusted(%L)', a))::boolean THEN
        PERFORM cdr._fill(a);
    END IF;
    PERFORM cdr._remember(table_name);
END $$;
COMMENT ON FUNCTION cdr.attach IS
    'Adds <name>_re and <name>_im for a column or a space, fills them, and keeps them current.';

CREATE OR REPLACE FUNCTION cdr.add_sketch_columns(table_name regclass, column_name text, matrix text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    a cdr._attachments;
BEGIN
    PERFORM cdr._lock_table(table_name);
    IF cdr._has_source(table_name, column_name) THEN
        RAISE duplicate_object USING MESSAGE = format(
            'table %s has a %s "%s"; use cdr.attach to sketch it', table_name,
            CASE WHEN cdr._has_space(table_name, column_name) THEN 'space' ELSE 'column' END, column_name);
    END IF;
    a := cdr._find_attachment(table_name, column_name);
    PERFORM cdr._check_same_matrix(a, column_name, matrix);
    IF a.relation IS NULL THEN
        PERFORM cdr._add_pair(table_name, column_name, matrix, NULL, true);
    END IF;
    PERFORM cdr._remember(table_name);
END $$;
COMMENT ON FUNCTION cdr.add_sketch_columns IS
    'Adds <column>_re and <column>_im for sketches that the writer supplies, with no originals.';

CREATE OR REPLACE FUNCTION cdr._drop_pair(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    schemas oid[] := cdr._generated_schemas(a);
BEGIN
    PERFORM cdr._prepare_citus(a.relation);
    PERFORM cdr._drop_triggers(a);
    EXECUTE format(
        'ALTER TABLE %s DROP COLUMN %I, DROP COLUMN %I', cdr._qualified(a.relation), a.re, a.im);
    PERFORM cdr._drop_unused_generated(schemas);
    PERFORM cdr._drop_unused_frames(cdr._schema_of(a.relation));
END $$;

CREATE OR REPLACE FUNCTION cdr.detach(
    table_name regclass, column_name text, force boolean DEFAULT false)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    a cdr._attachments;
BEGIN
    PERFORM cdr._lock_table(table_name);
    a := cdr._find_attachment(table_name, column_name);
    IF a.relation IS NULL THEN
        PERFORM cdr._attachment(table_name, column_name);
    ELSIF NOT cdr._has_source(table_name, column_name) AND force IS NOT TRUE THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'table %s keeps no originals for "%s", so its sketches cannot be made again; '
            'pass force => true to drop them', table_name, column_name);
    END IF;
    WHILE a.relation IS NOT NULL LOOP
        PERFORM cdr._drop_pair(a);
        a := cdr._find_attachment(table_name, column_name);
    END LOOP;
    PERFORM cdr._remember(table_name);
END $$;
COMMENT ON FUNCTION cdr.detach IS
    'Drops a column''s sketches, triggers and index. The originals stay.';

-- One batch, in primary key order. `resume` holds the oldest transaction that was running at the
-- start, and then the last key done. It is NULL once all are.
CREATE OR REPLACE FUNCTION cdr._backfill_batch(
    table_name regclass, column_name text, batch_rows integer, recheck boolean,
    INOUT resume text[], OUT visited bigint, OUT updated bigint)
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE
SET search_path FROM CURRENT SET row_security = off SET lock_timeout = '100ms' AS $$
DECLARE
    a cdr._attachments := cdr._attachment(table_name, column_name, newest => true);
    key_columns text[] := cdr._key_columns(table_name);
    keys text := array_to_string(key_columns, ', ');
    state text := cdr._trigger_state(a);
    began text := coalesce(resume[1], pg_snapshot_xmin(pg_current_snapshot())::xid::text);
    after text := 'true';
    last text[];
    batch text;
BEGIN
    PERFORM cdr._check_range('batch_rows', batch_rows, 1, 1000000);
    PERFORM cdr._check_not_replaced(a, column_name);
    PERFORM cdr._check_fillable(a);
    -- After the triggers were off, every row is checked, and from the start if it happens again.
    IF state IN ('interrupted', 'doubted') THEN
        recheck := true;
        IF NOT cdr._awaits_recheck(a) THEN
            PERFORM cdr._await_recheck(a);
            SELECT '{}', 0, 0 INTO resume, visited, updated;
            RETURN;
        END IF;
    END IF;
    IF cardinality(resume) > 0 THEN
        after := format('(%s) > (%s)', keys, cdr._literals(resume[2:]));
    END IF;
    -- The number of rows in the batch, and then its last key.
    last := cdr._as_owner(table_name, format(
        'SELECT ARRAY[(count(*) OVER ())::text, %s::text]'
        ' FROM (SELECT %s FROM %s WHERE %s ORDER BY %2$s LIMIT %5$s) AS batch ORDER BY %s DESC LIMIT 1',
        array_to_string(key_columns, '::text, '), keys, cdr._qualified(table_name), after,
        batch_rows, array_to_string(key_columns, ' DESC, ')));
    visited := last[1];
    last := last[2:];
    IF last IS NULL THEN
        SELECT 0, 0 INTO visited, updated;
        IF recheck AND NOT cdr._is_overtaken(cdr._with_partitions(table_name)) THEN
            updated := cdr._refresh_recent(a, began::xid);
        END IF;
        PERFORM cdr._mark_filled(a), cdr._remember(table_name);
        resume := NULL;
        RETURN;
    END IF;
    batch := format('%s AND (%s) <= (%s)', after, keys, cdr._literals(last));
    updated := CASE WHEN recheck THEN cdr._refresh_stale(a, batch)
        ELSE cdr._refresh(a, batch || ' AND ' || cdr._or_in_stale_partitions(a, cdr._missing_condition(a))) END;
    resume := began || last;
EXCEPTION WHEN lock_not_available OR deadlock_detected OR serialization_failure THEN
    -- Giving way before the deadlock detector runs means that the application never loses.
    -- The caller tries the batch again in a new transaction.
    SELECT coalesce(resume, '{}'), 0, 0 INTO resume, visited, updated;
END $$;

-- No SET clause here: a procedure that has one cannot commit.
CREATE OR REPLACE PROCEDURE cdr.backfill(
    table_name regclass, column_name text,
    batch_rows integer DEFAULT 1000, recheck boolean DEFAULT false)
LANGUAGE plpgsql AS $$
DECLARE
    resume text[] := '{}';
    batch record;
    visited bigint := 0;
    updated bigint := 0;
    reported timestamptz := clock_timestamp();
BEGIN
    WHILE resume IS NOT NULL LOOP
        -- Each batch needs a new snapshot, the first one too: the caller's may hide rows.
        COMMIT;
        SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
        batch := cdr._backfill_batch(table_name, column_name, batch_rows, recheck, resume);
        resume := batch.resume;
        visited := visited + batch.visited;
        updated := updated + batch.updated;
        IF resume IS NULL OR clock_timestamp() > reported + interval '5 seconds' THEN
            RAISE NOTICE 'backfill of %: % rows read, % sketched', table_name, visited, updated;
            reported := clock_timestamp();
        END IF;
    END LOOP;
    COMMIT;
END $$;
COMMENT ON PROCEDURE cdr.backfill IS
    'Fills missing sketches, and with recheck stale ones too, committing each batch.';
