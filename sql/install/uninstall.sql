-- Drops the cdr schema, unless that would take anything of the user's with it.
DO $uninstall$
DECLARE
    -- The functions that cdr_pg writes beside the user's tables. DROP TABLE leaves them behind.
    generated oid[] := ARRAY(
        SELECT oid FROM pg_proc
        WHERE proname ~ '^cdr_(point|sketch|stale)_[0-9a-f]{16}$'
            OR prorettype IN (to_regtype('cdr.index_frame'), to_regtype('cdr.index_layout'))
                AND pronargs = 0 AND proname ~ '_(frame|layout)$');
    dependent text;
    leftover regprocedure;
BEGIN
    IF to_regclass('cdr._matrices') IS NULL THEN
        RETURN;
    END IF;
    SELECT format('matrix "%s"', name) INTO dependent FROM cdr._matrices;
    IF dependent IS NULL THEN
        SELECT format('%s %s', used_by.type, used_by.identity) INTO dependent
        FROM pg_depend d,
            pg_identify_object(d.refclassid, d.refobjid, 0) AS used,
            pg_identify_object(d.classid, d.objid, d.objsubid) AS used_by
        -- Objects that come with PostgreSQL have oids below 16384.
        WHERE d.deptype = 'n' AND d.refobjid >= 16384
            AND (used.schema IN ('cdr', '"cdr"') OR d.refclassid = 'pg_proc'::regclass AND d.refobjid = ANY (generated))
            AND used_by.identity !~ '(^| on | for )"?cdr(_py)?"?[.]'
            AND NOT (d.classid = 'pg_proc'::regclass AND d.objid = ANY (generated));
    END IF;
    IF dependent IS NOT NULL THEN
        RAISE dependent_objects_still_exist USING MESSAGE = format(
            'the cdr schema is still needed by %s; drop that first', dependent);
    END IF;

    DROP SCHEMA IF EXISTS cdr_py, cdr CASCADE;
    FOR leftover IN
        SELECT oid FROM pg_proc
        WHERE oid = ANY (generated) AND pg_has_role(proowner, 'USAGE')
            AND has_schema_privilege(pronamespace, 'USAGE')
    LOOP
        EXECUTE format('DROP FUNCTION IF EXISTS %s CASCADE', leftover);
    END LOOP;
END $uninstall$;
