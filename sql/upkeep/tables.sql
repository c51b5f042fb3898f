-- All the tables that cdr_pg serves.

-- The tables that have, or have lost, an index, sketches or a space. A partition counts for what it has of its own.
CREATE OR REPLACE FUNCTION cdr._tables_in_use()
RETURNS SETOF regclass
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    SELECT relation FROM cdr._indexes JOIN pg_class ON oid = members[1] AND NOT relispartition
    UNION SELECT relation FROM cdr._attachments WHERE NOT inherited
    UNION SELECT relation FROM cdr._anchor_indexes WHERE NOT inherited
    UNION SELECT relation FROM cdr._key_comments JOIN pg_class ON oid = relation AND NOT relispartition
        WHERE record IS NOT NULL
    UNION SELECT relation FROM cdr._space_fits WHERE is_own;
END $$;

-- Stores today's descriptions of the installer's tables. They are only a cache, so a table that
-- cannot be described stops neither the upgrade nor the other tables.
CREATE OR REPLACE FUNCTION cdr._remember_all()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    used regclass;
BEGIN
    DELETE FROM cdr._descriptions;
    FOR used IN SELECT oid FROM pg_class WHERE relpersistence <> 't' AND oid IN (SELECT cdr._tables_in_use()) LOOP
        BEGIN
            PERFORM cdr._remember(used);
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'searches of table % will describe it anew each time (%)', used, SQLERRM;
        END;
    END LOOP;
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
