-- Creating, replacing and dropping the triggers that keep sketches current.

-- A trigger's condition for an update that changes the vector and not its sketch. IS DISTINCT FROM
-- would need pgvector's operator on the search_path, which pg_restore empties.
CREATE OR REPLACE FUNCTION cdr._left_behind_condition(a cdr._attachments)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    sources text[] := ARRAY(SELECT quote_ident(unnest(cdr._source_columns(a))));
BEGIN
    RETURN format(
        'record_image_eq(ROW(OLD.%1$I, OLD.%2$I), ROW(NEW.%1$I, NEW.%2$I))'
        ' AND record_image_ne(ROW(OLD.%3$s), ROW(NEW.%4$s))',
        a.re, a.im, array_to_string(sources, ', OLD.'), array_to_string(sources, ', NEW.'));
END $$;

CREATE OR REPLACE FUNCTION cdr._create_watcher(a cdr._attachments, suffix text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'CREATE TRIGGER %I AFTER UPDATE ON %s FOR EACH ROW WHEN (%s) EXECUTE FUNCTION cdr._watch_update(%L)',
        a.tag || '_c' || suffix, cdr._qualified(a.relation), cdr._left_behind_condition(a), a.tag);
END $$;

-- Triggers fire in the order of their names, and these must see the final vector: ~ sorts after
-- every letter. A table that may later join as a partition needs a suffix, or the names would
-- clash with its parent's.
CREATE OR REPLACE FUNCTION cdr._create_triggers(a cdr._attachments, suffix text DEFAULT '')
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    relation text := cdr._qualified(a.relation);
    sources text[] := ARRAY(SELECT quote_ident(unnest(cdr._source_columns(a))));
    function_name text := cdr._free_function_name(a, 'cdr_sketch_');
    action text := 'cdr._keep_current';
BEGIN
    IF a.is_space OR cdr._may_create_beside(a.relation) THEN
        action := cdr._create_beside(
            a.relation, function_name, '', 'RETURNS trigger', cdr._trigger_code(a, function_name));
    END IF;
    action := format('EXECUTE FUNCTION %s(%s)', action, cdr._literals(
        ARRAY[a.matrix, a.tag]::text[]
        || CASE WHEN a.is_space THEN ARRAY[a.source::text, cdr._point_name(a)] END));

    -- A client that writes sketches itself says so by their tag. That holds only for rows that
    -- bring a sketch, and not for those that other triggers write.
    EXECUTE format(
        'CREATE TRIGGER %1$I BEFORE INSERT OR UPDATE OF %2$s, %3$I, %4$I ON %5$s FOR EACH ROW'
        ' WHEN (NEW.%3$I IS NULL OR pg_trigger_depth() > 0'
        ' OR current_setting(''cdr.sketched'', true) IS DISTINCT FROM %6$L) %7$s',
        '~' || a.tag || '_a' || suffix, array_to_string(sources, ', '), a.re, a.im, relation, a.tag, action);
    -- UPDATE OF misses a vector that another trigger changed, and a row without a sketch whose new
    -- key takes it behind a running backfill.
    EXECUTE format(
        'CREATE TRIGGER %I BEFORE UPDATE ON %s FOR EACH ROW WHEN (NEW.%I IS NULL AND %s OR %s) %s',
        '~' || a.tag || '_b' || suffix, relation, a.re,
        CASE WHEN a.is_space THEN 'true' ELSE format('NEW.%I IS NOT NULL', a.source) END,
        cdr._left_behind_condition(a), action);
    PERFORM cdr._create_watcher(a, suffix), cdr._clear_doubts(a), cdr._enable_always(a, '');

    IF cdr._lacks_stale_row_index(a) AND cdr._may_create_beside(a.relation) THEN
        PERFORM cdr._create_stale_row_index(a);
    END IF;
END $$;

-- Makes the triggers with this role fire for logical replication too, in every partition, and seals
-- the attachment's triggers as they then are.
CREATE OR REPLACE FUNCTION cdr._enable_always(a cdr._attachments, role text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    member oid;
    trigger_name name;
BEGIN
    FOREACH member IN ARRAY cdr._with_partitions(a.relation) LOOP
        FOREACH trigger_name IN ARRAY ARRAY(
            SELECT tgname FROM pg_trigger
            WHERE tgrelid = member AND cdr._is_trigger_of(tgname, a.tag, role) AND tgenabled <> 'A'
        ) LOOP
            PERFORM cdr._prepare_citus(a.relation);
            EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', cdr._qualified(member), trigger_name);
        END LOOP;
    END LOOP;
    PERFORM cdr._seal_triggers(a);
END $$;

-- The name of the table's own trigger with this role.
CREATE OR REPLACE FUNCTION cdr._trigger_name(a cdr._attachments, role text)
RETURNS name
LANGUAGE sql STABLE PARALLEL SAFE
RETURN (SELECT min(tgname) FROM pg_trigger WHERE tgrelid = a.relation AND cdr._is_trigger_of(tgname, a.tag, role));

-- Puts all doubt about the existing rows into one mark, which a check of every row then removes:
-- trigger `b` is merely enabled, while the others fire always.
CREATE OR REPLACE FUNCTION cdr._await_recheck(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    statement text;
BEGIN
    PERFORM cdr._prepare_citus(a.relation);
    -- Going through two states writes each trigger's catalog row anew, whatever state it was in.
    FOREACH statement IN ARRAY ARRAY(
        SELECT format('ALTER TABLE %s %s TRIGGER %I', cdr._qualified(tgrelid), state, tgname)
        FROM pg_trigger, unnest('{ENABLE ALWAYS, ENABLE}'::text[]) WITH ORDINALITY AS states (state, turn)
        WHERE tgrelid = ANY (cdr._with_partitions(a.relation)) AND cdr._is_trigger_of(tgname, a.tag, '')
            AND (tgrelid = a.relation OR tgparentid = 0)
        ORDER BY turn
    ) LOOP
        EXECUTE statement;
    END LOOP;
    PERFORM cdr._clear_doubts(a), cdr._enable_always(a, 'a'), cdr._enable_always(a, 'c');
    ASSERT cdr._awaits_recheck(a), 'a backfill would start over for ever';
END $$;

-- Whether that mark is set, and nothing has happened to the triggers since.
CREATE OR REPLACE FUNCTION cdr._awaits_recheck(a cdr._attachments)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    tables oid[] := cdr._with_partitions(a.relation);
BEGIN
    RETURN NOT cdr._has_broken_seal(a, tables)
        AND (cdr._is_overtaken(tables) OR NOT cdr._is_doubted(a, tables))
        AND (SELECT bool_and(tgenabled = 'A' OR cdr._is_trigger_of(tgname, a.tag, 'b'))
                AND bool_or(tgrelid = a.relation AND tgenabled = 'O')
             FROM pg_trigger WHERE tgrelid = ANY (tables) AND cdr._is_trigger_of(tgname, a.tag, ''));
END $$;

-- ON ONLY reads no rows: present partitions have had the triggers all along, and only those that
-- join later get the index. PostgreSQL marks such an index INVALID, which does no harm.
CREATE OR REPLACE FUNCTION cdr._create_stale_row_index(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    function_name text := cdr._free_function_name(a, 'cdr_stale_');
    predicate text := format('%s(%s, %I, %I)',
        cdr._create_beside(
            a.relation, function_name, format('source %s, re vector, im vector', cdr._source_type(a)),
            'RETURNS boolean IMMUTABLE COST 5000', cdr._stale_code(a)),
        cdr._source_expression(a), a.re, a.im);
    parent regclass;
BEGIN
    FOREACH parent IN ARRAY ARRAY(
        SELECT relid FROM pg_partition_tree(a.relation) WHERE NOT isleaf ORDER BY level, relid::text
    ) LOOP
        EXECUTE format(
            'CREATE INDEX %I ON ONLY %s ((true)) WHERE %s',
            function_name || CASE WHEN parent <> a.relation THEN '_' || parent::oid ELSE '' END,
            cdr._qualified(parent), predicate);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cdr._drop_stale_row_indexes(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    index_name text;
BEGIN
    FOREACH index_name IN ARRAY ARRAY(
        SELECT cdr._qualified(s.name) FROM cdr._stale_row_indexes s JOIN pg_class c ON c.oid = s.name
        WHERE s.relation = ANY (cdr._with_partitions(a.relation)) AND s.column_name = a.re
            AND NOT c.relispartition
    ) LOOP
        EXECUTE 'DROP INDEX ' || index_name;
    END LOOP;
END $$;

-- After SET SCHEMA, brings that index's function to the table, so that the old schema can go.
CREATE OR REPLACE FUNCTION cdr._fetch_stale_function(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    statement text;
BEGIN
    SELECT format('ALTER FUNCTION %s SET SCHEMA %s', s.predicate_function, c.relnamespace::regnamespace)
    INTO statement
    FROM cdr._stale_row_indexes s
    JOIN pg_class c ON c.oid = s.relation
    JOIN pg_proc f ON f.oid = s.predicate_function
    WHERE s.relation = a.relation AND s.column_name = a.re AND f.pronamespace <> c.relnamespace
        AND pg_has_role(f.proowner, 'USAGE') AND has_schema_privilege(f.pronamespace, 'USAGE');
    IF FOUND AND cdr._may_create_beside(a.relation) THEN
        EXECUTE statement;
    END IF;
END $$;

-- The schemas that hold the table and its generated functions. They differ after SET SCHEMA.
CREATE OR REPLACE FUNCTION cdr._generated_schemas(a cdr._attachments)
RETURNS oid[]
LANGUAGE sql STABLE PARALLEL SAFE
RETURN ARRAY(
    SELECT relnamespace FROM pg_class WHERE oid = a.relation
    UNION
    SELECT f.pronamespace FROM pg_trigger t JOIN pg_proc f ON f.oid = t.tgfoid
    WHERE t.tgrelid = a.relation AND cdr._is_trigger_of(t.tgname, a.tag, '') AND f.proname ^@ 'cdr_sketch_'
    UNION
    SELECT function_schema FROM cdr._stale_row_indexes WHERE relation = a.relation AND column_name = a.re);

CREATE OR REPLACE FUNCTION cdr._drop_triggers(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    schemas oid[] := cdr._generated_schemas(a);
    tables oid[] := cdr._with_partitions(a.relation);
    statement text;
BEGIN
    FOREACH statement IN ARRAY ARRAY(
        SELECT format('DROP TRIGGER %I ON %s', tgname, cdr._qualified(tgrelid)) FROM pg_trigger
        WHERE tgrelid = ANY (tables) AND tgparentid = 0 AND cdr._is_trigger_of(tgname, a.tag, '')
    ) LOOP
        EXECUTE statement;
    END LOOP;
    PERFORM cdr._drop_unused_generated(schemas);
END $$;

-- Writes an attachment's triggers anew, for the table's present schema and column names. Doubt
-- about the existing rows is kept.
CREATE OR REPLACE FUNCTION cdr._rewrite_triggers(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    state text := cdr._trigger_state(a);
    in_doubt boolean := state IN ('disabled', 'interrupted', 'outdated')
        OR cdr._is_doubted(a, cdr._with_partitions(a.relation)) OR state <> 'old' AND cdr._lacks_stale_row_index(a);
    -- A table whose triggers are gone was detached or copied, and may come back as a partition.
    suffix text := coalesce(
        (SELECT substring(tgname FROM '_a(_[0-9]+)?$') FROM pg_trigger
         WHERE tgrelid = a.relation AND cdr._is_trigger_of(tgname, a.tag, 'a') LIMIT 1),
        CASE WHEN state = 'disabled' THEN '_' || a.relation::oid ELSE '' END);
BEGIN
    PERFORM cdr._prepare_citus(a.relation);
    -- The index may hold the expression of an earlier fit.
    IF a.is_space AND in_doubt THEN
        PERFORM cdr._drop_stale_row_indexes(a);
    END IF;
    PERFORM cdr._drop_triggers(a);
    PERFORM cdr._fetch_stale_function(a);
    PERFORM cdr._create_triggers(a, suffix);
    IF in_doubt THEN
        PERFORM cdr._await_recheck(a);
    END IF;
END $$;

-- Whether the triggers are all there and sealed, and their function was written for the table as it
-- is now, and is beside it.
CREATE OR REPLACE FUNCTION cdr._triggers_fit(a cdr._attachments)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN cdr._trigger_name(a, 'c') IS NOT NULL AND EXISTS (
        SELECT FROM pg_trigger t JOIN pg_proc f ON f.oid = t.tgfoid JOIN pg_class c ON c.oid = t.tgrelid
        WHERE t.tgrelid = a.relation AND t.tgname ^@ ('~' || a.tag || '_a')
            AND obj_description(t.oid, 'pg_trigger') IS NOT NULL AND CASE
            WHEN NOT has_schema_privilege(c.relowner, c.relnamespace, 'CREATE')
                AND f.proname = '_keep_current' THEN true
            ELSE f.pronamespace = c.relnamespace AND strpos(
                f.prosrc, quote_literal(cdr._source_columns(a) || ARRAY[a.re, a.im]::text[])) > 0
        END);
END $$;

-- Tells the trigger with this tag that the transaction writes its sketches; '' ends that. The
-- claim is not made if a trigger of the user's might change a vector after the client sketched it.
-- The server then makes the sketches again.
CREATE OR REPLACE FUNCTION cdr._claim_sketches(table_name regclass, tag text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    distributed boolean := cdr._is_distributed(table_name);
    tables oid[];
BEGIN
    IF tag <> '' THEN
        -- An old snapshot would hide a new trigger, and the lock keeps one from being added.
        IF cdr._snapshot_may_be_old() OR NOT has_table_privilege(table_name, 'INSERT') THEN
            RETURN;
        ELSIF NOT distributed THEN
            EXECUTE format('LOCK TABLE %s IN ROW EXCLUSIVE MODE', cdr._qualified(table_name));
        END IF;
        tables := cdr._with_partitions(table_name);
        IF EXISTS (
            SELECT FROM pg_catalog.pg_trigger
            WHERE tgrelid = ANY (tables)
                AND (cdr._may_change_row(tgname, tgtype, tgenabled) OR tgname ^@ 'zz_cdr_')
        ) THEN
            RETURN;
        END IF;
    END IF;
    PERFORM cdr._set_local('cdr.sketched', tag, distributed);
END $$;
