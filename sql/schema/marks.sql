-- The marks by which a row of ours finds its table. It cannot hold a regclass, which a restore refuses
-- if the table is left out. No one mark lasts: a restore changes the oid, a rename the name, a transfer
-- the owner, and a swap with a copy both the oid and the anchors of the table's spaces.
-- An anchor counts only under a random name.
CREATE OR REPLACE VIEW cdr._table_marks AS
SELECT c.oid AS table_oid, c.relowner AS owner, marks.*
FROM pg_class c, LATERAL (
    SELECT replace(nspname || '.' || c.relname, '"', '') COLLATE "default" AS bare_name, ARRAY(
        SELECT a.relname FROM pg_index i JOIN pg_class a ON a.oid = i.indexrelid
        WHERE i.indrelid = c.oid AND i.indpred IS NOT NULL AND a.relname ^@ 'cdr_space_') AS anchors
    FROM pg_namespace WHERE oid = c.relnamespace OFFSET 0) AS marks
WHERE c.relkind IN ('r', 'p', 'm');
GRANT SELECT ON cdr._table_marks TO PUBLIC;
