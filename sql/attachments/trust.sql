-- Whether a search may rely on a column's sketches. Triggers keep them current, so what is left
-- to ask is whether some write can have gone round the triggers. If so, searches read the originals.

-- The state of an attachment's triggers, on the table and on all its partitions:
--   'sound'        They have fired for every write.
--   'old'          They are those of format 1, which do not fire for logical replication.
--   'interrupted'  They were disabled for a time. They are made with ENABLE ALWAYS, which a plain
--                  ENABLE TRIGGER does not bring back, and ENABLE ALWAYS breaks their seals.
--   'disabled'     One is disabled or gone.
--   'outdated'     They sketch a space's point as it was before its present fit.
--   'overtaken'    A trigger of the user's fires after them, and so might change the vector.
--   'doubted'      There was such a trigger while rows were written.
-- `tables` is cdr._with_partitions, for a caller that has it already.
CREATE OR REPLACE FUNCTION cdr._trigger_state(a cdr._attachments, tables oid[] DEFAULT NULL)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    seen record;
BEGIN
    tables := coalesce(tables, cdr._with_partitions(a.relation));
    SELECT
        count(*) FILTER (WHERE ours AND tgname > 'z' AND (tgrelid = a.relation OR tgparentid <> 0)) AS present,
        bool_or(ours AND tgenabled IN ('D', 'R')) AS disabled,
        bool_or(ours AND NOT tgname ^@ 'zz_' AND tgenabled = 'O') AS interrupted,
        -- Nearly always, a trigger and its seal are of one transaction, and no closer look is needed.
        bool_or(ours AND (
            SELECT d.xmin = t.xmin AND NOT cdr._is_newer(t.xmin, t.cmin, t.xmax, d.xmin, d.cmin, d.xmax)
            FROM pg_catalog.pg_description d WHERE (objoid, classoid, objsubid) = (t.oid, t.tableoid, 0)
        ) IS NOT TRUE) AS unsealed,
        bool_or(ours AND tgname ^@ 'zz_' AND tgrelid = a.relation) AS old,
        bool_or(NOT ours AND tgname > '~cdr_' AND cdr._may_change_row(tgname, tgtype, tgenabled))
            AS overtaken,
        min(cdr._trigger_argument(tgargs, 3)) FILTER (WHERE ours AND tgnargs > 2 AND tgrelid = a.relation)
            AS point_name
    INTO seen
    FROM pg_catalog.pg_trigger t, cdr._is_trigger_of(tgname, a.tag, '') AS ours
    WHERE tgrelid = ANY (tables);
    RETURN CASE
        WHEN seen.disabled OR seen.present < 2 * cardinality(tables) THEN 'disabled'
        WHEN a.is_space AND seen.point_name IS DISTINCT FROM cdr._point_name(a) THEN 'outdated'
        WHEN seen.interrupted OR seen.unsealed AND cdr._has_broken_seal(a, tables) THEN 'interrupted'
        WHEN seen.overtaken THEN 'overtaken'
        WHEN cdr._is_doubted(a, tables) THEN 'doubted'
        WHEN seen.old THEN 'old'
        ELSE 'sound'
    END;
END $$;

-- Children made with INHERITS, unlike partitions, do not get their parent's triggers.
CREATE OR REPLACE FUNCTION cdr._has_heirs(table_name regclass)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN pg_partition_root(table_name) IS NULL
        AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = table_name);
END $$;

-- A table has no triggers before it joins as a partition, or while it is detached, and ATTACH
-- PARTITION runs no code of ours. It does build the parent's indexes. So a partitioned table gets
-- a partial index of the rows whose sketch is missing or stale, which normally stays empty.
CREATE OR REPLACE VIEW cdr._stale_row_indexes AS
SELECT
    i.indrelid::regclass AS relation,
    i.indexrelid::regclass AS name,
    column_read.attname AS column_name,
    f.pronamespace AS function_schema,
    f.oid::regprocedure AS predicate_function
FROM pg_index i
JOIN pg_depend uses ON (uses.classid, uses.objid) = ('pg_class'::regclass, i.indexrelid)
    AND uses.refclassid = 'pg_proc'::regclass
JOIN pg_proc f ON f.oid = uses.refobjid AND f.proname ^@ 'cdr_stale_'
JOIN pg_depend reads ON (reads.classid, reads.objid) = ('pg_class'::regclass, i.indexrelid)
    AND (reads.refclassid, reads.refobjid) = ('pg_class'::regclass, i.indrelid)
JOIN pg_attribute column_read
    ON column_read.attrelid = i.indrelid AND column_read.attnum = reads.refobjsubid
WHERE i.indpred IS NOT NULL;
GRANT SELECT ON cdr._stale_row_indexes TO PUBLIC;

-- The rows of a distributed table are on other nodes, where such an index could not be checked.
CREATE OR REPLACE FUNCTION cdr._needs_stale_row_index(table_name regclass)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_class WHERE oid = table_name AND relkind = 'p')
        AND NOT cdr._is_distributed(table_name);
END $$;

CREATE OR REPLACE FUNCTION cdr._lacks_stale_row_index(a cdr._attachments)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN cdr._needs_stale_row_index(a.relation) AND NOT EXISTS (
        SELECT FROM cdr._stale_row_indexes WHERE relation = a.relation AND column_name = a.re);
END $$;

-- The partitions that hold a row with a missing or stale sketch.
CREATE OR REPLACE FUNCTION cdr._stale_partitions(a cdr._attachments, tables oid[] DEFAULT NULL)
RETURNS oid[]
LANGUAGE plpgsql STABLE PARALLEL SAFE
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET jit = off AS $$
DECLARE
    grown oid;
    used record;
    stale boolean;
    found_in oid[] := '{}';
BEGIN
    tables := coalesce(tables, cdr._with_partitions(a.relation));
    -- A B-tree that has never held a row is one page long, so most need not be read.
    FOREACH grown IN ARRAY ARRAY(
        SELECT indexrelid FROM pg_index
        WHERE indrelid = ANY (tables) AND CASE WHEN indpred IS NOT NULL THEN
            pg_relation_size(indexrelid) > current_setting('block_size')::integer END
    ) LOOP
        SELECT s.relation, s.function_schema, pg_get_expr(i.indpred, i.indrelid) AS predicate INTO used
        FROM cdr._stale_row_indexes s JOIN pg_index i ON i.indexrelid = s.name
        WHERE s.name = grown AND s.column_name = a.re;
        CONTINUE WHEN NOT FOUND;
        -- A role that may not look has to assume the worst.
        stale := NOT (
            has_schema_privilege(used.function_schema, 'USAGE') AND has_table_privilege(a.relation, 'SELECT'));
        IF NOT stale THEN
            -- Through the parent, since a reader needs no privilege on the partition.
            EXECUTE format(
                'SELECT EXISTS (SELECT FROM %s WHERE tableoid = %s AND %s AND %s)',
                cdr._qualified(a.relation), used.relation::oid,
                coalesce(pg_get_partition_constraintdef(used.relation), 'true'), used.predicate)
            INTO stale;
        END IF;
        IF stale THEN
            found_in := found_in || used.relation::oid;
        END IF;
    END LOOP;
    RETURN found_in;
END $$;

CREATE OR REPLACE FUNCTION cdr._is_trusted(a cdr._attachments)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    tables oid[];
    state text;
BEGIN
    IF a.source IS NULL OR NOT a.filled THEN
        RETURN a.filled;
    END IF;
    tables := cdr._with_partitions(a.relation);
    state := cdr._trigger_state(a, tables);
    IF state NOT IN ('sound', 'old') THEN
        RETURN false;
    ELSIF pg_partition_root(a.relation) IS NULL THEN
        RETURN NOT cdr._has_heirs(a.relation);
    END IF;
    RETURN state = 'old'
        OR NOT cdr._lacks_stale_row_index(a) AND cdr._stale_partitions(a, tables) = '{}';
END $$;

-- The attachment for a search to use. Here `filled` is false whenever a sketch may be missing or
-- stale, and not only until the first backfill has finished. So it is for a role that was granted the
-- originals and not the sketch columns, which its search does not name.
CREATE OR REPLACE FUNCTION cdr._current_attachment(table_name regclass, column_name text)
RETURNS cdr._attachments
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    a cdr._attachments := cdr._attachment(table_name, column_name);
BEGIN
    PERFORM cdr._check_not_replaced(a, column_name);
    a.filled := (a.source IS NULL OR has_column_privilege(table_name, a.re_number, 'SELECT')
        AND has_column_privilege(table_name, a.im::text, 'SELECT')) AND cdr._is_trusted(a);
    RETURN a;
END $$;
