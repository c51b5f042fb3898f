-- Reading the fields that a user declares, and writing them back.

-- What is wrong with a field's options, or NULL.
CREATE OR REPLACE FUNCTION cdr._problem_with_options(options jsonb)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    rules jsonb := cdr._rules(options ->> 'kind');
    own text[] := ARRAY(SELECT jsonb_array_elements_text(rules -> 'options'));
    known text[] := ARRAY['kind', 'scale', 'cap', CASE WHEN rules ? 'columns' THEN 'columns' ELSE 'column' END] || own;
    option text := (SELECT min(key) FROM jsonb_object_keys(options - known) AS key);
BEGIN
    IF rules IS NULL THEN
        RETURN format(
            'has the kind %s, but the kinds are %s', coalesce(options -> 'kind', 'null'),
            (SELECT string_agg(kind, ', ') FROM json_object_keys(cdr._kinds()) AS kind));
    ELSIF option IS NOT NULL THEN
        RETURN format('has the option "%s", but its options are %s', option, array_to_string(known, ', '));
    ELSIF rules ? 'columns' AND (CASE WHEN jsonb_typeof(options -> 'columns') = 'array'
        THEN jsonb_array_length(options -> 'columns') = jsonb_array_length(rules -> 'columns') END) IS NOT TRUE
    THEN
        RETURN format('must name its columns, as in "columns": %s', rules -> 'columns');
    ELSIF options #> '{columns, 0}' = options #> '{columns, 1}' THEN
        RETURN format('names the column %s twice', options #> '{columns, 0}');
    END IF;
    FOREACH option IN ARRAY '{scale, cap}'::text[] LOOP
        IF jsonb_typeof(options -> option) <> 'number' THEN
            RETURN format('has the %s %s, but a %1$s must be a number', option, options -> option);
        ELSIF (options -> option)::numeric NOT BETWEEN 1e-50 AND 1e50 THEN
            RETURN format('has the %s %s, but a %1$s must be from 1e-50 to 1e50', option, options -> option);
        END IF;
    END LOOP;
    FOREACH option IN ARRAY own LOOP
        IF jsonb_typeof(options -> option) <> 'string' OR options ->> option = '' THEN
            RETURN format('has %s as its "%s", but that must be a name', options -> option, option);
        END IF;
    END LOOP;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION cdr._declared_field(table_name regclass, name text, declared jsonb)
RETURNS cdr._field
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    options jsonb := CASE
        WHEN jsonb_typeof(declared) = 'object' THEN jsonb_strip_nulls(declared)
        ELSE jsonb_build_object('kind', declared)
    END;
    problem text := cdr._problem_with_options(options);
    field cdr._field;
BEGIN
    PERFORM cdr._check_name('field', name);
    IF problem IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format('field "%s" %s', name, problem);
    END IF;
    field.name := name;
    field.kind := options ->> 'kind';
    field.given_scale := options -> 'scale';
    field.cap := options -> 'cap';
    field.columns := ARRAY(SELECT jsonb_array_elements_text(
        coalesce(options -> 'columns', jsonb_build_array(coalesce(options ->> 'column', name)))));
    PERFORM cdr._check_name('column', column_name) FROM unnest(field.columns) AS column_name;
    field := cdr._describe_field(table_name, field);
    PERFORM cdr._check_field_type(table_name, field);
    field.options := nullif(options - '{kind, scale, cap, column, columns, of}'::text[], '{}');
    field.of_column := options ->> 'of';
    IF field.of_column IS NOT NULL AND NOT cdr._has_column(table_name, field.of_column) THEN
        RAISE undefined_object USING MESSAGE = format(
            'field "%s" is of the column "%s", which table %s does not have', name, field.of_column, table_name);
    END IF;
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
        SELECT json_object_agg(name, (
            SELECT json_strip_nulls(json_object_agg(key, value)) FROM (
                SELECT * FROM json_each(json_build_object(
                    'kind', kind, 'column', CASE WHEN cardinality(columns) = 1 THEN column_name END,
                    'columns', CASE WHEN cardinality(columns) > 1 THEN columns END, 'scale', given_scale, 'cap', cap,
                    'of', of_column))
                UNION ALL SELECT * FROM json_each(options::json)) AS declared))
        FROM unnest(fields));
END $$;

-- What an anchor holds beside the columns: JSON, with its quotation marks escaped. It names no column, since
-- those can be renamed.
CREATE OR REPLACE FUNCTION cdr._anchor_definition(name text, fields cdr._field[])
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    definition text := json_build_object('name', name, 'fields', (
        SELECT json_agg(CASE
            WHEN options IS NOT NULL OR of_column IS NOT NULL
                THEN json_build_array(field.name, kind, given_scale, cap, options, of_column IS NOT NULL)
            WHEN cap IS NULL THEN json_build_array(field.name, kind, given_scale)
            ELSE json_build_array(field.name, kind, given_scale, cap)
        END) FROM unnest(fields) AS field));
BEGIN
    RETURN replace(definition, '''', chr(92) || 'u0027');
END $$;

-- The fields that an anchor declares. Each takes as many of its columns as its kind reads, and one
-- more if it is `of` a column.
CREATE OR REPLACE FUNCTION cdr._anchored_fields(definition text, columns text[])
RETURNS cdr._field[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
    declared jsonb := definition::jsonb -> 'fields';
    field cdr._field;
    fields cdr._field[];
BEGIN
    FOR place IN 0 .. jsonb_array_length(declared) - 1 LOOP
        field.name := declared -> place ->> 0;
        field.kind := declared -> place ->> 1;
        field.given_scale := declared -> place ->> 2;
        field.cap := declared -> place ->> 3;
        field.columns := columns[:coalesce(jsonb_array_length(cdr._rules(field.kind) -> 'columns'), 1)];
        field.options := declared -> place ->> 4;
        field.of_column := CASE WHEN declared -> place -> 5 = 'true' THEN columns[cardinality(field.columns) + 1] END;
        columns := columns[cardinality(field.columns) + num_nonnulls(field.of_column) + 1:];
        fields := fields || field;
    END LOOP;
    RETURN fields;
END $$;

CREATE OR REPLACE FUNCTION cdr._create_anchor(space cdr._space)
RETURNS void
LANGUAGE plpgsql VOLATILE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    columns text[] := ARRAY(
        SELECT quote_ident(unnest(array_remove(field.columns || field.of_column, NULL)))
        FROM unnest(space.fields) AS field);
BEGIN
    -- They are the arguments of one function.
    PERFORM cdr._check_range('the number of columns that the fields read', cardinality(columns), 1, 100);
    EXECUTE format(
        'CREATE INDEX %I ON %s (cdr._space_anchor(%L, num_nulls(%s))) WHERE false',
        'cdr_space_' || right(gen_random_uuid()::text, 12), cdr._qualified(space.home), space.definition,
        array_to_string(columns, ', '));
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
                f.name, CASE WHEN f.fitted THEN cdr._field_scale(f) ELSE coalesce(f.given_scale, f.cap) END),
            json_object_agg(f.name, CASE WHEN f.fitted THEN sqrt(2 * (f.fit).variance) END)
        INTO fitted, scales, spreads
        FROM unnest(space.fields) AS f;
    END IF;
END $$;
