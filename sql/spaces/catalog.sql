-- Where a space is kept.
--
-- Its definition is part of its table: an index that holds no rows, called its anchor,
--     CREATE INDEX ON homes (cdr._space_anchor('<name and fields>', num_nulls(photo, price))) WHERE false
-- so PostgreSQL itself carries it through renames, new partitions, dumps and DROP TABLE. An index is
-- the one such object that tables, materialised views and Citus all accept.
--
-- What was measured of its fields, their fits, is a row of cdr._space_fits_stored, because the
-- catalogs are open to every role. A row without an anchor tells of a dropped column.

CREATE OR REPLACE FUNCTION cdr._space_anchor(definition json, columns integer)
RETURNS integer
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN 0;
END $$;

-- A definition holds no quotation mark, so it is all that stands between the first two.
CREATE OR REPLACE FUNCTION cdr._read_anchor(
    expression pg_node_tree, relation oid, OUT definition text, OUT columns text[])
LANGUAGE plpgsql STABLE PARALLEL SAFE SET standard_conforming_strings = on AS $$
DECLARE
    spelled text := pg_catalog.pg_get_expr(expression, relation);
BEGIN
    definition := split_part(spelled, '''', 2);
    spelled := substr(spelled, strpos(spelled, '''') + length(definition));
    columns := ARRAY(
        SELECT (parse_ident(word[1]))[1]
        FROM regexp_matches(substr(spelled, strpos(spelled, '(')), '"(?:[^"]|"")+"|[^ ,()"]+', 'g') AS word);
END $$;

CREATE OR REPLACE VIEW cdr._space_anchors AS
SELECT
    i.indrelid::regclass AS relation,
    anchor.definition::json ->> 'name' AS name,
    i.indexrelid::regclass AS anchor,
    anchor.definition,
    anchor.columns,
    c.relispartition AS inherited
FROM (
    SELECT indrelid, indexrelid, indexprs FROM pg_index
    WHERE indisvalid AND indpred IS NOT NULL AND EXISTS (
        SELECT FROM pg_depend
        WHERE (classid, objid) = ('pg_class'::regclass, indexrelid)
            AND (refclassid, refobjid) = ('pg_proc'::regclass, 'cdr._space_anchor'::regproc))
) AS i
JOIN pg_class c ON c.oid = i.indexrelid
CROSS JOIN cdr._read_anchor(i.indexprs, i.indrelid) AS anchor;
GRANT SELECT ON cdr._space_anchors TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr._may_read_space(table_name regclass, name text)
RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF has_table_privilege(table_name, 'SELECT') THEN
        RETURN true;
    END IF;
    RETURN coalesce((
        SELECT bool_and(has_column_privilege(table_name, column_name, 'SELECT'))
        FROM cdr._space_anchors a, unnest(a.columns) AS column_name
        WHERE a.relation = table_name AND a.name = _may_read_space.name), false);
END $$;

-- `fits` is NULL for a role that may not read all of the space's columns.
CREATE OR REPLACE VIEW cdr._space_fits AS
SELECT
    relation, name, definition, point_function, point_owner,
    CASE WHEN cdr._may_read_space(relation, name) THEN fits END AS fits
FROM cdr._space_fits_stored
WHERE EXISTS (SELECT FROM pg_class WHERE oid = relation);
GRANT SELECT ON cdr._space_fits TO PUBLIC;

CREATE OR REPLACE FUNCTION cdr._owns_table(table_name regclass)
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_class WHERE oid = table_name AND pg_has_role(relowner, 'USAGE'));

-- The only way to write a fit.
CREATE OR REPLACE VIEW cdr._own_space_fits WITH (security_barrier, check_option = local) AS
SELECT * FROM cdr._space_fits_stored WHERE cdr._owns_table(relation);
GRANT SELECT, INSERT, UPDATE, DELETE ON cdr._own_space_fits TO PUBLIC;

-- DROP TABLE leaves a fit behind, which no role owns any more.
CREATE OR REPLACE FUNCTION cdr._forget_dropped_tables()
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM cdr._space_fits_stored WHERE (relation, name) IN (
        SELECT relation, name FROM cdr._space_fits_stored
        WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relation)
        FOR UPDATE SKIP LOCKED);
END $$;

-- A field, with what the catalogs say of its column. A domain counts as the type beneath it.
CREATE OR REPLACE FUNCTION cdr._describe_field(
    table_name regclass, name text, kind text, given_scale double precision, column_name text)
RETURNS cdr._field
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    field cdr._field;
    column_type record;
BEGIN
    SELECT t.oid, t.typtype, t.typbasetype, greatest(a.atttypmod, t.typtypmod) AS modifier INTO column_type
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
    WHERE a.attrelid = table_name AND a.attname = column_name::name AND a.attnum > 0;
    WHILE column_type.typtype = 'd' LOOP
        SELECT t.oid, t.typtype, t.typbasetype, greatest(column_type.modifier, t.typtypmod) AS modifier
        INTO column_type FROM pg_type t WHERE t.oid = column_type.typbasetype;
    END LOOP;

    field.name := name;
    field.kind := kind;
    field.given_scale := given_scale;
    field.column_name := column_name;
    field.value_type := btrim(format_type(column_type.oid, NULL), '"');
    IF column_type.typtype = 'e' THEN
        field.value_type := 'enum';
        field.enum_labels := ARRAY(
            SELECT enumlabel FROM pg_enum WHERE enumtypid = column_type.oid ORDER BY enumsortorder);
    ELSIF field.value_type IN ('vector', 'halfvec') THEN
        field.declared_dims := nullif(column_type.modifier, -1);
    END IF;
    field.value_sql := cdr._value_sql(kind, field.value_type, column_name);
    RETURN field;
END $$;

-- A fit lapses when its column's type or width changes, or a label of its enum is renamed.
CREATE OR REPLACE FUNCTION cdr._fit_holds(field cdr._field)
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    fit cdr._field_fit := field.fit;
BEGIN
    IF fit.value_type IS DISTINCT FROM field.value_type THEN
        RETURN false;
    ELSIF field.value_type = 'enum' THEN
        RETURN fit.enum_labels = ARRAY(
            SELECT label FROM unnest(field.enum_labels) AS label WHERE label = ANY (fit.enum_labels));
    END IF;
    RETURN field.declared_dims IS NULL OR field.declared_dims = vector_dims(fit.center);
END $$;

-- The workers of a Citus cluster have no fits.
CREATE OR REPLACE FUNCTION cdr._has_fits()
RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN to_regclass('cdr._space_fits') IS NOT NULL;

-- A space with its fields and their fits, or a row of NULLs.
CREATE OR REPLACE FUNCTION cdr._find_space(table_name regclass, name text)
RETURNS cdr._space
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    anchor record;
    point_name name;
    point_owner name;
    declarations jsonb;
    declared jsonb;
    fits cdr._field_fit[];
    field cdr._field;
    fields cdr._field[];
    space cdr._space;
BEGIN
    SELECT * INTO anchor FROM cdr._space_anchors a
    WHERE a.relation = table_name AND a.name = _find_space.name;
    IF NOT FOUND THEN
        RETURN space;
    END IF;
    space := ROW(table_name, name, table_name, anchor.anchor, anchor.definition, NULL, NULL, NULL);
    IF anchor.inherited THEN
        space.home := (SELECT indrelid FROM pg_index WHERE indexrelid = pg_partition_root(anchor.anchor));
    END IF;
    space.readable := cdr._may_read_space(space.home, name);
    IF cdr._has_fits() THEN
        SELECT f.fits, f.point_function, f.point_owner INTO fits, point_name, point_owner
        FROM cdr._space_fits f
        WHERE (f.relation, f.name, f.definition) = (space.home, space.name, space.definition);
    END IF;

    declarations := space.definition::jsonb -> 'fields';
    FOR place IN 1 .. cardinality(anchor.columns) LOOP
        declared := declarations -> (place - 1);
        field := cdr._describe_field(
            table_name, declared ->> 0, declared ->> 1, (declared ->> 2)::double precision,
            anchor.columns[place]);
        field.fit := fits[place];
        field.fitted := cdr._fit_holds(field);
        fields[place] := field;
    END LOOP;
    space.fields := fields;

    -- The function is sought in every schema, since schemas are renamed and tables move. Any role
    -- can make a function of the same name, so its owner must be one that the table trusts.
    IF point_name IS NOT NULL THEN
        SELECT format('%s.%I', p.pronamespace::regnamespace, p.proname) INTO space.point_function
        FROM pg_proc p, pg_class c
        WHERE p.proname = point_name AND c.oid = space.home
            AND (pg_get_userbyid(p.proowner) = point_owner
                OR pg_has_role(p.proowner, c.relowner, 'USAGE'));
    END IF;
    RETURN space;
END $$;

-- Spaces that lost their anchor, which PostgreSQL drops along with any of its columns.
CREATE OR REPLACE FUNCTION cdr._lost_spaces()
RETURNS TABLE (table_name regclass, name text, problem text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
        SELECT f.relation, f.name, format(
            'space "%s" of table %s is gone, because one of its columns, or the empty index that '
            'declared it, was dropped; its fields were: %s', f.name, f.relation,
            (SELECT string_agg(format('%s (%s)', field ->> 0, field ->> 1), ', ')
             FROM json_array_elements(f.definition::json -> 'fields') AS field))
        FROM cdr._space_fits f
        WHERE NOT EXISTS (SELECT FROM cdr._space_anchors a WHERE (a.relation, a.name) = (f.relation, f.name));
END $$;

CREATE OR REPLACE FUNCTION cdr._check_field_type(table_name regclass, field cdr._field)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF field.value_type IS NULL THEN
        RAISE undefined_object USING MESSAGE = format(
            'column "%s" of table %s does not exist', field.column_name, table_name);
    ELSIF field.value_sql IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'column "%s" of table %s has type %s, but a field of kind %s needs one of: %s',
            field.column_name, table_name, field.value_type, field.kind,
            array_to_string(cdr._types_of_kind(field.kind), ', '));
    END IF;
END $$;

-- A space that exists, and that the caller can use.
CREATE OR REPLACE FUNCTION cdr._usable_space(table_name regclass, name text, needs_fits boolean DEFAULT true)
RETURNS cdr._space
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space := cdr._find_space(table_name, name);
    field cdr._field;
BEGIN
    IF NOT cdr._has_fits() AND (needs_fits OR space.name IS NULL) THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'space "%s" can be queried only on the Citus coordinator; prepare the query in a '
            'statement of its own there, and pass on its result', name);
    ELSIF space.name IS NULL THEN
        RAISE undefined_object USING MESSAGE = coalesce(
            (SELECT problem FROM cdr._lost_spaces() lost
             WHERE (lost.table_name, lost.name) = (_usable_space.table_name, _usable_space.name)),
            format('table %s has no space "%s"; see cdr.create_space', table_name, name));
    ELSIF needs_fits AND NOT space.readable THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'permission denied for space "%s": it needs SELECT on all its columns of table %s',
            name, space.home);
    END IF;
    FOREACH field IN ARRAY space.fields LOOP
        IF field.value_sql IS NULL THEN
            PERFORM cdr._check_field_type(table_name, field);
        END IF;
    END LOOP;
    RETURN space;
END $$;

CREATE OR REPLACE FUNCTION cdr._space_columns(table_name regclass, name text)
RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (
        SELECT ARRAY(SELECT c FROM unnest(a.columns) WITH ORDINALITY AS u (c, n) GROUP BY c ORDER BY min(n))
        FROM cdr._space_anchors a WHERE a.relation = table_name AND a.name = _space_columns.name LIMIT 1);
END $$;
