-- Format 3: a record that rows were written while a trigger of the user's fired after the sketch
-- triggers. The table is known by its oid or, after a restore, by its name.
CREATE TABLE cdr._doubts (
    tag name NOT NULL,
    table_oid oid NOT NULL,
    table_name text NOT NULL,
    writer xid8 NOT NULL DEFAULT pg_current_xact_id(),  -- so that no writer waits for another
    PRIMARY KEY (tag, table_oid, writer)
);
COMMENT ON TABLE cdr._doubts IS 'Attachments whose sketches a later trigger may have made stale.';
GRANT SELECT ON cdr._doubts TO PUBLIC;
GRANT INSERT ON cdr._doubts TO pg_database_owner;

-- Its result changes.
DROP FUNCTION IF EXISTS cdr._enable_always;
