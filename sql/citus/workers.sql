-- What a table needs when Citus distributes it. Citus's functions are named only in branches that
-- run when it is there.

-- Citus passes a setting on to its workers only when it comes as a SET LOCAL statement, in
-- a transaction block. A DO block counts as one.
CREATE OR REPLACE FUNCTION cdr._set_local(name text, value text, distributed boolean)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    propagation text;
BEGIN
    IF NOT distributed THEN
        RETURN set_config(name, value, true);
    END IF;
    propagation := current_setting('citus.propagate_set_commands');
    PERFORM set_config('citus.propagate_set_commands', 'local', true);
    EXECUTE format('DO %L', format('BEGIN SET LOCAL %s = %L; END', name, value));
    PERFORM set_config('citus.propagate_set_commands', propagation, true);
    RETURN value;
END $$;

-- Citus calls triggers unsafe because each runs on one shard and must not reach others. Ours
-- read only the registry, which every node has. The settings end with the transaction.
CREATE OR REPLACE FUNCTION cdr._allow_triggers()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM set_config('citus.enable_unsafe_triggers', 'on', true);
    PERFORM set_config('citus.multi_shard_modify_mode', 'sequential', true);
END $$;

-- The views and routines of the schema that Citus cannot send to its workers, because they are
-- built on a table that only the coordinator has. No statement on a shard may need them.
CREATE OR REPLACE FUNCTION cdr._coordinator_only()
RETURNS TABLE (catalog regclass, object oid)
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE local (classid, objid) AS (
        SELECT tableoid, oid FROM pg_class
        WHERE relnamespace = 'cdr'::regnamespace AND relkind = 'r' AND relname <> '_matrices'
        UNION
        -- It is a view's rule that depends on what the view reads.
        SELECT coalesce(view.tableoid, d.classid), coalesce(view.oid, d.objid)
        FROM local
        JOIN pg_depend d ON (d.refclassid, d.refobjid) = (local.classid, local.objid)
        LEFT JOIN pg_rewrite rule ON (rule.tableoid, rule.oid) = (d.classid, d.objid)
        LEFT JOIN pg_class view ON view.oid = rule.ev_class
    )
    SELECT classid::regclass, objid FROM local;
END $$;

-- Makes the registry a reference table. Citus sends a routine or view to the workers when it is
-- created, and cannot see what PL/pgSQL calls, so each is then created again as it is.
CREATE OR REPLACE FUNCTION cdr._share_with_workers()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    definition text;
BEGIN
    PERFORM cdr._allow_triggers();
    -- Citus sends a type in this transaction only if it depends on something that was sent in it.
    -- Otherwise it uses another connection, which cannot see the types that went before.
    CREATE SCHEMA IF NOT EXISTS cdr;
    GRANT USAGE ON SCHEMA cdr TO PUBLIC;
    IF NOT cdr._is_distributed('cdr._matrices') THEN
        -- This sends pgvector to the workers, which lack it if it is older than Citus here.
        CREATE EXTENSION IF NOT EXISTS vector;
        -- Copying the rows would fire triggers whose helpers the workers do not have yet.
        ALTER TABLE cdr._matrices DISABLE TRIGGER USER;
        PERFORM create_reference_table('cdr._matrices');
        ALTER TABLE cdr._matrices ENABLE TRIGGER USER;
    END IF;
    -- So that a query on a shard can call cdr.sketch. The nested read stays on its own node.
    ALTER FUNCTION cdr._matrix(text) SET citus.allow_nested_distributed_execution = on;
    FOREACH definition IN ARRAY ARRAY(
        SELECT format('CREATE OR REPLACE VIEW %s AS %s', oid::regclass, pg_get_viewdef(oid))
        FROM pg_class WHERE relnamespace = 'cdr'::regnamespace AND relkind = 'v'
            AND (tableoid, oid) NOT IN (SELECT * FROM cdr._coordinator_only())
        ORDER BY oid
    ) || ARRAY(
        SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace
            AND (tableoid, oid) NOT IN (SELECT * FROM cdr._coordinator_only())
        ORDER BY oid
    ) LOOP
        EXECUTE definition;
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cdr._enter_citus()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM cdr._allow_triggers();
    -- Citus was added to the database after cdr_pg.
    IF NOT cdr._is_distributed('cdr._matrices') THEN
        PERFORM cdr._share_with_workers();
    END IF;
END $$;

CREATE OR REPLACE FUNCTION cdr._prepare_citus(table_name regclass)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    IF cdr._is_distributed(table_name) THEN
        PERFORM cdr._enter_citus();
    END IF;
END $$;
