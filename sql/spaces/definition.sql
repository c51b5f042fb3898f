-- Reading the fields that a user declares, and writing them back.

CREATE OR REPLACE FUNCTION cdr._declared_field(table_name regclass, name text, declared jsonb)
RETURNS cdr._field
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    options jsonb := CASE
        WHEN jsonb_typeof(declared) = 'object' THEN jsonb_strip_nulls(declared)
        ELSE jsonb_build_object('kind', declared)
    END;
    unknown text := (
        SELECT min(key) FROM jsonb_object_keys(options - '{kind, scale, column}'::text[]) AS key);
    problem text;
    field cdr._field;
BEGIN
    PERFORM cdr._check_name('field', name), cdr._check_name('column', coalesce(options ->> 'column', name));
    problem := CASE
        WHEN unknown IS NOT NULL
            THEN format('has the option "%s", but the options are kind, scale and column', unknown)
        WHEN cdr._types_of_kind(options ->> 'kind') IS NULL THEN format(
            'has the kind %s, but the kinds are l2, cosine, number, log, time and category',
            coalesce(options -> 'kind', 'null'))
        WHEN jsonb_typeof(options -> 'scale') <> 'number'
            THEN format('has the scale %s, but a scale must be a number', options -> 'scale')
        WHEN (options -> 'scale')::numeric NOT BETWEEN 1e-50 AND 1e50
            THEN format('has the scale %s, but a scale must be from 1e-50 to 1e50', options -> 'scale')
    END;
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format('field "%s" %s', name, problem);
    END IF;
    field := cdr._describe_field(
        table_name, name, options ->> 'kind', (options -> 'scale')::double precision,
        coalesce(options ->> 'column', name));
    PERFORM cdr._check_field_type(table_name, field);
    RETURN field;
END $$;

CREATE OR REPLACE FUNCTION cdr._declared_fields(table_name regclass, declared json)
RETURNS cdr._field[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Each field is an argument of the point function, and PostgreSQL allows no more.
    most_fields CONSTANT integer := 100;
    repeated text;
BEGIN
    IF json_typeof(declared) IS DISTINCT FROM 'object' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'fields must map names to kinds, as in {"photo": "cosine", "price": "log"}';
    END IF;
    PERFORM cdr._check_range('the number of fields', count(*), 1, most_fields)
    FROM json_object_keys(declared);
    SELECT name INTO repeated FROM json_object_keys(declared) AS name GROUP BY name HAVING count(*) > 1;
    IF FOUND THEN
        RAISE invalid_parameter_value USING MESSAGE = format('field "%s" is named twice', repeated);
    END IF;
    RETURN ARRAY(SELECT cdr._declared_field(table_name, key, value::jsonb) FROM json_each(declared));
END $$;

-- The fields as cdr.create_space takes them, with the names that their columns have now.
CREATE OR REPLACE FUNCTION cdr._declaration_json(fields cdr._field[])
RETURNS json
LANGUAGE plpgsql STABLE PARALLEL SAFE SET extra_float_digits = 3 AS $$
BEGIN
    RETURN (
        SELECT json_object_agg(name, json_strip_nulls(
            json_build_object('kind', kind, 'column', column_name, 'scale', given_scale)))
        FROM unnest(fields));
END $$;

-- What an anchor holds beside the columns: JSON, with its quotation marks escaped.
CREATE OR REPLACE FUNCTION cdr._anchor_definition(name text, fields cdr._field[])
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    definition text := json_build_object('name', name, 'fields', (
        SELECT json_agg(json_build_array(field.name, kind, given_scale)) FROM unnest(fields) AS field));
BEGIN
    RETURN replace(definition, '''', chr(92) || 'u0027');
END $$;

CREATE OR REPLACE FUNCTION cdr._create_anchor(space cdr._space)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'CREATE INDEX %I ON %s (cdr._space_anchor(%L, num_nulls(%s))) WHERE false',
        'cdr_space_' || right(gen_random_uuid()::text, 12), cdr._qualified(space.home), space.definition,
        (SELECT string_agg(quote_ident(column_name), ', ') FROM unnest(space.fields)));
EXCEPTION WHEN program_limit_exceeded THEN
    RAISE program_limit_exceeded USING MESSAGE = format(
        'the definition of space "%s" is too long for PostgreSQL''s catalog; '
        'use fewer fields, or shorter names for them', space.name);
END $$;

-- A row of cdr.spaces. Citus would find a circle of dependencies if the view itself did this.
CREATE OR REPLACE FUNCTION cdr._space_summary(
    table_name regclass, name text, OUT fields json, OUT fitted boolean, OUT scales json, OUT spreads json)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    space cdr._space := cdr._find_space(table_name, name);
BEGIN
    fields := cdr._declaration_json(space.fields);
    IF space.readable THEN
        SELECT
            bool_and(f.fitted),
            json_object_agg(
                f.name, CASE WHEN f.fitted THEN cdr._field_scale(f) ELSE f.given_scale END),
            json_object_agg(f.name, CASE WHEN f.fitted THEN sqrt(2 * (f.fit).variance) END)
        INTO fitted, scales, spreads
        FROM unnest(space.fields) AS f;
    END IF;
END $$;
