-- Reading a space: its fields, their columns and their fits.

-- A field, with what the catalogs say of its columns. A domain counts as the type beneath it. Of two
-- columns, `column_name` and `value_type` tell of the first, unless the second does not suit the kind.
CREATE OR REPLACE FUNCTION cdr._describe_field(table_name regclass, field cdr._field)
RETURNS cdr._field
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    column_type record;
BEGIN
    field.value_sql := NULL;
    FOR place IN REVERSE cardinality(field.columns) .. 1 LOOP
        field.column_name := field.columns[place];
        SELECT t.oid, t.typtype, t.typbasetype, greatest(a.atttypmod, t.typtypmod) AS modifier INTO column_type
        FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
        WHERE a.attrelid = table_name AND a.attname = field.column_name::name AND a.attnum > 0;
        WHILE column_type.typtype = 'd' LOOP
            SELECT t.oid, t.typtype, t.typbasetype, greatest(column_type.modifier, t.typtypmod) AS modifier
            INTO column_type FROM pg_type t WHERE t.oid = column_type.typbasetype;
        END LOOP;

        field.value_type := replace(format_type(column_type.oid, NULL), '"', '');
        IF column_type.typtype = 'e' THEN
            field.value_type := 'enum';
            field.enum_labels := ARRAY(
                SELECT enumlabel FROM pg_enum WHERE enumtypid = column_type.oid ORDER BY enumsortorder);
        ELSIF field.value_type IN ('vector', 'halfvec') THEN
            field.declared_dims := nullif(column_type.modifier, -1);
        END IF;
        IF (cdr._rules(field.kind) -> 'types' ? field.value_type) IS NOT TRUE THEN
            RETURN field;
        END IF;
    END LOOP;
    field.value_sql := format(cdr._rules(field.kind, field.value_type) ->> 'value', VARIADIC field.columns);
    RETURN field;
END $$;

CREATE OR REPLACE FUNCTION cdr._keeps_labels(fitted text[], present text[])
RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN fitted = ARRAY(SELECT label FROM unnest(present) AS label WHERE label = ANY (fitted));
END $$;

-- A fit lapses when its column's type or width changes, or a label of its enum is renamed.
CREATE OR REPLACE FUNCTION cdr._fit_holds(field cdr._field)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN (field.fit).value_type IS DISTINCT FROM field.value_type THEN false
    WHEN field.value_type = 'enum' THEN cdr._keeps_labels((field.fit).enum_labels, field.enum_labels)
    ELSE field.declared_dims IS NULL OR field.declared_dims = vector_dims((field.fit).center)
END;

-- A space with its fields and their fits, or a row of NULLs.
CREATE OR REPLACE FUNCTION cdr._find_space(table_name regclass, name text)
RETURNS cdr._space
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    anchor record;
    point_name name;
    point_owner name;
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
        space.home := coalesce(
            (SELECT indrelid FROM pg_index WHERE indexrelid = pg_partition_root(anchor.anchor)),
            pg_partition_root(table_name));
    END IF;
    space.readable := cdr._may_read_space(space.home, name);
    IF cdr._has_fits() THEN
        SELECT f.fits, f.point_function, f.point_owner INTO fits, point_name, point_owner
        FROM cdr._space_fits f
        WHERE (f.relation, f.name, f.definition) = (space.home, space.name, space.definition);
    END IF;

    fields := cdr._anchored_fields(space.definition, anchor.columns);
    FOR place IN 1 .. cardinality(fields) LOOP
        field := cdr._describe_field(table_name, fields[place]);
        field.fit := fits[place];
        field.fitted := cdr._fit_holds(field);
        fields[place] := field;
    END LOOP;
    space.fields := fields;

    -- The function is sought in every schema, since schemas are renamed and tables move. Any role
    -- can make a function of the same name, so its owner must be one that the table trusts. A former
    -- owner's function serves only while an index or a sketch rests on it.
    IF point_name IS NOT NULL THEN
        SELECT format('%s.%I', p.pronamespace::regnamespace, p.proname) INTO space.point_function
        FROM pg_proc p, pg_class c
        WHERE p.proname = point_name AND c.oid = space.home
            AND (pg_has_role(p.proowner, c.relowner, 'USAGE') OR pg_get_userbyid(p.proowner) = point_owner
                AND p.oid IN (SELECT function FROM cdr._generated_functions WHERE relation = space.home));
    END IF;
    RETURN space;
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
            (SELECT string_agg(type, ', ') FROM jsonb_array_elements_text(cdr._rules(field.kind) -> 'types') AS type));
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
