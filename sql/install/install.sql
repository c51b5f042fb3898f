-- Installs or upgrades the cdr schema. It is one statement, so it is atomic under any client.
DO $install$
DECLARE
    caller_path text := current_setting('search_path');
    has_citus boolean := EXISTS (SELECT FROM pg_extension WHERE extname = 'citus');
    workers_follow boolean;
    pgvector record;
    stored_format integer := 0;
    stored_release text := '0';
    stored_digest text;
    earlier_rows text[];
    obsolete text[];
    finding record;
    -- PostgreSQL calls the overload that fits best, wherever on the path it is. So a lesser role that may create
    -- functions or operators on the caller's path, or in pgvector's schema, can have them run by the caller.
    impostors constant text := $impostors$
        WITH named (kind, name, identity, schema, owner) AS (
            SELECT 'ROUTINE', proname, oid::regprocedure::text, pronamespace, proowner FROM pg_proc
            UNION ALL SELECT 'OPERATOR', oprname, oid::regoperator::text, oprnamespace, oprowner FROM pg_operator
        ), pgvector AS (SELECT extnamespace AS schema, oid FROM pg_extension WHERE extname = 'vector')
        SELECT nspname AS schema, n.oid IN (SELECT schema FROM pgvector) AS is_beside_pgvector,
            format('%s %s of role %s could be called in place of a built-in one, with the rights of role %s',
                lower(kind), identity, owner::regrole, current_user) AS problem,
            format('move it to another schema, or read it and run ALTER %s %s OWNER TO CURRENT_USER', kind, identity)
                AS remedy
        FROM named JOIN pg_namespace n ON n.oid = named.schema
        WHERE pg_has_role(owner, 'USAGE') AND NOT pg_has_role(owner, current_user, 'USAGE') AND (
            kind = 'OPERATOR' AND name IN (SELECT oprname FROM pg_operator WHERE oprowner <> owner)
            OR name IN (
                SELECT proname FROM pg_proc p
                WHERE pronamespace = 'pg_catalog'::regnamespace OR proowner <> owner AND p.oid IN (
                    SELECT objid FROM pg_depend WHERE refobjid IN (SELECT oid FROM pgvector))))$impostors$;
    caller_schemas name[] := pg_catalog.current_schemas(false);
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    FOR finding IN EXECUTE format('SELECT * FROM (%s) i WHERE is_beside_pgvector OR schema = ANY ($1)', impostors)
        USING caller_schemas
    LOOP
        RAISE feature_not_supported USING MESSAGE = finding.problem || '; ' || finding.remedy;
    END LOOP;
    PERFORM set_config('search_path', caller_path, true);

    PERFORM pg_advisory_xact_lock(hashtextextended('cdr_pg install', 0));
    IF current_setting('server_version_num')::integer < 150000 THEN
        RAISE feature_not_supported USING MESSAGE =
            'cdr_pg needs PostgreSQL 15 or later, but this is ' || current_setting('server_version');
    END IF;

    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'vector') THEN
        BEGIN
            CREATE EXTENSION vector;
        EXCEPTION WHEN insufficient_privilege OR feature_not_supported OR undefined_file
            OR invalid_schema_name
        THEN
            RAISE feature_not_supported USING MESSAGE = format(
                'cdr_pg needs pgvector; have an administrator run CREATE EXTENSION vector (%s)', SQLERRM);
        END;
    END IF;
    SELECT extversion, extnamespace::regnamespace AS schema INTO pgvector
    FROM pg_extension WHERE extname = 'vector';
    IF regexp_match(pgvector.extversion, '([0-9]+)[.]([0-9]+)')::integer[] < '{0, 8}' THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'cdr_pg needs pgvector 0.8 or later, but this database has %s; '
            'install a newer one and run ALTER EXTENSION vector UPDATE', pgvector.extversion);
    END IF;

    IF EXISTS (
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE n.nspname = 'cdr' AND c.relname = '_version'
    ) THEN
        SELECT format, release, digest INTO stored_format, stored_release, stored_digest
        FROM cdr._version;
        -- A dump of the schema alone leaves that table empty.
        IF NOT FOUND AND to_regclass('cdr._release') IS NOT NULL THEN
            SELECT format, release, digest INTO stored_format, stored_release, stored_digest
            FROM cdr._release;
        ELSIF NOT FOUND THEN
            stored_format := CASE WHEN to_regclass('cdr._calibrations') IS NULL THEN 1 ELSE 2 END;
            stored_release := '0';
        END IF;
    END IF;
    IF stored_format > @format@
        OR string_to_array(stored_release, '.')::integer[] > string_to_array('@release@', '.')::integer[]
    THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'the cdr schema is from cdr_pg %s (format %s), which is newer than @release@; '
            'upgrade the package', stored_release, stored_format);
    ELSIF stored_digest = '@digest@' THEN
        RETURN;
    ELSIF NOT @as_extension@ AND EXISTS (SELECT FROM pg_extension WHERE extname = 'cdr_pg') THEN
        RAISE feature_not_supported USING MESSAGE =
            'cdr_pg is installed as an extension here; upgrade it with ALTER EXTENSION cdr_pg UPDATE';
    END IF;

    -- Functions capture this path, so they find pgvector wherever it is and whatever the caller's.
    PERFORM set_config('search_path', format('pg_catalog, %s, pg_temp', pgvector.schema), true);
    -- Under Citus the work is done on this node first, and then sent to the others in one piece.
    -- But workers that have an earlier release must follow its renames and drops as they happen.
    IF has_citus THEN
        workers_follow := EXISTS (
            SELECT FROM pg_dist_partition WHERE logicalrelid = to_regclass('cdr._matrices'));
        PERFORM set_config('citus.enable_ddl_propagation', workers_follow::text, true);
        PERFORM set_config('citus.multi_shard_modify_mode', 'sequential', true);
    END IF;
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'cdr') THEN
        CREATE SCHEMA cdr;
    ELSIF stored_format = 0 AND EXISTS (
        SELECT FROM pg_namespace WHERE nspname = 'cdr' AND NOT pg_has_role(nspowner, current_user, 'USAGE')
            AND pg_has_role(nspowner, 'USAGE')
    ) THEN
        RAISE feature_not_supported USING MESSAGE =
            'a schema cdr exists, and its owner could replace whatever is installed in it; '
            'install as that role, or drop the schema';
    END IF;

    -- Tables and types: the migrations that this database has not had.
@migrations@

    -- Routines and views: all are written again. See cdr._obsolete for earlier_rows.
    IF has_citus THEN
        PERFORM set_config('citus.enable_ddl_propagation', 'off', true);
    END IF;
    earlier_rows := ARRAY(
        SELECT concat_ws(' ', tableoid, oid, xmin, ctid) FROM pg_proc
        WHERE pronamespace = 'cdr'::regnamespace
        UNION ALL
        SELECT concat_ws(' ', r.tableoid, r.oid, r.xmin, r.ctid)
        FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class
        WHERE c.relnamespace = 'cdr'::regnamespace);
@routines@
    CREATE OR REPLACE VIEW cdr._release (format, release, digest) AS
    SELECT @format@, text '@release@', text '@digest@';
    EXECUTE 'CREATE OR REPLACE VIEW cdr._impostors AS ' || impostors;
    GRANT SELECT ON cdr._release, cdr._impostors TO PUBLIC;

    obsolete := cdr._obsolete(earlier_rows);
    PERFORM cdr._grant_to_all(), cdr._give_to_installer();
    IF has_citus THEN
        PERFORM set_config('citus.enable_ddl_propagation', 'on', true);
        PERFORM cdr._share_with_workers();
    END IF;
    PERFORM cdr._drop_obsolete(obsolete);

    -- The parts of migrations that need the new routines.
@late_migrations@

    PERFORM cdr._remember_all();

    DELETE FROM cdr._version;
    INSERT INTO cdr._version TABLE cdr._release;
    FOR finding IN SELECT * FROM cdr._pgvector_findings() LOOP
        RAISE WARNING '%; %', finding.problem, finding.remedy;
    END LOOP;
    PERFORM set_config('search_path', caller_path, true);
END $install$;
