-- What runs when a sketch trigger fires. Nothing here relies on the writer's snapshot, which may
-- be older than the attachment.

-- The present names of the columns that an attachment's trigger `a` lists: source, re and im.
-- `trigger_name` is that trigger's name or its twin's.
CREATE OR REPLACE FUNCTION cdr._listed_columns(table_name regclass, trigger_name name, tag name)
RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    listing name := replace(trigger_name, tag || '_b', tag || '_a');
    identifier constant text := '(?:"[^"]*")+|[^", ]+';
    definition text;
BEGIN
    -- pg_get_triggerdef and pg_get_object_address read the newest catalog, as this query may not.
    SELECT pg_get_triggerdef(oid) INTO definition
    FROM pg_trigger WHERE tgrelid = table_name AND tgname = listing;
    IF definition IS NULL AND cdr._snapshot_may_be_old() THEN
        definition := pg_get_triggerdef((pg_get_object_address(
            'trigger',
            (pg_identify_object_as_address('pg_class'::regclass, table_name, 0)).object_names || listing::text,
            '{}')).objid);
    END IF;
    IF definition IS NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format(
            'trigger "%s" of table %s was dropped or renamed; run cdr.attach again', listing, table_name);
    END IF;
    RETURN ARRAY(
        SELECT (parse_ident(listed[1]))[1]
        FROM regexp_matches(
            substring(definition FROM format(' UPDATE OF ((?:(?:%1$s), )+(?:%1$s)) ON ', identifier)),
            identifier, 'g') AS listed);
END $$;

-- The same, for a row that is being written without the promise of cdr._table_if_unchanged.
CREATE OR REPLACE FUNCTION cdr._trigger_columns(table_name regclass, trigger_name name, tag name)
RETURNS text[]
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE AS $$
BEGIN
    PERFORM cdr._record_doubt(table_name, tag);
    RETURN cdr._listed_columns(table_name, trigger_name, tag);
END $$;

-- The table that a generated trigger function serves, if its columns still have these names and no
-- trigger fires after it.
-- It is declared IMMUTABLE so that it runs when the function's plan is made, and not for each row.
-- That is safe because a plan that holds a regclass is made anew whenever its table is altered.
CREATE OR REPLACE FUNCTION cdr._table_if_unchanged(function_name name, tag name, columns text[])
RETURNS regclass
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    user_of record;
BEGIN
    SELECT t.oid, t.tgrelid, t.tgname INTO user_of
    FROM pg_proc f
    JOIN pg_depend d ON (d.refclassid, d.refobjid) = ('pg_proc'::regclass, f.oid)
    JOIN pg_trigger t ON (d.classid, d.objid) = ('pg_trigger'::regclass, t.oid)
    WHERE f.proname = function_name AND t.tgparentid = 0 AND cdr._is_trigger_of(t.tgname, tag, 'a')
    LIMIT 1;
    -- An old snapshot may show no such trigger, or one that has been dropped since.
    IF NOT FOUND OR pg_get_triggerdef(user_of.oid) IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN CASE WHEN cdr._listed_columns(user_of.tgrelid, user_of.tgname, tag) = columns
        AND NOT cdr._is_overtaken(cdr._with_partitions(user_of.tgrelid)) THEN user_of.tgrelid END;
END $$;

-- An old snapshot may lack the matrix, or show an earlier one of the same name.
CREATE OR REPLACE FUNCTION cdr._tagged_matrix(matrix text, tag text)
RETURNS cdr._matrices
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    m cdr._matrices;
BEGIN
    IF NOT cdr._snapshot_may_be_old() THEN
        RETURN cdr._matrix(matrix);
    END IF;
    BEGIN
        m := cdr._matrix(matrix);
    EXCEPTION WHEN undefined_object THEN
    END;
    IF m.key IS DISTINCT FROM substr(tag, 5, 16) THEN
        RAISE serialization_failure USING MESSAGE = format(
            'matrix "%s" was created after this snapshot was taken; retry the transaction', matrix);
    END IF;
    RETURN m;
END $$;

-- A row with a sketch in the last two of these columns.
CREATE OR REPLACE FUNCTION cdr._with_sketch(new_row anyelement, columns text[], re vector, im vector)
RETURNS anyelement
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN jsonb_populate_record(new_row, jsonb_build_object(
        columns[cardinality(columns) - 1], re::text, columns[cardinality(columns)], im::text));
END $$;

-- A slower trigger function that suits any column, since it looks everything up. Triggers of
-- format 1 call it, and so do those of a table whose owner may not create functions beside it.
CREATE OR REPLACE FUNCTION cdr._keep_current()
RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    columns text[] := cdr._trigger_columns(TG_RELID, TG_NAME, TG_ARGV[1]);
    sketch cdr.sketch_pair;
BEGIN
    EXECUTE format('SELECT * FROM cdr._sketch($1, ($2).%I)', columns[1])
    INTO sketch USING cdr._tagged_matrix(TG_ARGV[0], TG_ARGV[1]), NEW;
    RETURN cdr._with_sketch(NEW, columns, sketch.re, sketch.im);
END $$;
