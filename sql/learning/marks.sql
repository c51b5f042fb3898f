-- From the ids that a caller gives to the rows that they name.
--
-- These functions keep the caller's search_path, on which the operators of the table's key are found.

-- A JSON list of distinct ids, from a SQL array, a JSON list, or the text of either.
CREATE OR REPLACE FUNCTION cdr._id_list(what text, ids text)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    -- All examples are held in memory at once: this many of the widest vectors take 64 MB.
    most_ids CONSTANT integer := 1000;
    list jsonb;
BEGIN
    BEGIN
        list := CASE
            WHEN ids IS NULL OR ids = 'null' THEN '[]'
            WHEN ltrim(ids) ^@ '[' AND ids !~ '^[[]-?[0-9]+:' THEN ids::jsonb
            ELSE to_jsonb(ids::text[])
        END;
    EXCEPTION WHEN invalid_text_representation THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            '%s must be an array or a JSON list of ids, not %s', what, left(ids, 40));
    END;
    list := (SELECT coalesce(jsonb_agg(DISTINCT id), '[]') FROM jsonb_array_elements(list) AS id);
    IF list @> '[null]' THEN
        RAISE invalid_parameter_value USING MESSAGE = what || ' holds a NULL in place of an id';
    ELSIF jsonb_array_length(list) > most_ids THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            '%s has %s ids, but at most %s are allowed; give the latest',
            what, jsonb_array_length(list), most_ids);
    END IF;
    RETURN list;
END $$;

-- The condition that a row has one of these ids. The literals have no type, and so take the key's.
CREATE OR REPLACE FUNCTION cdr._among_sql(keys text[], ids jsonb)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN (
        SELECT coalesce('(' || array_to_string(keys, ', ') || ') IN (' || string_agg(CASE
            WHEN cardinality(keys) > 1 OR jsonb_typeof(id) = 'array' THEN cdr._row_id_sql(keys, id)
            ELSE quote_literal(id #>> '{}')
        END, ', ') || ')', 'false')
        FROM jsonb_array_elements(ids) AS id);
END $$;

-- Raises an error for the first id that names no row, which may also be no value of the key's type.
CREATE OR REPLACE FUNCTION cdr._check_ids(target cdr._target, ids jsonb)
RETURNS void
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    id jsonb;
    condition text;
    is_known boolean;
BEGIN
    FOR id IN SELECT jsonb_array_elements(ids) LOOP
        condition := cdr._among_sql(target.keys, jsonb_build_array(id));
        BEGIN
            EXECUTE format('SELECT true FROM %s WHERE %s', target.table_sql, condition) INTO is_known;
        EXCEPTION WHEN data_exception THEN
            is_known := NULL;
        END;
        IF is_known IS NULL THEN
            RAISE invalid_parameter_value USING MESSAGE = format(
                'table %s has no row with id %s', target.relation, id #>> '{}');
        END IF;
    END LOOP;
END $$;

-- The marked rows, in the order of their keys. `vectors_sql` gives an array of vectors for each, and
-- `others_sql` a JSON object.
CREATE OR REPLACE FUNCTION cdr._read_marks(
    target cdr._target, liked jsonb, disliked jsonb, vectors_sql text, others_sql text,
    OUT ids text[], OUT likes boolean[], OUT vectors vector[], OUT others jsonb[])
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET extra_float_digits = 1 AS $$
DECLARE
    keys text[] := target.keys;
    is_liked text := cdr._among_sql(keys, liked);
    is_disliked text := cdr._among_sql(keys, disliked);
    -- In ORDER BY, a bare name could mean a column of the result.
    ordering text := (SELECT string_agg('marked.' || key, ', ') FROM unnest(keys) AS key);
    marked_twice text;
BEGIN
    BEGIN
        EXECUTE format($read$
            SELECT array_agg(id), array_agg(liked), array_agg(vectors), array_agg(others),
                min(id) FILTER (WHERE liked AND disliked)
            FROM (
                SELECT (%1$s)::text, %2$s, %3$s, %4$s, %5$s FROM %6$s AS marked
                WHERE %2$s OR %3$s ORDER BY %7$s OFFSET 0
            ) AS mark (id, liked, disliked, vectors, others)$read$,
            array_to_string(keys, ', '), is_liked, is_disliked, vectors_sql, others_sql,
            target.table_sql, ordering)
        INTO ids, likes, vectors, others, marked_twice;
    EXCEPTION WHEN data_exception THEN
        PERFORM cdr._check_ids(target, liked || disliked);
        RAISE;
    END;
    IF marked_twice IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the row with id %s is both liked and disliked', marked_twice);
    END IF;
    -- Two spellings of one id also leave fewer rows than ids.
    IF coalesce(cardinality(ids), 0) < jsonb_array_length(liked || disliked) THEN
        PERFORM cdr._check_ids(target, liked || disliked);
    END IF;
END $$;
