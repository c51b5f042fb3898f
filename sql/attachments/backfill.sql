-- Filling sketches while other sessions write.
-- With row_security off, a policy that hides rows raises an error instead of leaving them out.

-- Writing to the sketch columns makes the trigger compute them again. What is written always
-- differs from what is there, since a trigger of the user's may skip updates that change nothing.
CREATE OR REPLACE FUNCTION cdr._refresh(a cdr._attachments, condition text)
RETURNS bigint
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET row_security = off AS $$
DECLARE
    m cdr._matrices := cdr._matrix(a.matrix);
    claim text := coalesce(current_setting('cdr.sketched', true), '');
BEGIN
    IF claim <> '' THEN
        PERFORM cdr._claim_sketches(a.relation, '');
    END IF;
    RETURN cdr._as_owner(a.relation, format(
        'UPDATE %1$s SET %2$I = %4$s, %3$I = %4$s WHERE %5$s', cdr._qualified(a.relation), a.re, a.im,
        format('CASE WHEN %I IS NULL THEN %L::vector END',
            a.re, array_fill(0, ARRAY[m.blocks * m.rows_per_block])::vector),
        condition));
END $$;

CREATE OR REPLACE FUNCTION cdr._any_row(table_name regclass, condition text)
RETURNS boolean
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET row_security = off AS $$
BEGIN
    RETURN cdr._as_owner(
        table_name, format('SELECT EXISTS (SELECT 1 FROM %s WHERE %s)', cdr._qualified(table_name), condition));
END $$;

CREATE OR REPLACE FUNCTION cdr._check_fillable(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    state text := cdr._trigger_state(a);
BEGIN
    IF a.source IS NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'table %s keeps no originals to make sketches from', a.relation);
    ELSIF state = 'outdated' THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'space "%s" of table %s has changed since it was sketched; run cdr.attach again',
            a.source, a.relation);
    ELSIF state = 'disabled' OR current_setting('session_replication_role') = 'replica' AND EXISTS (
        SELECT FROM pg_trigger
        WHERE tgrelid = a.relation AND cdr._is_trigger_of(tgname, a.tag, 'a') AND tgenabled <> 'A'
    ) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'the sketch triggers of table %s are disabled; enable them first', a.relation);
    END IF;
    PERFORM cdr._check_no_heirs(a.relation);
END $$;

-- A condition for rows that should have a sketch and have none. Every row has a point in a space.
CREATE OR REPLACE FUNCTION cdr._missing_condition(a cdr._attachments)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE WHEN a.is_space THEN format('(%I IS NULL)', a.re)
        ELSE format('(%I IS NULL AND %I IS NOT NULL)', a.re, a.source) END;
END $$;

-- PostgreSQL checks a constraint with the caller's rights, and the owner could have put any in the place of ours.
-- The owner cannot always validate it, since a partition may be the caller's.
CREATE OR REPLACE FUNCTION cdr._validate(table_name regclass, tag name)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format('LOCK TABLE %s IN SHARE UPDATE EXCLUSIVE MODE', cdr._qualified(table_name));
    IF EXISTS (
        SELECT FROM pg_constraint, cdr._column_names(conrelid) AS names
        WHERE conrelid = ANY (cdr._with_descendants(table_name)) AND conname = tag
            AND pg_get_expr(conbin, conrelid) <> format(
                '((%s IS NULL) = (%s IS NULL))', quote_ident(names[conkey[1]]), quote_ident(names[conkey[2]]))
    ) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'constraint %s of table %s was replaced; call cdr.detach, and attach again', tag, table_name);
    END IF;
    EXECUTE format('ALTER TABLE %s VALIDATE CONSTRAINT %I', cdr._qualified(table_name), tag);
END $$;

-- Ends a fill: from here on, searches rely on the sketches.
CREATE OR REPLACE FUNCTION cdr._mark_filled(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET row_security = off AS $$
BEGIN
    IF cdr._any_row(a.relation, cdr._missing_condition(a)) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'rows of table %s still have no sketch; a trigger or rule of yours may be skipping '
            'their UPDATE. Disable it, and try again', a.relation);
    END IF;
    IF NOT a.filled THEN
        PERFORM cdr._validate(a.relation, a.tag);
    END IF;
    IF cdr._awaits_recheck(a) AND cdr._trigger_state(a) = 'interrupted' THEN
        PERFORM cdr._enable_always(a, '');
    END IF;
END $$;

-- Fills a table that the caller has locked, in one statement. Existing sketches are made again
-- if the triggers were ever off, and in partitions that joined with stale ones.
CREATE OR REPLACE FUNCTION cdr._fill(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET row_security = off AS $$
DECLARE
    relation text := cdr._qualified(a.relation);
    redo boolean := cdr._trigger_state(a) IN ('interrupted', 'doubted');
    condition text := cdr._missing_condition(a);
BEGIN
    PERFORM cdr._check_fillable(a);
    IF redo THEN
        PERFORM cdr._await_recheck(a);
    END IF;
    PERFORM cdr._refresh(a, CASE
        WHEN redo THEN format('%s OR %I IS NOT NULL', condition, a.re)
        ELSE cdr._or_in_stale_partitions(a, condition) END);
    -- An old snapshot hides rows from that UPDATE. Adding a constraint checks the newest rows.
    IF cdr._snapshot_may_be_old() THEN
        BEGIN
            PERFORM cdr._as_owner(a.relation, format(
                'ALTER TABLE %s ADD CONSTRAINT cdr_every_row_sketched CHECK (NOT %s)',
                relation, CASE WHEN redo THEN cdr._stale_condition(a) ELSE condition END));
            EXECUTE format('ALTER TABLE %s DROP CONSTRAINT cdr_every_row_sketched', relation);
        EXCEPTION WHEN check_violation THEN
            RAISE serialization_failure USING MESSAGE = format(
                'rows were written to table %s after this snapshot was taken, so they cannot be '
                'sketched; retry the transaction, or use READ COMMITTED', a.relation);
        END;
    END IF;
    PERFORM cdr._mark_filled(a);
END $$;

-- Makes a space's sketches again after a new fit, also those of a move that is under way.
CREATE OR REPLACE FUNCTION cdr._resketch_space(table_name regclass, name text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    a cdr._attachments;
BEGIN
    PERFORM cdr._lock_table(table_name);
    FOREACH a IN ARRAY ARRAY(
        SELECT t FROM cdr._attachments t WHERE t.relation = table_name AND t.is_space AND t.source = name
    ) LOOP
        CONTINUE WHEN cdr._trigger_state(a) NOT IN ('outdated', 'disabled');
        PERFORM cdr._check_source(table_name, name, cdr._matrix(a.matrix));
        PERFORM cdr._rewrite_triggers(a);
        PERFORM cdr._fill(a);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cdr._or_in_stale_partitions(a cdr._attachments, condition text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    partitions oid[] := CASE WHEN pg_partition_root(a.relation) IS NULL THEN '{}'
        ELSE cdr._as_owner(a.relation, format('SELECT cdr._stale_partitions(%L)', a)) END;
BEGIN
    RETURN CASE WHEN partitions = '{}' THEN condition ELSE format(
        '(%s OR tableoid = ANY (%L) AND %s)', condition, partitions, cdr._stale_condition(a)) END;
END $$;

-- A condition for rows whose sketch differs from their vector's. The client sums in float32,
-- so rounding is allowed for, in proportion to the sketch's size.
CREATE OR REPLACE FUNCTION cdr._stale_condition(a cdr._attachments)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format(
        'cdr._is_stale(%I, %I, cdr.sketch(%L, %s))', a.re, a.im, a.matrix, cdr._source_expression(a));
END $$;

CREATE OR REPLACE FUNCTION cdr._is_stale(re vector, im vector, fresh cdr.sketch_pair)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN coalesce(
        vector_norm(re - fresh.re) + vector_norm(im - fresh.im)
            > 1e-4 * (vector_norm(fresh.re) + vector_norm(fresh.im)),
        (re IS NULL) <> (fresh.re IS NULL));
END $$;

-- Remakes the stale sketches among some rows. It uses a subquery, because Citus refuses a stable
-- function of a column in an UPDATE's own WHERE.
CREATE OR REPLACE FUNCTION cdr._refresh_stale(a cdr._attachments, condition text)
RETURNS bigint
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN cdr._refresh(a, format(
        '(%s) IN (WITH stale AS MATERIALIZED (SELECT %1$s FROM %s WHERE %s AND %s) TABLE stale)',
        array_to_string(cdr._key_columns(a.relation), ', '), cdr._qualified(a.relation), condition,
        cdr._stale_condition(a)));
END $$;

-- A new key can take a stale row behind a running check. So the check ends with the rows that were
-- written since it began, and holds only if one snapshot shows none of them stale. The nodes of a
-- Citus cluster count transactions separately, so there it reads every row again.
CREATE OR REPLACE FUNCTION cdr._refresh_recent(a cdr._attachments, began xid)
RETURNS bigint
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET row_security = off AS $$
DECLARE
    -- A row escapes a round only if its key changes again during that round.
    most_rounds constant integer := 5;
    recent text := CASE WHEN cdr._is_distributed(a.relation) THEN 'true'
        ELSE format('age(xmin) <= age(%L::xid)', began) END;
    updated bigint := 0;
BEGIN
    FOR round IN 1 .. most_rounds LOOP
        IF NOT cdr._any_row(a.relation, recent || ' AND ' || cdr._stale_condition(a)) THEN
            RETURN updated;
        END IF;
        updated := updated + cdr._refresh_stale(a, recent);
    END LOOP;
    RAISE object_not_in_prerequisite_state USING MESSAGE = format(
        'rows of table %s still have stale sketches; a trigger or rule of yours may be skipping '
        'their UPDATE. Disable it, and try again', a.relation);
END $$;

CREATE OR REPLACE FUNCTION cdr._literals(items text[])
RETURNS text
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN array_to_string(ARRAY(SELECT quote_literal(item) FROM unnest(items) AS item), ', ');
