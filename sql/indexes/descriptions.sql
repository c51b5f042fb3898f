-- A target is described once, and its description is stored for searches to read.
--
-- That is only a cache. A search checks that it still fits the catalogs. If not, as after a restore,
-- it describes the target afresh, writes nothing, and is only slower. The table's owner writes the
-- cache and other roles read it, so it holds names and numbers, and never SQL.

-- An index, with the rest of what a search needs to know of it.
CREATE OR REPLACE FUNCTION cdr._with_facts(target cdr._target, index cdr._index)
RETURNS cdr._index
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    IF (index.layout).source <> 'sketches' THEN
        index.pool_sizes := ((index.layout).graphs[1]).pool_sizes;
        index.pool_masses := ((index.layout).graphs[1]).pool_spreads;
    ELSIF target.is_space THEN
        index.pool_sizes := (target.shape).field_sizes;
        index.pool_masses := array_fill(1, ARRAY[cardinality(index.pool_sizes)]);
    ELSE
        index.pool_sizes := cdr._cut_pools(cdr._runs_of(target.shape), 16);
        index.pool_masses := index.pool_sizes;
    END IF;
    index.calibrations := cdr._read_calibrations(index.members[1], (index.layout).key);
    index.kinds := (SELECT array_agg(kind) FROM unnest(index.calibrations));
    RETURN index;
END $$;

CREATE OR REPLACE FUNCTION cdr._described_afresh(
    table_name regclass, name text, OUT target cdr._target, OUT indexes cdr._index[])
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    index cdr._index;
BEGIN
    target := cdr._target_of(table_name, name);
    indexes := '{}';
    IF EXISTS (SELECT FROM pg_catalog.pg_index WHERE indrelid = table_name AND indexprs IS NOT NULL) THEN
        FOREACH index IN ARRAY cdr._indexes_of(target) LOOP
            indexes := indexes || cdr._with_facts(target, index);
        END LOOP;
        IF NOT target.any_width THEN
            target.shape := cdr._with_index_fields(target.shape, indexes[1]);
        END IF;
    END IF;
    IF cardinality(indexes) = 0 THEN
        target.shape := cdr._with_recorded_fields(target);
    END IF;
END $$;

-- Whether a transaction is no older than the oldest that is still open. A far greater id has wrapped around.
CREATE OR REPLACE FUNCTION cdr._is_recent(transaction xid)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    RETURN age(transaction) BETWEEN -1000000 AND age(pg_snapshot_xmin(pg_current_snapshot())::xid);
END $$;

-- `stamp` changes with anything that a description of these columns rests on. An index gets a new
-- oid whenever it is built again, as it is when its column changes type.
-- `is_unsettled` says that PostgreSQL will not yet use an index that was built over freshly updated
-- rows, because a transaction from before the build is still open.
CREATE OR REPLACE FUNCTION cdr._table_state(table_name oid, name name, columns smallint[])
RETURNS TABLE (stamp text, rows double precision, is_unsettled boolean)
LANGUAGE sql STABLE PARALLEL UNSAFE
BEGIN ATOMIC
    SELECT
        concat(relchecks, relhassubclass, indexes.stamp, ' ', (
            SELECT bit_xor(hashtextextended(concat_ws(' ', attname, atttypid, atttypmod, attnotnull), attnum))
            FROM pg_attribute WHERE attrelid = table_name AND (attnum = ANY (columns) OR attname = name))),
        cdr._estimated_rows(oid, relpages, reltuples, relhassubclass), indexes.is_unsettled
    FROM pg_class, (
        SELECT bit_xor(hashoidextended(indexrelid, indisvalid::integer)) AS stamp,
            bool_or(indcheckxmin AND indexprs IS NOT NULL AND cdr._is_recent(xmin)) AS is_unsettled
        FROM pg_index WHERE indrelid = table_name AND (indexprs IS NOT NULL OR indisunique)
    ) AS indexes
    WHERE oid = table_name;
END;

CREATE OR REPLACE FUNCTION cdr._is_unsettled(table_name regclass)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    RETURN (SELECT is_unsettled IS TRUE FROM cdr._table_state(table_name, '', '{}'));
END $$;

-- The target and its indexes, for a search. Those that it can use come first.
CREATE OR REPLACE FUNCTION cdr._described(
    table_name regclass, name text, OUT target cdr._target, OUT indexes cdr._index[], OUT is_stored boolean)
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    known record;
BEGIN
    -- The workers of a Citus cluster have no descriptions.
    IF to_regclass('cdr._descriptions') IS NOT NULL THEN
        SELECT d.target, d.indexes, state.rows INTO known
        FROM cdr._descriptions d, cdr._table_state(table_name, _described.name::name, d.columns) AS state
        WHERE d.relation = table_name AND d.name = _described.name AND d.stamp = state.stamp
            AND state.is_unsettled IS NOT TRUE;
        is_stored := FOUND AND (
            to_regclass('pg_catalog.pg_dist_partition') IS NULL
                OR (known.target).distributed = cdr._is_distributed(table_name));
    END IF;
    IF is_stored THEN
        target := known.target;
        target.relation := table_name;
        target.rows := CASE WHEN target.is_one_heap THEN known.rows END;
        target := cdr._with_sql(target);
        indexes := known.indexes;
        RETURN;
    END IF;

    known := cdr._described_afresh(table_name, name);
    target := known.target;
    indexes := known.indexes;
    IF cardinality(indexes) > 0 AND cdr._is_unsettled(table_name) THEN
        FOR number IN 1 .. cardinality(indexes) LOOP
            indexes[number].problem := 'the index is newer than a transaction that is still open';
        END LOOP;
    END IF;
END $$;

-- The only way to write a description.
CREATE OR REPLACE VIEW cdr._own_descriptions WITH (security_barrier, check_option = local) AS
SELECT * FROM cdr._descriptions
WHERE EXISTS (SELECT FROM pg_class WHERE oid = relation AND pg_has_role(relowner, 'USAGE'));
GRANT SELECT, INSERT, UPDATE, DELETE ON cdr._own_descriptions TO PUBLIC;

-- DROP TABLE and a restore leave descriptions behind, which no role owns.
CREATE OR REPLACE FUNCTION cdr._forget_lost_descriptions()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM cdr._descriptions WHERE (relation, name) IN (
        SELECT relation, name FROM cdr._descriptions
        WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relation)
        FOR UPDATE SKIP LOCKED);
END $$;

-- Stores the descriptions of a table's indexed, sketched and composed targets, if the caller owns
-- the table. Whatever changes one of them calls this, because the change may have outdated all.
CREATE OR REPLACE FUNCTION cdr._remember(table_name regclass)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    name text;
    fresh record;
    target cdr._target;
    indexes cdr._index[];
    columns smallint[];
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = table_name AND pg_has_role(relowner, 'USAGE')) THEN
        RETURN;
    END IF;
    PERFORM pg_advisory_xact_lock(hashtextextended('cdr_pg descriptions ' || table_name::oid, 0));
    PERFORM cdr._record_definitions(table_name), cdr._forget_lost_descriptions();
    DELETE FROM cdr._own_descriptions WHERE relation = table_name;
    FOR name IN
        SELECT i.column_name FROM cdr.indexes i WHERE i.table_name = _remember.table_name
        UNION SELECT a.column_name FROM cdr.attachments a WHERE a.table_name = _remember.table_name
        UNION SELECT s.name FROM cdr._space_anchors s WHERE s.relation = table_name
    LOOP
        BEGIN
            fresh := cdr._described_afresh(table_name, name);
        EXCEPTION WHEN undefined_object OR invalid_parameter_value OR object_not_in_prerequisite_state THEN
            CONTINUE;  -- a search will say what is wrong
        END;
        target := fresh.target;
        indexes := fresh.indexes;
        columns := ARRAY(
            SELECT attnum FROM pg_attribute WHERE attrelid = table_name AND attname = ANY (
                target.key_names || cdr._space_columns(table_name, name) || ARRAY[target.re, target.im]::text[]));
        target := jsonb_populate_record(target, '{"relation": null, "table_sql": null, "vector_schema": null,
            "keys": null, "original": null, "point": null, "present": null,
                "row_as_query": null, "category_keys": null}');
        FOR number IN 1 .. cardinality(indexes) LOOP
            indexes[number].members := NULL;
        END LOOP;
        INSERT INTO cdr._own_descriptions
        SELECT table_name, name, columns, stamp, target, indexes FROM cdr._table_state(table_name, name::name, columns);
    END LOOP;
END $$;
