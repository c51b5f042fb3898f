-- Distributing a table with Citus.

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
