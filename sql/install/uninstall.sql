-- Drops the cdr schema, unless that would take anything of the user's with it.
DO $uninstall$
DECLARE
    dependent text;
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
        WHERE d.deptype = 'n' AND d.refobjid >= 16384 AND used.schema = 'cdr'
            AND used_by.identity !~ '(^| on )cdr(_py)?\.' AND used_by.identity !~ '_frame"?\(\)$';
    END IF;
    IF dependent IS NOT NULL THEN
        RAISE dependent_objects_still_exist USING MESSAGE = format(
            'the cdr schema is still needed by %s; drop that first', dependent);
    END IF;
    DROP SCHEMA IF EXISTS cdr_py, cdr CASCADE;
END $uninstall$;
