-- The kinds of field. Each belongs to a family, whose file in this folder has all that is particular to it:
--     the rules     listed below
--     the value     a column as the field compares it, or NULL where it counts as missing
--     the run       the value's coordinates in a point, and the SQL that computes them
--     the fit       what is measured over the table
--     the query     what a query's value says about each row
--     the examples  values as vectors, from which sql/learning learns, and back
-- This file only leads to them. Writes to an indexed table call the value and the run, so those raise no
-- error, and since indexes and sketches store their results, those must never change.

-- The rules of every kind. An entry under the name of a column's type overrides the others.
--     family, types, columns, options   what a declaration may say
--     value         the SQL for the value, which takes the columns' names
--     in_index      the same for an index, if it differs: see cdr._refuse_type
--     argument      the type of that, and `fetched` what a point function first does to it
--     as_query      a row's value as a query has it, where that is not simply the column
--     query         what a query must give, for the error
--     key, keys     the SQL for the key or the keys under which an index lists a row's labels
--     scale         the default, if that is not the spread
--     is_listed     the field has no coordinates, and an index lists its rows instead: see lists.sql
--     is_discrete   there is nothing between two values
CREATE OR REPLACE FUNCTION cdr._kinds()
RETURNS json
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (
    SELECT json_object_agg(key, value)
    FROM unnest(ARRAY[
        cdr._embedding_kinds(), cdr._number_kinds(), cdr._place_kinds(), cdr._category_kinds(), cdr._tags_kinds(),
        cdr._text_kinds()
    ]) AS family, json_each(family));

-- A field's entry, or NULL if there is no such kind.
CREATE OR REPLACE FUNCTION cdr._rules(kind text, value_type text DEFAULT NULL)
RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (cdr._kinds()::jsonb -> kind) || coalesce(cdr._kinds()::jsonb -> kind -> value_type, '{}');

CREATE OR REPLACE FUNCTION cdr._family(kind text)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cdr._kinds()::jsonb -> kind ->> 'family';

-- The SQL for a field's value in an index.
CREATE OR REPLACE FUNCTION cdr._indexed_value_sql(field cdr._field)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    rules jsonb := cdr._rules(field.kind, field.value_type);
BEGIN
    RETURN format(coalesce(rules ->> 'in_index', rules ->> 'value'), VARIADIC field.columns);
END $$;

-- Reads the field in every row that the caller can see. Only points need the codes.
CREATE OR REPLACE FUNCTION cdr._measure_field(
    table_name regclass, field cdr._field, with_codes boolean DEFAULT false)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT SET extra_float_digits = 3 AS $$
DECLARE
    fit cdr._field_fit;
BEGIN
    IF (SELECT relispopulated FROM pg_class WHERE oid = table_name) THEN
        fit := CASE cdr._family(field.kind)
            WHEN 'embedding' THEN cdr._measure_embedding(table_name, field)
            WHEN 'number' THEN cdr._measure_number(table_name, field)
            WHEN 'place' THEN cdr._measure_place(table_name, field)
            WHEN 'category' THEN cdr._measure_category(table_name, field, with_codes)
            WHEN 'tags' THEN cdr._measure_tags(table_name, field, with_codes)
            WHEN 'text' THEN cdr._measure_text(table_name, field)
        END;
    ELSE
        fit.row_count := 0;
        fit.variance := 0;
    END IF;
    fit.value_type := field.value_type;
    fit.enum_labels := field.enum_labels;
    RETURN fit;
END $$;

-- The SQL for a fitted field's run, from the SQL of its value. `unit` is the d that makes a distance of 1.
CREATE OR REPLACE FUNCTION cdr._run_sql(field cdr._field, value text, unit double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE cdr._family(field.kind)
        WHEN 'embedding' THEN cdr._embedding_run_sql(field, value, unit)
        WHEN 'number' THEN cdr._number_run_sql(field, value, unit)
        WHEN 'place' THEN cdr._place_run_sql(field, value, unit)
        WHEN 'category' THEN cdr._category_run_sql(field, value, unit)
        WHEN 'tags' THEN cdr._tags_run_sql(field, value, unit)
        WHEN 'text' THEN quote_literal('[0, 0]')
    END;
END $$;

-- What a query's value says about each row. Its `gap` is NULL if the value does not suit the kind.
CREATE OR REPLACE FUNCTION cdr._read_value(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE cdr._family(field.kind)
        WHEN 'embedding' THEN cdr._read_embedding(field, given, unit)
        WHEN 'number' THEN cdr._read_number(field, given, unit)
        WHEN 'place' THEN cdr._read_place(field, given, unit)
        WHEN 'category' THEN cdr._read_category(field, given, unit)
        WHEN 'tags' THEN cdr._read_tags(field, given, unit)
        WHEN 'text' THEN cdr._read_text(field, given)
    END;
END $$;

-- How far the mean has moved, in the units of d.
CREATE OR REPLACE FUNCTION cdr._shift_of_mean(kind text, before cdr._field_fit, today cdr._field_fit)
RETURNS double precision
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE WHEN before.row_count IS NOT NULL AND today.row_count > 0 THEN CASE cdr._family(kind)
        WHEN 'number' THEN abs(today.mean - before.mean)
        WHEN 'category' THEN cdr._shift_of_labels(before, today) / sqrt(2)
        WHEN 'tags' THEN cdr._shift_of_labels(before, today)
        WHEN 'text' THEN cdr._shift_of_words(before, today)
        ELSE cdr._shift_of_center(before, today)
    END END;
END $$;

-- Turns the examples' `spellings` into `points` that are d apart. Embeddings are such points already.
CREATE OR REPLACE FUNCTION cdr._kind_examples(examples cdr._examples, field cdr._field)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    RETURN CASE cdr._family(field.kind)
        WHEN 'number' THEN cdr._number_examples(examples, field)
        WHEN 'place' THEN cdr._place_examples(examples)
        WHEN 'category' THEN cdr._category_examples(examples, field)
        WHEN 'tags' THEN cdr._tags_examples(examples)
        WHEN 'text' THEN cdr._text_examples(examples, field)
    END;
END $$;

-- The reverse, for a point between the examples. `value` is the point in the units of d.
CREATE OR REPLACE FUNCTION cdr._kind_value(examples cdr._examples, point vector, value vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN CASE cdr._family(examples.kind)
        WHEN 'number' THEN cdr._number_at(examples, point)
        WHEN 'place' THEN cdr._place_at(examples, value)
        WHEN 'tags' THEN cdr._tags_at(examples, value)
        WHEN 'text' THEN cdr._text_at(examples, value)
        ELSE cdr._embedding_at(examples, value)
    END;
END $$;
