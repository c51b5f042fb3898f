-- Mending the attachments of earlier formats.

-- Gives every attachment of format 1 today's triggers. No row is read or written.
CREATE OR REPLACE FUNCTION cdr._mend_attachments()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    a cdr._attachments;
BEGIN
    FOREACH a IN ARRAY ARRAY(
        SELECT t FROM cdr._attachments t JOIN pg_class c ON c.oid = t.relation
        WHERE NOT t.inherited AND c.relpersistence <> 't' AND EXISTS (
            SELECT FROM pg_trigger WHERE tgrelid = t.relation AND tgname = 'zz_' || t.tag || '_a')
        ORDER BY t.relation::text, t.number
    ) LOOP
        BEGIN
            PERFORM cdr._rewrite_triggers(a);
            RAISE WARNING '%', format(
                'column "%s" of table %s has new triggers. The old ones could miss a write; to '
                'recheck its rows, run CALL cdr.backfill(%L, %L, recheck => true)',
                a.source, a.relation, a.relation, a.source);
            IF a.filled AND (cdr._trigger_state(a) <> 'sound' OR cdr._has_heirs(a.relation)) THEN
                RAISE WARNING '%', format(
                    'searches of column "%s" of table %s now read every row, because its sketches '
                    'may be stale; `cdr-pg doctor` says why, and what to do', a.source, a.relation);
            END IF;
        EXCEPTION WHEN insufficient_privilege THEN
            RAISE WARNING '%', format(
                'column "%1$s" of table %2$s keeps its old triggers (%3$s). Its owner should run '
                'SELECT cdr.attach(%2$L, %1$L, %4$L) and then '
                'CALL cdr.backfill(%2$L, %1$L, recheck => true)', a.source, a.relation, SQLERRM, a.matrix);
        END;
    END LOOP;
END $$;

-- Gives every attachment of format 2 its watching trigger and its seals. No row is read or written.
CREATE OR REPLACE FUNCTION cdr._watch_attachments()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    a cdr._attachments;
BEGIN
    FOREACH a IN ARRAY ARRAY(
        SELECT t FROM cdr._attachments t JOIN pg_class c ON c.oid = t.relation
        WHERE NOT t.inherited AND c.relpersistence <> 't' AND cdr._trigger_name(t, 'a') ^@ '~'
            AND cdr._trigger_name(t, 'c') IS NULL AND cdr._source_columns(t) IS NOT NULL
        ORDER BY t.relation::text, t.number
    ) LOOP
        BEGIN
            PERFORM cdr._prepare_citus(a.relation);
            PERFORM cdr._create_watcher(a, substr(cdr._trigger_name(a, 'a'), length('~' || a.tag || '_a') + 1));
            PERFORM cdr._enable_always(a, 'c');
        EXCEPTION WHEN insufficient_privilege THEN
            RAISE WARNING '%', format(
                'column "%1$s" of table %2$s keeps its old triggers (%3$s). Its owner should run '
                'SELECT cdr.attach(%2$L, %1$L, %4$L)', a.source, a.relation, SQLERRM, a.matrix);
        END;
    END LOOP;
END $$;
