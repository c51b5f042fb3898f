-- Putting a new index in the place of the old, and clearing away what is left over.

-- Gives the target's index its usual name, and brings its function to the table's schema.
CREATE OR REPLACE FUNCTION cdr._tidy_names(target cdr._target, index cdr._index)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    schema regnamespace := cdr._schema_of(target.relation);
    own_name text[] := parse_ident(index.function);
    stem text := cdr._free_stem(target, index.function);
    new_name text := stem || CASE WHEN (index.layout).graphs IS NULL THEN '_frame' ELSE '_layout' END;
    member record;
BEGIN
    IF own_name[2] <> new_name THEN
        EXECUTE format('ALTER FUNCTION %s() RENAME TO %I', index.function, new_name);
        FOR member IN
            SELECT oid, substring(relname FROM E'_cdr_(?:idx|box|cat|rep|[fw]\\d+)$') AS ending
            FROM pg_class WHERE oid = ANY (index.members)
        LOOP
            CONTINUE WHEN member.ending IS NULL
                OR to_regclass(format('%s.%I', schema, stem || member.ending)) IS NOT NULL;
            EXECUTE format('ALTER INDEX %s RENAME TO %I', cdr._qualified(member.oid), stem || member.ending);
        END LOOP;
    END IF;
    IF quote_ident(own_name[1]) <> schema::text THEN
        EXECUTE format('ALTER FUNCTION %I.%I() SET SCHEMA %s', own_name[1], new_name, schema);
    END IF;
END $$;

-- A bare ORDER BY on sketches names <table>_<column>_frame(). Beside an index on the originals it
-- still gets one, and then scans the sketches.
CREATE OR REPLACE FUNCTION cdr._keep_frame(target cdr._target)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    index cdr._index := (cdr._indexes_of(target))[1];
    width integer := (SELECT blocks * rows_per_block FROM cdr._matrices WHERE name = target.matrix);
BEGIN
    IF (index.layout).source = 'originals' AND width <= 1000 THEN
        index.function := regexp_replace(index.function, '_layout(?="?$)', '_frame');
        index.layout := NULL;
        index.frame := cdr._fit_frame(cdr._sample(target, 'sketches'), width);
        EXECUTE cdr._function_statement(index);
        PERFORM cdr._give_to_owner(target.relation, (index.function || '()')::regprocedure);
    END IF;
END $$;

-- After a move has given the new sketches the names of the old.
CREATE OR REPLACE FUNCTION cdr._name_index(a cdr._attachments)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
DECLARE
    target cdr._target := cdr._target_of(a.relation, a.source);
BEGIN
    PERFORM cdr._tidy_names(target, index) FROM unnest((cdr._indexes_of(target))[:1]) AS index;
    PERFORM cdr._keep_frame(target);
    PERFORM cdr._remember(a.relation);
END $$;

-- DROP TABLE and DROP INDEX leave an index's function behind, and a calibration of format 2. They
-- are removed here, by their owner's next call.
CREATE OR REPLACE FUNCTION cdr._drop_unused_frames(schema regnamespace)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    unused cdr._index;
BEGIN
    FOREACH unused IN ARRAY ARRAY(
        SELECT cdr._read_index(f.oid, NULL) FROM pg_proc f
        WHERE f.pronamespace = schema AND f.prorettype IN ('cdr.index_frame'::regtype, 'cdr.index_layout'::regtype)
            AND f.pronargs = 0 AND pg_has_role(f.proowner, 'USAGE')
            AND NOT EXISTS (
                -- A frame from cdr._keep_frame lasts as long as the layout beside it.
                SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid IN (f.oid, (
                    SELECT oid FROM pg_proc WHERE pronamespace = schema AND pronargs = 0
                        AND proname = regexp_replace(f.proname, '_frame$', '_layout')::name)))
    ) LOOP
        EXECUTE format('DROP FUNCTION IF EXISTS %s()', unused.function);
        -- Frames that were fitted to the same rows share their key.
        DELETE FROM cdr._calibrations
        WHERE index_key = (unused.layout).key AND cdr._acts_for(owner) AND index_key NOT IN (
            SELECT ((cdr._read_index(oid, NULL)).layout).key FROM pg_proc
            WHERE (unused.layout).graphs IS NULL AND prorettype = 'cdr.index_frame'::regtype AND pronargs = 0);
    END LOOP;
END $$;

-- The PostgreSQL indexes that are not part of the index with this function: those of the target's
-- other indexes, on its partitions too, and field graphs that the build decided against.
CREATE OR REPLACE FUNCTION cdr._surplus_members(target cdr._target, kept_function text)
RETURNS regclass[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN ARRAY(
        SELECT member
        FROM (SELECT target.relation UNION SELECT relid FROM pg_partition_tree(target.relation)) AS tables (relation)
        CROSS JOIN unnest(cdr._indexes_of(target, tables.relation)) AS index
        CROSS JOIN unnest(index.members) AS member
        JOIN pg_class c ON c.oid = member AND NOT c.relispartition
        WHERE index.function IS DISTINCT FROM kept_function
            OR nullif(cardinality((index.layout).graphs), 0) < cdr._graph_number(member)
        -- A list of categories of format 2 loses its tie to the function in REINDEX CONCURRENTLY.
        UNION
        SELECT list.oid::regclass FROM unnest(cdr._indexes_of(target)) AS index
        JOIN pg_class joint ON joint.oid = index.members[1]
        JOIN pg_class list ON list.relname = replace(joint.relname, '_cdr_idx', '_cdr_cat') AND list.oid <> joint.oid
        JOIN pg_index ON (indexrelid, indrelid) = (list.oid, target.relation) AND indpred IS NULL
        WHERE index.function IS DISTINCT FROM kept_function AND (index.layout).lists_categories);
END $$;

-- The target and its index that has this function.
CREATE OR REPLACE FUNCTION cdr._named_index(
    table_name regclass, name text, function text, OUT target cdr._target, OUT index cdr._index)
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    target := cdr._keyed_target(table_name, name, newest => true);
    index := (SELECT i FROM unnest(cdr._indexes_of(target)) AS i WHERE i.function = _named_index.function);
    target := cdr._as_indexed(target, index);
    index := cdr._with_facts(target, index);
END $$;

-- Leaves the target with the one index that has this function.
CREATE OR REPLACE FUNCTION cdr._adopt_index(table_name regclass, name text, function text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    kept record := cdr._named_index(table_name, name, function);
BEGIN
    IF (kept.index).complete IS NOT TRUE THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the new index was not built, so the old one stays';
    END IF;
    PERFORM cdr._drop_members(kept.target, function);
    PERFORM cdr._tidy_names(kept.target, kept.index);
    PERFORM cdr._keep_frame(kept.target);
    PERFORM cdr._remember(table_name);
END $$;

CREATE OR REPLACE FUNCTION cdr._drop_members(target cdr._target, kept_function text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    member regclass;
BEGIN
    FOREACH member IN ARRAY cdr._surplus_members(target, kept_function) LOOP
        EXECUTE format('DROP INDEX %s', cdr._qualified(member));
    END LOOP;
    PERFORM cdr._drop_unused_frames(cdr._schema_of(target.relation));
END $$;
