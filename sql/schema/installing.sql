-- Steps of the install script that run after every routine is in place.

-- The private routines and views that this release no longer defines. `earlier` lists their
-- catalog rows as they were before sql/ was applied. CREATE OR REPLACE writes a new row, so an
-- object that still has its earlier row is one that sql/ did not mention.
CREATE OR REPLACE FUNCTION cdr._obsolete(earlier text[])
RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    owner oid := (SELECT relowner FROM pg_class WHERE oid = 'cdr._version'::regclass);
BEGIN
    RETURN ARRAY(
        SELECT 'ROUTINE ' || oid::regprocedure FROM pg_proc
        WHERE pronamespace = 'cdr'::regnamespace AND proname ^@ '_'
            AND pg_has_role(proowner, owner, 'USAGE')
            AND concat_ws(' ', tableoid, oid, xmin, ctid) = ANY (earlier)
        UNION ALL
        SELECT 'VIEW ' || c.oid::regclass FROM pg_class c JOIN pg_rewrite r ON r.ev_class = c.oid
        WHERE c.relnamespace = 'cdr'::regnamespace AND c.relname ^@ '_' AND c.relkind = 'v'
            AND pg_has_role(c.relowner, owner, 'USAGE')
            AND concat_ws(' ', r.tableoid, r.oid, r.xmin, r.ctid) = ANY (earlier));
END $$;

CREATE OR REPLACE FUNCTION cdr._drop_obsolete(remaining text[])
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    tried text[];
    obsolete text;
BEGIN
    -- They may depend on each other, so this goes round until a round drops nothing.
    WHILE remaining IS DISTINCT FROM tried LOOP
        tried := remaining;
        FOREACH obsolete IN ARRAY tried LOOP
            BEGIN
                EXECUTE 'DROP ' || obsolete;
                remaining := array_remove(remaining, obsolete);
            EXCEPTION WHEN dependent_objects_still_exist THEN
                NULL;
            END;
        END LOOP;
    END LOOP;
    FOREACH obsolete IN ARRAY remaining LOOP
        RAISE WARNING '% is no longer part of cdr_pg, and was kept because another object uses it',
            obsolete;
    END LOOP;
END $$;

-- PostgreSQL gives these rights to everyone, unless ALTER DEFAULT PRIVILEGES has withdrawn them.
CREATE OR REPLACE FUNCTION cdr._grant_to_all()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    type_name regtype;
BEGIN
    GRANT EXECUTE ON ALL ROUTINES IN SCHEMA cdr TO PUBLIC;
    FOR type_name IN
        SELECT oid FROM pg_type
        WHERE typnamespace = 'cdr'::regnamespace AND typelem = 0
            AND NOT has_type_privilege('public', oid, 'USAGE')
    LOOP
        EXECUTE format('GRANT USAGE ON TYPE %s TO PUBLIC', type_name);
    END LOOP;
END $$;

-- What an administrator's upgrade adds goes to the role that installed the schema. That role could otherwise
-- not upgrade again, and its functions would be called by SECURITY DEFINER functions of the administrator's.
CREATE OR REPLACE FUNCTION cdr._give_to_installer()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    installer regrole := (SELECT relowner FROM pg_class WHERE oid = 'cdr._version'::regclass);
    added text;
BEGIN
    FOREACH added IN ARRAY ARRAY(
        SELECT object FROM (
            SELECT 'ROUTINE ' || oid::regprocedure, proowner FROM pg_proc WHERE pronamespace = 'cdr'::regnamespace
            UNION ALL
            SELECT CASE relkind WHEN 'c' THEN 'TYPE ' ELSE 'TABLE ' END || oid::regclass, relowner FROM pg_class
            WHERE relnamespace = 'cdr'::regnamespace AND relkind IN ('r', 'v', 'c')
            UNION ALL
            SELECT 'TYPE ' || oid::regtype, typowner FROM pg_type
            WHERE typnamespace = 'cdr'::regnamespace AND typtype IN ('d', 'e')
        ) AS objects (object, owner)
        WHERE owner <> installer AND pg_has_role(owner, installer, 'USAGE') AND pg_has_role(owner, 'USAGE')
    ) LOOP
        EXECUTE format('ALTER %s OWNER TO %s', added, installer);
    END LOOP;
END $$;
