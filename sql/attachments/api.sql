-- Attaching a matrix to a column, filling its sketches, moving it and detaching it.

CREATE OR REPLACE VIEW cdr.attachments AS
SELECT
    relation AS table_name,
    coalesce(source, regexp_replace(re, '_re$', ''))::text AS column_name,
    re::text AS re_column,
    im::text AS im_column,
    matrix,
    source IS NOT NULL AS has_originals,
    filled,
    EXISTS (
        SELECT FROM cdr._attachments older
        WHERE older.relation = a.relation AND older.source = a.source AND older.number < a.number
    ) AS is_move_target
FROM cdr._attachments a
WHERE NOT inherited;
COMMENT ON VIEW cdr.attachments IS 'Every pair of sketch columns, and the matrix it belongs to.';
GRANT SELECT ON cdr.attachments TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr.matrix_of(table_name regclass, column_name text)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    a cdr._attachments := cdr._attachment(table_name, column_name);
BEGIN
    PERFORM cdr._check_not_replaced(a, column_name);
    RETURN a.matrix;
END $$;
COMMENT ON FUNCTION cdr.matrix_of IS 'The name of the matrix that a column is attached to.';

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

-- Moving a column to another matrix. The new sketches are built beside the old ones, and one
-- short transaction swaps them, so no search sees a mixture.

CREATE OR REPLACE FUNCTION cdr.start_move(table_name regclass, column_name text, matrix text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    old cdr._attachments;
    new cdr._attachments;
BEGIN
    PERFORM cdr._lock_table(table_name);
    old := cdr._attachment(table_name, column_name);
    new := cdr._attachment(table_name, column_name, newest => true);
    IF new.matrix = matrix THEN
        RETURN;
    ELSIF old.source IS NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'table %s keeps no originals for "%s", so it cannot move to another matrix',
            table_name, column_name);
    ELSIF new.tag <> old.tag THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'column "%s" of table %s is moving to matrix "%s"; finish or cancel that move first',
            column_name, table_name, new.matrix);
    END IF;
    PERFORM cdr._check_source(table_name, column_name, cdr._matrix(matrix));
    PERFORM cdr._add_pair(table_name, 'cdr_moving_' || old.number, matrix, old.source, false);
    PERFORM cdr._remember(table_name);
END $$;
COMMENT ON FUNCTION cdr.start_move IS
    'Adds sketches from another matrix, which cdr.backfill and cdr.create_index then work on.';

CREATE OR REPLACE FUNCTION cdr.finish_move(table_name regclass, column_name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    old cdr._attachments;
    new cdr._attachments;
BEGIN
    PERFORM cdr._lock_table(table_name);
    old := cdr._attachment(table_name, column_name);
    new := cdr._attachment(table_name, column_name, newest => true);
    IF new.tag = old.tag THEN
        RETURN;
    ELSIF NOT new.filled THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'the new sketches of table %s are not complete; call cdr.backfill first', table_name);
    ELSIF cdr._graph_on_sketches(old) IS NOT NULL AND cdr._graph_on_sketches(new) IS NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'the new sketches of table %s have no index, but the old ones do; '
            'call cdr.create_index or cdr.drop_index first', table_name);
    END IF;
    PERFORM cdr._drop_pair(old);
    EXECUTE format('ALTER TABLE %s RENAME %I TO %I', cdr._qualified(table_name), new.re, old.re);
    EXECUTE format('ALTER TABLE %s RENAME %I TO %I', cdr._qualified(table_name), new.im, old.im);
    new := cdr._attachment(table_name, column_name);
    PERFORM cdr._rewrite_triggers(new);
    PERFORM cdr._name_index(new);
    PERFORM cdr._remember(table_name);
END $$;
COMMENT ON FUNCTION cdr.finish_move IS 'Replaces the old sketches with the new ones.';

CREATE OR REPLACE FUNCTION cdr.cancel_move(table_name regclass, column_name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    new cdr._attachments;
BEGIN
    PERFORM cdr._lock_table(table_name);
    new := cdr._attachment(table_name, column_name, newest => true);
    IF new.tag <> (cdr._attachment(table_name, column_name)).tag THEN
        PERFORM cdr._drop_pair(new);
    END IF;
    PERFORM cdr._remember(table_name);
END $$;
COMMENT ON FUNCTION cdr.cancel_move IS 'Drops the sketches that cdr.start_move added.';

CREATE OR REPLACE FUNCTION cdr.move(table_name regclass, column_name text, matrix text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    new cdr._attachments;
    m integer;
    ef_construction integer;
BEGIN
    PERFORM cdr.start_move(table_name, column_name, matrix);
    new := cdr._attachment(table_name, column_name, newest => true);
    PERFORM cdr._fill(new);
    SELECT * INTO m, ef_construction
    FROM cdr._index_options(cdr._graph_on_sketches(cdr._attachment(table_name, column_name)));
    IF m IS NOT NULL THEN
        PERFORM cdr.create_index(table_name, column_name, false, m, ef_construction);
    END IF;
    PERFORM cdr.finish_move(table_name, column_name);
END $$;
COMMENT ON FUNCTION cdr.move IS 'A whole move in one transaction, which locks the table throughout.';
