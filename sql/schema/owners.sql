-- Working on a table that another role owns.
--
-- Whoever owns a table decides what code runs when it is read or written: index expressions, triggers,
-- policies, casts, and the functions that we write beside it. So upkeep that an administrator starts reads
-- and writes the table's rows as its owner. What comes back is data that the owner may have chosen, never SQL.

CREATE OR REPLACE FUNCTION cdr._owns_table(table_name regclass)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_class WHERE oid = table_name AND pg_has_role(relowner, 'USAGE'));

-- Whether the caller has all the rights of this role, and more.
CREATE OR REPLACE FUNCTION cdr._outranks(role oid)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN pg_has_role(role, 'USAGE') AND NOT pg_has_role(role, current_user, 'USAGE');

CREATE OR REPLACE FUNCTION cdr._outranks_owner(table_name regclass)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_class WHERE oid = table_name AND cdr._outranks(relowner));

-- A table, with its partitions and inheritance children at every level.
CREATE OR REPLACE FUNCTION cdr._with_descendants(table_name regclass)
RETURNS oid[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE family (member) AS (
            SELECT table_name::oid UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = member)
        TABLE family);
END $$;

-- The functions that we write beside tables, and the tables whose indexes and triggers rest on each. The
-- triggers of a sketched space name its point function in an argument, and a layout may have a frame beside it.
CREATE OR REPLACE VIEW cdr._generated_functions AS
SELECT uses.relation, f.oid AS function, f.proowner AS owner
FROM (
    SELECT indrelid, refobjid FROM pg_index JOIN pg_depend ON (classid, objid) = ('pg_class'::regclass, indexrelid)
    WHERE refclassid = 'pg_proc'::regclass
    UNION ALL
    SELECT tgrelid, tgfoid FROM pg_trigger
    UNION ALL
    SELECT tgrelid, p.oid FROM pg_trigger
    JOIN pg_proc p ON proname = substring(encode(tgargs, 'escape') FROM 'cdr_point_[0-9a-f]{16}')::name
    WHERE tgnargs > 2
) AS uses (relation, function)
JOIN pg_proc used ON used.oid = uses.function
JOIN pg_proc f ON f.pronamespace = used.pronamespace
    AND f.proname IN (used.proname, regexp_replace(used.proname, '_layout$', '_frame')::name)
    AND (f.oid = used.oid OR f.prorettype = 'cdr.index_frame'::regtype)
WHERE f.proname ~ '^cdr_(point|sketch|stale)_[0-9a-f]{16}$'
    OR f.pronargs = 0 AND f.prorettype IN ('cdr.index_frame'::regtype, 'cdr.index_layout'::regtype);
GRANT SELECT ON cdr._generated_functions TO PUBLIC;

-- What ALTER TABLE … OWNER leaves with the former owner, who can then still decide what runs on the table.
-- `function` is NULL for a partition.
CREATE OR REPLACE FUNCTION cdr._strays(table_name regclass)
RETURNS TABLE (function regprocedure, owner regrole, problem text, remedy text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    table_owner regrole := (SELECT relowner FROM pg_class WHERE oid = table_name);
    member oid;
BEGIN
    FOREACH member IN ARRAY cdr._with_descendants(table_name) LOOP
        RETURN QUERY
        SELECT NULL::regprocedure, relowner::regrole,
            format('%s is a part of table %s, but belongs to role %s', oid::regclass, table_name, relowner::regrole),
            format('ALTER TABLE %s OWNER TO %s;', (pg_identify_object(tableoid, oid, 0)).identity, table_owner)
        FROM pg_class WHERE oid = member AND NOT pg_has_role(relowner, table_owner, 'USAGE')
        UNION
        SELECT f.function, f.owner,
            format('role %s does not own table %s, but can rewrite its function %s',
                f.owner::regrole, table_name, f.function::regproc),
            format('SELECT cdr.reclaim(%L);', (pg_identify_object('pg_class'::regclass, table_name, 0)).identity)
        FROM cdr._generated_functions f WHERE f.relation = member AND NOT pg_has_role(f.owner, table_owner, 'USAGE');
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cdr._check_no_strays(table_name regclass)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    refusal text := (
        SELECT min(problem || '; first run ' || remedy) FROM cdr._strays(table_name) WHERE cdr._outranks(owner));
BEGIN
    IF refusal IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = refusal;
    END IF;
END $$;

-- Gives a function that was just made beside a table to the table's owner.
CREATE OR REPLACE FUNCTION cdr._give_to_owner(table_name regclass, function regprocedure)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    owner regrole := (SELECT relowner FROM pg_class WHERE oid = table_name);
BEGIN
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', function);
    IF owner <> (SELECT proowner FROM pg_proc WHERE oid = function) THEN
        BEGIN
            EXECUTE format('ALTER FUNCTION %s OWNER TO %s', function, owner);
        EXCEPTION WHEN insufficient_privilege THEN
            -- The owner may not own things in this schema. The function stays with a role that has its rights.
        END;
    END IF;
END $$;

-- Runs a statement with the caller's rights. A SELECT gives its first value, and any other the number of rows.
-- Floats are spelled in full, since they come back as text.
CREATE OR REPLACE FUNCTION cdr._run(table_name regclass, statement text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    result text;
BEGIN
    PERFORM cdr._check_no_strays(table_name);
    IF statement ^@ 'SELECT ' THEN
        EXECUTE statement INTO result;
    ELSE
        EXECUTE statement;
        GET DIAGNOSTICS result = ROW_COUNT;
    END IF;
    RETURN result;
END $$;

-- The same, in a read-only subtransaction that is rolled back.
CREATE OR REPLACE FUNCTION cdr._run_read_only(table_name regclass, statement text)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    result text;
BEGIN
    BEGIN
        SET LOCAL transaction_read_only = on;
        result := cdr._run(table_name, statement);
        RAISE SQLSTATE 'CDR00';
    EXCEPTION WHEN SQLSTATE 'CDR00' THEN
        RETURN result;
    END;
END $$;

-- SET ROLE would not do, since the owner's code could reset it. But PostgreSQL builds an index as its table's
-- owner, in a "security-restricted operation": the role cannot be changed, settings are put back afterwards,
-- and nothing can be left in the session for the caller to run. So the statement becomes the one row of a
-- temporary table of the owner's, and this is the expression of an index on it.
CREATE OR REPLACE FUNCTION cdr._errand(table_name oid, statement text, read_only boolean)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN cdr._report_errand(CASE
        WHEN read_only THEN cdr._run_read_only(table_name, statement) ELSE cdr._run(table_name, statement) END);
END $$;

CREATE OR REPLACE FUNCTION cdr._report_errand(value text)
RETURNS boolean
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE 'UPDATE pg_temp.cdr_errand_result SET value = $1' USING value;
    RETURN true;
END $$;

-- A restricted operation may still make temporary types, and those hide the built-in ones from the session.
CREATE OR REPLACE FUNCTION cdr._temporary_types()
RETURNS name[]
LANGUAGE sql VOLATILE PARALLEL UNSAFE
RETURN ARRAY(
    SELECT typname FROM pg_depend JOIN pg_type t ON (t.tableoid, t.oid) = (classid, objid)
    WHERE (refclassid, refobjid) = ('pg_namespace'::regclass, pg_my_temp_schema()) ORDER BY typname);

-- cdr._run, with no more rights than the table's owner has.
CREATE OR REPLACE FUNCTION cdr._as_owner(table_name regclass, statement text, read_only boolean DEFAULT false)
RETURNS text
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    owner regrole;
    lifts_policies boolean;
    types name[];
    result text;
BEGIN
    IF NOT cdr._outranks_owner(table_name) THEN
        RETURN CASE WHEN read_only THEN cdr._run_read_only(table_name, statement)
            ELSE cdr._run(table_name, statement) END;
    END IF;
    -- A fit or a backfill needs the rows that the caller would see, and the owner is free to see them too.
    SELECT relowner, relrowsecurity AND relforcerowsecurity AND NOT row_security_active(oid) AND NOT read_only
    INTO owner, lifts_policies FROM pg_class WHERE oid = table_name;
    BEGIN
        CREATE TEMPORARY TABLE cdr_errand (relation, statement, read_only) AS SELECT table_name::oid, statement,
            read_only;
        CREATE TEMPORARY TABLE cdr_errand_result (value) AS SELECT NULL::text;
        EXECUTE format('GRANT UPDATE ON pg_temp.cdr_errand_result TO %s', owner);
        EXECUTE format('ALTER TABLE pg_temp.cdr_errand OWNER TO %s', owner);
    EXCEPTION WHEN read_only_sql_transaction OR insufficient_privilege THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'table %s is read with the rights of its owner, which takes a temporary table (%s); connect as role %s',
            table_name, SQLERRM, owner);
    END;
    IF lifts_policies THEN
        EXECUTE format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', table_name);
    END IF;
    types := cdr._temporary_types();
    CREATE INDEX ON pg_temp.cdr_errand (cdr._errand(relation, statement, read_only));
    IF cdr._temporary_types() <> types THEN
        RAISE insufficient_privilege USING MESSAGE = format('code of table %s made a temporary type', table_name);
    ELSIF lifts_policies THEN
        EXECUTE format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', table_name);
    END IF;
    -- Concatenating copies a long value out of the table that is about to go.
    EXECUTE $sql$SELECT value || '' FROM pg_temp.cdr_errand_result$sql$ INTO result;
    DROP TABLE pg_temp.cdr_errand, pg_temp.cdr_errand_result;
    RETURN result;
END $$;
