-- What a table needs when Citus distributes it. Without Citus these functions do nothing special.

CREATE OR REPLACE FUNCTION cdr._prepare_citus(table_name regclass)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
END $$;

CREATE OR REPLACE FUNCTION cdr._set_storage(table_name regclass, column_name text, storage text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format('ALTER TABLE %s ALTER %I SET STORAGE %s', cdr._qualified(table_name), column_name, storage);
END $$;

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
