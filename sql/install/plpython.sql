-- Installs the optional PL/Python functions, in the schema cdr_py.
DO $install$
DECLARE
    caller_path text := current_setting('search_path');
BEGIN
    IF NOT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'plpython3u') THEN
        RAISE feature_not_supported USING MESSAGE =
            'the PL/Python functions need plpython3u, which this server lacks; all else works without it';
    ELSIF current_setting('is_superuser') <> 'on' THEN
        RAISE feature_not_supported USING MESSAGE =
            'only a superuser can install the PL/Python functions; all else works without them';
    END IF;
    BEGIN
        CREATE EXTENSION IF NOT EXISTS plpython3u;
        DO 'import numpy' LANGUAGE plpython3u;
    EXCEPTION WHEN OTHERS THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'the PL/Python functions need Python and NumPy on the server: %s', SQLERRM);
    END;
    PERFORM set_config('search_path', format('pg_catalog, %s, pg_temp', extnamespace::regnamespace), true)
    FROM pg_extension WHERE extname = 'vector';
    CREATE SCHEMA IF NOT EXISTS cdr_py;
    ALTER SCHEMA cdr_py OWNER TO CURRENT_USER;
    EXECUTE $step$
@functions@$step$;
    GRANT USAGE ON SCHEMA cdr_py TO PUBLIC;
    GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA cdr_py TO PUBLIC;
    PERFORM set_config('search_path', caller_path, true);
END $install$;
