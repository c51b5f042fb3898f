CREATE OR REPLACE FUNCTION cdr.calibrate(table_name regclass, column_name text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    index cdr._index;
    summary text;
BEGIN
    FOREACH index IN ARRAY cdr._required_indexes(cdr._target_of(table_name, column_name, newest => true)) LOOP
        summary := coalesce(cdr._calibrate_index(table_name, column_name, index.function), summary);
    END LOOP;
    RETURN summary;
END $$;
COMMENT ON FUNCTION cdr.calibrate IS
    'Measures the effort that each kind of weights needs. NULL means that there was nothing to measure.';
