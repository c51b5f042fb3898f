
DO $extension$
DECLARE
    member record;
BEGIN
    -- pg_dump skips an extension's tables unless told that their rows belong to the user.
    FOR member IN
        SELECT oid FROM pg_catalog.pg_class
        WHERE relnamespace = 'cdr'::regnamespace AND relkind IN ('r', 'S')
            AND relname NOT IN ('_version', '_descriptions')
    LOOP
        PERFORM pg_catalog.pg_extension_config_dump(member.oid, '');
    END LOOP;

    -- An upgrade may write functions for the user's tables. PostgreSQL counts whatever this script
    -- creates as part of the extension, and pg_dump would then leave them out.
    FOR member IN
        SELECT object.type, object.identity
        FROM pg_catalog.pg_depend d
        JOIN pg_catalog.pg_extension e ON (e.tableoid, e.oid) = (d.refclassid, d.refobjid)
        CROSS JOIN pg_catalog.pg_identify_object(d.classid, d.objid, 0) AS object
        WHERE e.extname = 'cdr_pg' AND d.deptype = 'e' AND object.schema NOT IN ('cdr', '"cdr"')
    LOOP
        EXECUTE format('ALTER EXTENSION cdr_pg DROP %s %s', member.type, member.identity);
    END LOOP;
END $extension$;
