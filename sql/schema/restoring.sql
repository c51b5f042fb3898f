-- A restore builds each index as its table's owner, and replays grants only at its very end. So an
-- owner other than this schema's could not yet call what the index needs, and the restore would fail.
--
-- Nothing of ours runs during a restore, except that PostgreSQL checks a literal against its domain
-- when it creates a view. That happens before any index is built, and makes two grants early.

CREATE OR REPLACE FUNCTION cdr._grant_early()
RETURNS boolean
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- Once the schema is installed or restored, its grants are the administrator's affair.
    IF NOT has_schema_privilege('public', 'cdr', 'USAGE') AND NOT EXISTS (SELECT FROM cdr._version) THEN
        GRANT USAGE ON SCHEMA cdr TO PUBLIC;
        GRANT SELECT ON cdr._matrices TO PUBLIC;
    END IF;
    RETURN true;
END $$;

DO $$
BEGIN
    IF to_regtype('cdr._early_grant') IS NULL THEN
        CREATE DOMAIN cdr._early_grant AS boolean CHECK (cdr._grant_early());
    END IF;
END $$;

-- It names the two tables so that a restore creates them first.
CREATE OR REPLACE VIEW cdr._early_grants AS
SELECT '{true}'::cdr._early_grant[] AS made FROM cdr._version, cdr._matrices WHERE false;
