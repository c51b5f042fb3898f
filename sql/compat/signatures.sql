-- The signatures of earlier releases, for the views and functions that users built on them. Each has the
-- first few arguments of today's function, and calls it.

DO $signatures$
DECLARE
    kept record;
BEGIN
    FOR kept IN
        SELECT name, format, pg_get_function_result(p.oid) AS result, p.proretset, p.prorows,
            array_to_string(p.proargnames[:count], ', ') AS names,
            array_to_string((string_to_array(pg_get_function_arguments(p.oid), ', '))[:count], ', ') AS arguments
        FROM (VALUES
            ('search', 1, 12), ('search', 3, 18), ('explain', 1, 12), ('explain', 3, 18),
            ('create_index', 1, 5), ('create_index', 2, 9), ('create_index', 3, 10),
            ('index_statements', 1, 6), ('index_statements', 2, 10), ('index_statements', 3, 11)
        ) AS released (name, format, count)
        JOIN pg_proc p ON p.pronamespace = 'cdr'::regnamespace AND p.proname = name
    LOOP
        EXECUTE format(
            'CREATE OR REPLACE FUNCTION cdr._%s_v%s(%s) RETURNS %s LANGUAGE plpgsql %s AS %L',
            kept.name, kept.format, kept.arguments, kept.result, CASE WHEN kept.proretset
                THEN 'ROWS ' || kept.prorows END,
            format('BEGIN %s cdr.%s(%s); END',
                CASE WHEN kept.proretset THEN 'RETURN QUERY SELECT * FROM' ELSE 'PERFORM' END, kept.name, kept.names));
    END LOOP;
END $signatures$;
