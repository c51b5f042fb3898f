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
