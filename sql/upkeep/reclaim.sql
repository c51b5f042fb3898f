-- Taking a table's functions from a former owner. That role may have rewritten them, so each is written anew.

CREATE OR REPLACE FUNCTION cdr._rewrite_function(function regprocedure, attributes text, body text)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s(%s) RETURNS %s LANGUAGE plpgsql IMMUTABLE %s AS %L', function::regproc,
        pg_get_function_identity_arguments(function), pg_get_function_result(function), attributes, body);
END $$;

-- The body of a point function, from the fit that names it. Nothing reads the points of an earlier fit.
CREATE OR REPLACE FUNCTION cdr._point_body_of(function_name name)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    fields cdr._field[] := (
        SELECT (cdr._find_space(relation, name)).fields FROM cdr._space_fits
            WHERE point_function = function_name LIMIT 1);
BEGIN
    FOR place IN 1 .. coalesce(cardinality(fields), 0) LOOP
        fields[place].fitted := (fields[place].fit).row_count IS NOT NULL;
    END LOOP;
    RETURN cdr._point_body(fields);
END $$;

CREATE OR REPLACE FUNCTION cdr._reclaim_function(table_name regclass, function regprocedure)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    function_name name := (SELECT proname FROM pg_proc WHERE oid = function);
    -- Any role can make its own table call another's function, and must not come to own it that way.
    other_table regclass := (
        SELECT min(other.oid) FROM pg_class other, pg_class own
        WHERE own.oid = table_name AND other.relowner <> own.relowner
            AND other.oid <> ALL (cdr._with_descendants(table_name)) AND other.oid IN (
                SELECT relation FROM cdr._generated_functions f WHERE f.function = _reclaim_function.function
                UNION ALL SELECT relation FROM cdr._space_fits WHERE point_function = function_name));
    sketches cdr._attachments := (
        SELECT a FROM cdr._attachments a
        JOIN cdr._stale_row_indexes s ON (s.relation, s.column_name) = (a.relation, a.re)
        WHERE s.predicate_function = function LIMIT 1);
BEGIN
    IF other_table IS NOT NULL THEN
        RAISE dependent_objects_still_exist USING MESSAGE = format(
            'function %s also serves table %s, which has another owner; drop the index of table %s with '
            'cdr.drop_index, and build it again', function::regproc, other_table, table_name);
    END IF;
    EXECUTE format('ALTER FUNCTION %s OWNER TO CURRENT_USER', function);
    IF function_name ^@ 'cdr_point_' THEN
        PERFORM cdr._rewrite_function(function, 'PARALLEL SAFE COST 500', cdr._point_body_of(function_name));
    ELSIF sketches.tag IS NOT NULL THEN
        PERFORM cdr._rewrite_function(function, 'COST 5000 SET search_path FROM CURRENT', cdr._stale_code(sketches));
    ELSIF pg_get_function_result(function) !~ 'index_' OR cdr._constant_of(function) IS NULL THEN
        RAISE data_corrupted USING MESSAGE = format(
            'function %s was rewritten; run DROP FUNCTION %s CASCADE, and build the index again', function, function);
    ELSE
        EXECUTE cdr._function_statement(cdr._read_index(function, NULL));
    END IF;
    PERFORM cdr._give_to_owner(table_name, function);
END $$;

CREATE OR REPLACE FUNCTION cdr.reclaim(table_name regclass)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    strays regprocedure[] := ARRAY(SELECT DISTINCT function FROM cdr._strays(table_name) WHERE function IS NOT NULL);
    stray regprocedure;
    a cdr._attachments;
BEGIN
    IF NOT cdr._owns_table(table_name)
        OR EXISTS (SELECT FROM pg_proc WHERE oid = ANY (strays) AND NOT pg_has_role(proowner, 'USAGE'))
    THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied to reclaim the functions of table %s: that takes the rights of both its owner and theirs',
            table_name);
    END IF;
    PERFORM cdr._prepare_citus(table_name);
    FOREACH stray IN ARRAY ARRAY(
        SELECT oid FROM pg_proc WHERE oid = ANY (strays) AND prorettype <> 'trigger'::regtype) LOOP
        PERFORM cdr._reclaim_function(table_name, stray);
    END LOOP;
    -- A trigger's function copies the point function, so it comes last.
    FOREACH a IN ARRAY ARRAY(
        SELECT t FROM cdr._attachments t
        WHERE t.relation = ANY (cdr._with_partitions(table_name)) AND EXISTS (
            SELECT FROM pg_trigger
            WHERE tgrelid = t.relation AND tgparentid = 0 AND cdr._is_trigger_of(tgname, t.tag, '')
                AND tgfoid = ANY (strays))
    ) LOOP
        PERFORM cdr._lock_table(a.relation), cdr._rewrite_triggers(a);
    END LOOP;
    PERFORM cdr._stamp_fits(cdr._find_space(relation, name)) FROM cdr._space_anchors WHERE relation = table_name;
    PERFORM cdr._remember(table_name);
END $$;
COMMENT ON FUNCTION cdr.reclaim IS
    'After a change of owner, writes the functions beside a table anew for its owner, and records its definitions.';
