-- Evidence that a write went round the sketch triggers, which outlasts its cause.

-- Seals. ENABLE ALWAYS leaves a trigger that was disabled looking as it did before, but for the
-- transaction that last wrote its catalog row. So each trigger gets a comment once it is enabled,
-- and one that is newer than its comment was tampered with. A restore writes them in that order too.

-- Whether one catalog row was written after another. Transaction ids wrap round, and commands order
-- the rows of one transaction, as long as no later one has tried to change them.
CREATE OR REPLACE FUNCTION cdr._is_newer(
    xmin xid, cmin cid, xmax xid, other_xmin xid, other_cmin cid, other_xmax xid)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN xmin = other_xmin
    THEN xmax = '0' AND other_xmax = '0' AND cmin::text::bigint > other_cmin::text::bigint
    ELSE (xmin::text::bigint - other_xmin::text::bigint) & 4294967295 < 2147483648
END;

CREATE OR REPLACE FUNCTION cdr._seal_triggers(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    statement text;
BEGIN
    FOREACH statement IN ARRAY ARRAY(
        SELECT format(
            'COMMENT ON TRIGGER %I ON %s IS ''cdr_pg: after a change to this trigger, call cdr.backfill''',
            tgname, cdr._qualified(tgrelid))
        FROM pg_trigger
        WHERE tgrelid = ANY (cdr._with_partitions(a.relation)) AND cdr._is_trigger_of(tgname, a.tag, '')
            AND (tgrelid = a.relation OR tgparentid = 0 OR obj_description(oid, 'pg_trigger') IS NOT NULL)
    ) LOOP
        EXECUTE statement;
    END LOOP;
END $$;

-- Whether a partition got its copy of a trigger in the command that created the partition, and so
-- never had a row without it. Such a command records the parent right after the new table itself.
CREATE OR REPLACE FUNCTION cdr._was_born_with(table_name regclass, trigger_xmin xid)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    -- PostgreSQL 18 takes 2 internal steps for that, and 11 to create a table and then attach it.
    most_steps constant integer := 5;
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_catalog.pg_class c
        JOIN pg_catalog.pg_type created ON created.oid = c.reltype
        JOIN pg_catalog.pg_inherits joined ON joined.inhrelid = c.oid
        WHERE c.oid = table_name AND created.xmin = trigger_xmin AND joined.xmin = trigger_xmin
            AND joined.cmin::text::bigint - created.cmin::text::bigint <= most_steps);
END $$;

-- A partition's copy of a trigger has no seal of its own, and is measured against the original's.
-- It is also newer than that if the partition joined later, which is no cause for doubt where an index
-- of stale rows has checked the partition. Under Citus there is none.
CREATE OR REPLACE FUNCTION cdr._has_broken_seal(a cdr._attachments, tables oid[])
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    newer record;
BEGIN
    FOR newer IN
        SELECT DISTINCT t.tgrelid, t.tgparentid <> 0 AS is_copy, t.xmin::text AS written
        FROM pg_catalog.pg_trigger t
        CROSS JOIN LATERAL (
            SELECT d.xmin, d.cmin, d.xmax FROM pg_catalog.pg_description d
            WHERE d.classoid = t.tableoid AND d.objoid = ANY (t.oid || CASE WHEN t.tgparentid <> 0 THEN ARRAY(
                SELECT oid FROM pg_catalog.pg_trigger
                WHERE tgrelid IN (a.relation, pg_partition_root(a.relation)) AND tgname = t.tgname) END)
            ORDER BY age(d.xmin) LIMIT 1
        ) AS seal (seal_xmin, seal_cmin, seal_xmax)
        WHERE t.tgrelid = ANY (tables) AND cdr._is_trigger_of(t.tgname, a.tag, '')
            AND (cdr._is_newer(t.xmin, t.cmin, t.xmax, seal_xmin, seal_cmin, seal_xmax)
                -- A transaction has a lower id than its savepoints. So a change that follows a seal
                -- in a savepoint looks older than the trigger itself.
                OR t.xmin <> seal_xmin AND (
                    SELECT cdr._is_newer(made.xmin, made.cmin, made.xmax, t.xmin, t.cmin, t.xmax)
                    FROM pg_catalog.pg_depend made WHERE (classid, objid) = (t.tableoid, t.oid) LIMIT 1))
    LOOP
        IF NOT newer.is_copy THEN
            RETURN true;
        ELSIF cdr._is_distributed(a.relation) THEN
            CONTINUE WHEN cdr._was_born_with(newer.tgrelid, newer.written::xid);
        ELSE
            CONTINUE WHEN cdr._lacks_stale_row_index(a) OR EXISTS (
                SELECT FROM cdr._stale_row_indexes WHERE relation = newer.tgrelid AND column_name = a.re);
        END IF;
        RETURN true;
    END LOOP;
    RETURN false;
END $$;

-- Doubts. A trigger that fires after ours can change the vector, and leaves no trace once it is
-- dropped. So the writes themselves record that there was one.

-- An enabled trigger of the user's that runs BEFORE each row of an INSERT or UPDATE. The bits of
-- pg_trigger.tgtype are 1 for ROW, 2 for BEFORE, 4 for INSERT and 16 for UPDATE.
CREATE OR REPLACE FUNCTION cdr._may_change_row(trigger_name name, kind smallint, enabled "char")
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN kind & 3 = 3 AND kind & 20 <> 0 AND enabled <> 'D'
    AND trigger_name !~ '^(~|zz_)cdr_[0-9a-f]{16}_';

CREATE OR REPLACE FUNCTION cdr._is_overtaken(tables oid[])
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_catalog.pg_trigger
        WHERE tgrelid = ANY (tables) AND tgname > '~cdr_' AND cdr._may_change_row(tgname, tgtype, tgenabled));
END $$;

-- Any role may call this, since it records only what the catalogs show to be true.
CREATE OR REPLACE FUNCTION cdr._record_doubt(written regclass, attachment name)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT cdr._is_overtaken(ARRAY[written]) THEN
        RETURN;
    ELSIF to_regclass('pg_dist_partition') IS NOT NULL THEN
        -- Searches would not see a record on the node of a shard.
        IF relation_is_a_known_shard(written) THEN
            RAISE object_not_in_prerequisite_state USING MESSAGE = format(
                'a BEFORE trigger of table %s fires after the sketch triggers; '
                'give it a name that starts with a letter from a to z', written);
        END IF;
    END IF;
    INSERT INTO cdr._doubts (tag, table_oid, table_name)
    SELECT conname, written, bare_name FROM pg_constraint, cdr._table_marks
    WHERE (conrelid, conname) = (written, attachment) AND table_oid = written
        AND NOT EXISTS (SELECT FROM cdr._doubts WHERE (tag, table_oid) = (attachment, written::oid));
END $$;

-- The function of the trigger that notices a vector which a later trigger alone has changed.
CREATE OR REPLACE FUNCTION cdr._watch_update()
RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cdr._record_doubt(TG_RELID, TG_ARGV[0]);
    RETURN NULL;
END $$;

-- The workers of a Citus cluster have no such table.
CREATE OR REPLACE FUNCTION cdr._is_doubted(a cdr._attachments, tables oid[])
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF coalesce(pg_relation_size(to_regclass('cdr._doubts')), 0) = 0 THEN
        RETURN false;
    END IF;
    RETURN EXISTS (SELECT FROM cdr._table_doubts WHERE tag = a.tag AND relation = ANY (tables));
END $$;

CREATE OR REPLACE VIEW cdr._table_doubts AS
SELECT t.table_oid AS relation, d.tag
FROM cdr._doubts d JOIN cdr._table_marks t ON t.table_oid = d.table_oid OR t.bare_name = d.table_name;
GRANT SELECT ON cdr._table_doubts TO PUBLIC;

-- The only way to remove a doubt.
CREATE OR REPLACE VIEW cdr._own_doubts WITH (security_barrier) AS
SELECT * FROM cdr._doubts d WHERE EXISTS (
    SELECT FROM cdr._table_marks t
    WHERE (t.table_oid = d.table_oid OR t.bare_name = d.table_name) AND pg_has_role(t.owner, 'USAGE'));
GRANT SELECT, DELETE ON cdr._own_doubts TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr._clear_doubts(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    DELETE FROM cdr._own_doubts d USING unnest(cdr._with_partitions(a.relation)) AS member
    WHERE d.tag = a.tag AND (d.table_oid = member
        OR d.table_name = (SELECT bare_name FROM cdr._table_marks WHERE table_oid = member));
END $$;
