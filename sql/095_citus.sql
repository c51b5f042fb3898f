-- What a table needs when Citus distributes it. Citus's functions are named only in branches that
-- run when it is there.

-- Citus passes a setting on to its workers only when it comes as a SET LOCAL statement.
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
    EXECUTE format('SET LOCAL %s = %L', name, value);
    PERFORM set_config('citus.propagate_set_commands', propagation, true);
    RETURN value;
END $$;

-- Citus calls triggers unsafe because each runs on one shard and must not reach others. Ours
-- read only the registry, which this copies to every node. The settings end with the transaction.
CREATE OR REPLACE FUNCTION cdr._enter_citus()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM set_config('citus.enable_unsafe_triggers', 'on', true);
    PERFORM set_config('citus.multi_shard_modify_mode', 'sequential', true);
    IF NOT cdr._is_distributed('cdr._matrices') THEN
        PERFORM create_reference_table('cdr._matrices');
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

CREATE OR REPLACE FUNCTION cdr._set_storage(table_name regclass, column_name text, storage text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'ALTER TABLE %s ALTER %I SET STORAGE %s', cdr._qualified(table_name), column_name, storage);
END $$;

CREATE OR REPLACE FUNCTION cdr.distribute(
    table_name regclass, distribution_column text, colocate_with text DEFAULT 'default')
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    IF to_regclass('pg_catalog.pg_dist_partition') IS NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'distributing a table needs the citus extension, which this database lacks';
    END IF;
    PERFORM cdr._enter_citus();
    PERFORM create_distributed_table(table_name, distribution_column, colocate_with => colocate_with);
END $$;
COMMENT ON FUNCTION cdr.distribute IS 'create_distributed_table, for a table that has sketch triggers.';
