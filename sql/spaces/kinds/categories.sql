-- The kind category. Its value is a label, and labels are compared byte by byte, whatever their collation.

CREATE OR REPLACE FUNCTION cdr._category_kinds()
RETURNS json
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN $kinds${
    "category": {
        "family": "category",
        "types": [
            "text", "character varying", "character", "enum", "boolean", "smallint", "integer", "bigint", "uuid"],
        "argument": "text", "value": "(%I::pg_catalog.text COLLATE pg_catalog.\"C\")",
        "query": "one value of type %s", "key": "cdr._label_key(%s, %s)", "is_discrete": true,
        "enum": {"value": "cdr._enum_value(%I)"}}
}$kinds$::json;

-- An enum's label can be renamed, so PostgreSQL does not call this cast immutable. A fit records
-- the labels, and stops counting as one when any of them changes.
CREATE OR REPLACE FUNCTION cdr._enum_value(x anyelement)
RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 5 AS $$
BEGIN
    RETURN x::text;
END $$;

-- A category's value marks a few coordinates, chosen by its hash, so a new value needs no entry
-- anywhere. A code is not negative and its squared length is 1/2, so two codes are at most 1 apart,
-- and exactly 1 apart when they share no coordinate.
CREATE OR REPLACE FUNCTION cdr._category_code(label text, width integer, seed integer, marks integer)
RETURNS double precision[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    digits bigint := hashtextextended(label COLLATE "C", seed) & 9223372036854775807;
    code double precision[] := array_fill(0::double precision, ARRAY[width]);
    place integer;
BEGIN
    FOR mark IN 1 .. marks LOOP
        place := digits % width;
        WHILE code[place + 1] > 0 LOOP
            place := (place + 1) % width;
        END LOOP;
        code[place + 1] := sqrt(0.5::double precision / marks);
        digits := digits / width;
    END LOOP;
    RETURN code;
END $$;

-- `gain` is 1 / scale, repeated. Codes are not centred, since they are small already.
CREATE OR REPLACE FUNCTION cdr._category_run(
    label text, seed integer, marks integer, gain vector, missing vector)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
    (cdr._category_code(label, vector_dims(gain), seed, marks)::vector * gain) || '[0]'::vector, missing);

-- A smaller gain keeps the point's distance below the true one.
CREATE OR REPLACE FUNCTION cdr._code_gain(fit cdr._field_fit, unit double precision)
RETURNS vector
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN array_fill(cdr._coordinate(1, unit), ARRAY[vector_dims(fit.center)])::vector;

CREATE OR REPLACE FUNCTION cdr._category_run_sql(field cdr._field, value text, unit double precision)
RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN format(
        'cdr._category_run(%s, %s, %s, %L, %L)', value, (field.fit).code_seed, (field.fit).code_marks,
        cdr._code_gain(field.fit, unit), cdr._missing_code(field.fit, unit, 0.5));
END $$;

-- Chooses a category's codes, given its commonest values. Where some seed gives each value a
-- coordinate of its own, points are exactly as far apart as rows. Otherwise each value marks several
-- coordinates, so that two values rarely have the same code.
CREATE OR REPLACE FUNCTION cdr._with_codes(fit cdr._field_fit, labels text[])
RETURNS cdr._field_fit
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- With the coordinate for a missing value, a category takes 32.
    width integer := CASE WHEN fit.value_type = 'boolean' THEN 2 ELSE 31 END;
    -- For 20 values, one seed in 1,800 will do; beyond that they soon become too rare to find.
    most_apart CONSTANT integer := 20;
    seeds_tried CONSTANT integer := 10000;
    known text[] := CASE WHEN fit.value_type = 'boolean' THEN '{true, false}' ELSE labels END;
    unlisted double precision := greatest(0, 1 - (SELECT sum(share) FROM unnest(fit.frequencies) AS share));
BEGIN
    IF cardinality(known) <= most_apart THEN
        SELECT seed INTO fit.code_seed FROM generate_series(1, seeds_tried) AS seed
        WHERE cardinality(known) = (
            SELECT count(DISTINCT (hashtextextended(label COLLATE "C", seed) & 9223372036854775807) % width)
            FROM unnest(known) AS label)
        LIMIT 1;
    END IF;
    -- Three marks give 4,495 codes, and five give 169,911.
    fit.code_marks := CASE
        WHEN fit.code_seed IS NOT NULL THEN 1
        WHEN fit.distinct_values <= 500 THEN 3
        ELSE 5
    END;
    fit.code_seed := coalesce(fit.code_seed, 0);
    -- Values too rare to be listed are taken to mark all coordinates evenly.
    fit.center := ARRAY(
        SELECT sum(share * height) + unlisted * sqrt(fit.code_marks / 2.0) / width
        FROM unnest(labels, fit.frequencies) AS listed (label, share),
            unnest(cdr._category_code(label, width, fit.code_seed, fit.code_marks))
                WITH ORDINALITY AS code (height, place)
        GROUP BY place ORDER BY place);
    RETURN fit;
END $$;

CREATE OR REPLACE FUNCTION cdr._measure_category(
    table_name regclass, field cdr._field, with_codes boolean)
RETURNS cdr._field_fit
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    labels text[];
    fit cdr._field_fit;
BEGIN
    EXECUTE format($measure$
        WITH counted AS (
            SELECT value, count(*)::double precision AS times FROM %s WHERE value IS NOT NULL GROUP BY value
        ), totals AS (
            SELECT sum(times) AS total, sum(times * times) AS squares, count(*) AS kinds FROM counted
        ), listed AS (
            SELECT array_agg(value) AS labels, array_agg(times / total) AS shares
            FROM (SELECT * FROM counted ORDER BY times DESC, value COLLATE "C" LIMIT %s) AS commonest, totals
        )
        SELECT coalesce(total, 0), coalesce((1 - squares / (total * total)) / 2, 0), kinds, labels, shares
        FROM totals, listed
        $measure$, cdr._values_of(table_name, field.value_sql), cdr._most_labels())
    INTO fit.row_count, fit.variance, fit.distinct_values, labels, fit.frequencies;
    fit.value_type := field.value_type;
    fit.label_keys := ARRAY(SELECT cdr._label_key(label, 0) FROM unnest(labels) AS label);
    RETURN CASE WHEN with_codes AND labels IS NOT NULL THEN cdr._with_codes(fit, labels) ELSE fit END;
END $$;

-- Whether an index holds an enum's rows under the label that they have now. It may not for a label that
-- came after the fit, nor for one whose place such a label has taken: either may have been renamed.
CREATE OR REPLACE FUNCTION cdr._is_fitted_label(field cdr._field, label text)
RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
    (field.enum_labels)[array_position((field.fit).enum_labels, label)] = ANY ((field.fit).enum_labels), false);

-- A query's value, spelled as the column's type spells it.
CREATE OR REPLACE FUNCTION cdr._query_label(field cdr._field, given jsonb)
RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE
    WHEN jsonb_typeof(given) IN ('array', 'object') THEN NULL
    WHEN field.value_type = 'boolean' THEN (given #>> '{}')::boolean::text
    WHEN field.value_type = 'uuid' THEN (given #>> '{}')::uuid::text
    WHEN field.value_type = 'character' THEN rtrim(given #>> '{}')
    WHEN field.value_type IN ('smallint', 'integer', 'bigint') THEN trim_scale((given #>> '{}')::numeric)::text
    ELSE given #>> '{}'
END;

CREATE OR REPLACE FUNCTION cdr._read_category(field cdr._field, given jsonb, unit double precision)
RETURNS cdr._field_query
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE
    -- A graph would not lead to so few rows, and scoring them all takes no longer than a walk.
    most_rare_rows CONSTANT integer := 1000;
    -- A value this common, with a coordinate of its own, has a part of the graph to itself.
    largest_rare_share CONSTANT double precision := 0.02;
    fit cdr._field_fit := field.fit;
    label text := cdr._query_label(field, given);
    share double precision := cdr._frequency(fit, label);
    asked cdr._field_query;
BEGIN
    IF label IS NULL THEN
        RETURN asked;
    END IF;
    asked.gap := format('pg_catalog.textne(%s, %L)::pg_catalog.int4', field.value_sql, label);
    asked.mean_square := 1 - share;
    IF NOT field.fitted THEN
        RETURN asked;
    END IF;
    asked.run := cdr._category_run(label, fit.code_seed, fit.code_marks, cdr._code_gain(fit, unit), NULL);
    IF field.value_type = 'enum' AND NOT cdr._is_fitted_label(field, label) THEN
        asked.rare_rows := format('pg_catalog.texteq(%s, %L)', field.value_sql, label);
    ELSIF share * fit.row_count <= most_rare_rows AND (share <= largest_rare_share OR fit.code_marks > 1) THEN
        asked.rare_labels := ARRAY[label];
    END IF;
    RETURN asked;
END $$;

-- At this height, two labels are 1 apart.
CREATE OR REPLACE FUNCTION cdr._category_examples(examples cdr._examples, field cdr._field)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RETURN cdr._label_examples(examples, ARRAY(
        SELECT CASE WHEN label IS NOT NULL THEN jsonb_build_object(label, sqrt(0.5)) END
        FROM unnest(examples.spellings) AS given, cdr._query_label(field, given) AS label));
END $$;
