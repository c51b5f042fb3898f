-- Format 3: a fit no longer names its table as a regclass, which a restore refuses if the table is
-- left out or comes later. sql/spaces/storage.sql says how a fit finds its table.
--
-- A dump of the extension in format 2 is restored straight into this table, hence the defaults.

DROP VIEW IF EXISTS cdr._space_fits, cdr._own_space_fits;
DELETE FROM cdr._space_fits_stored WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relation);

ALTER TABLE cdr._space_fits_stored
    ADD table_oid oid NOT NULL DEFAULT 0,
    ADD table_owner name NOT NULL DEFAULT '',
    ADD anchor name NOT NULL DEFAULT '';
UPDATE cdr._space_fits_stored SET table_oid = oid, table_owner = pg_get_userbyid(relowner)
FROM pg_class WHERE oid = relation;

ALTER TABLE cdr._space_fits_stored
    DROP CONSTRAINT _space_fits_stored_pkey,
    ALTER relation TYPE text USING (pg_identify_object('pg_class'::regclass, relation, 0)).identity,
    ADD PRIMARY KEY (anchor, relation, name, table_oid, table_owner);
ALTER TABLE cdr._space_fits_stored ALTER fits SET STORAGE EXTERNAL;
CREATE INDEX _space_fits_by_table ON cdr._space_fits_stored (replace(relation, '"', ''));

-- The database's owner must be able to dump it, and to restore it into an administrator's extension.
GRANT SELECT, INSERT ON cdr._space_fits_stored TO pg_database_owner;
