-- Format 4: installing works under a publication of all tables, and a fit is found by its table's oid,
-- which is all that is left of a renamed table whose anchor was dropped.
ALTER TABLE cdr._version REPLICA IDENTITY FULL;
CREATE INDEX _space_fits_by_oid ON cdr._space_fits_stored (table_oid);
