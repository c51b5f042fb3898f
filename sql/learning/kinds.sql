-- A space's values as points, and back. Two points are as far apart as the kind's d (docs/spaces.md).

CREATE OR REPLACE FUNCTION cdr._as_number(field cdr._field, spelled jsonb)
RETURNS double precision
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
BEGIN
    RETURN CASE
        WHEN field.kind = 'number' THEN cdr._number_value((spelled #>> '{}')::numeric)
        WHEN field.kind = 'log' THEN cdr._log_value((spelled #>> '{}')::numeric)
        WHEN field.kind = 'count' THEN cdr._log_value((spelled #>> '{}')::numeric + 1)
        WHEN field.value_type = 'timestamp with time zone' THEN cdr._time_value((spelled #>> '{}')::timestamptz)
        ELSE cdr._time_value(cdr._time_in_utc(spelled #>> '{}'))
    END;
END $$;

-- Numbers are measured from the first, in float64, so that large ones keep their differences. Under a
-- bound, each counts by how far it lies outside.
CREATE OR REPLACE FUNCTION cdr._number_examples(examples cdr._examples, field cdr._field)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    given jsonb := examples.spellings[1];
    is_bound boolean := jsonb_typeof(given) = 'object';
    least_allowed double precision := cdr._as_number(field, given -> 'at_least');
    most_allowed double precision := cdr._as_number(field, given -> 'at_most');
    number double precision;
    vectors vector[];
BEGIN
    examples.is_fixed := is_bound;
    examples.number_unit := examples.scale;
    FOR place IN 1 .. cardinality(examples.spellings) LOOP
        number := CASE WHEN place = 1 AND is_bound THEN coalesce(least_allowed, most_allowed)
            ELSE cdr._as_number(field, examples.spellings[place]) END;
        IF is_bound THEN
            number := number - least(greatest(number, least_allowed), most_allowed);
        END IF;
        examples.number_origin := coalesce(examples.number_origin, number);
        vectors[place] := CASE WHEN number IS NOT NULL
            THEN ARRAY[cdr._within((number - examples.number_origin) / examples.scale, 1e12)]::vector END;
    END LOOP;
    examples.cap := examples.cap / examples.scale;
    examples.scale := 1;
    RETURN cdr._with_points(examples, vectors, NULL);
END $$;

-- Each label that the examples have gets a coordinate. A category is a set of one label, at a length
-- that puts two different ones 1 apart.
CREATE OR REPLACE FUNCTION cdr._label_examples(examples cdr._examples, field cdr._field)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- Enough for any category. Of tags, the rarest are left out.
    most_labels CONSTANT integer := 4000;
    sets jsonb[] := examples.spellings;
    names text[];
    own text[];
    label text;
    coordinates double precision[];
    vectors vector[];
BEGIN
    IF field.kind = 'category' THEN
        sets[1] := CASE WHEN sets[1] IS NOT NULL THEN to_jsonb(cdr._query_label(field, sets[1])) END;
        sets := ARRAY(
            SELECT jsonb_build_array(CASE WHEN field.value_type = 'character' THEN rtrim(text) ELSE text END)
            FROM unnest(sets) AS value, LATERAL (SELECT value #>> '{}') AS spelled (text));
    END IF;
    SELECT array_agg(name), array_agg(spelled) INTO names, examples.labels FROM (
        SELECT member #>> '{}' COLLATE "C", (array_agg(member))[1]
        FROM unnest(sets) AS value, jsonb_array_elements(value) AS member WHERE member <> 'null'
        GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT most_labels) AS commonest (name, spelled);
    FOR place IN 1 .. cardinality(sets) LOOP
        own := ARRAY(SELECT DISTINCT name FROM jsonb_array_elements_text(sets[place]) AS name WHERE name IS NOT NULL);
        vectors[place] := NULL;
        CONTINUE WHEN own = '{}';
        coordinates := array_fill(0, ARRAY[cardinality(names)]);
        FOREACH label IN ARRAY own LOOP
            CONTINUE WHEN label <> ALL (names);
            coordinates[array_position(names, label)] :=
                1 / sqrt(CASE field.kind WHEN 'category' THEN 2 ELSE cardinality(own) END);
        END LOOP;
        vectors[place] := coordinates;
    END LOOP;
    RETURN cdr._with_points(examples, vectors, NULL);
END $$;

CREATE OR REPLACE FUNCTION cdr._place_examples(examples cdr._examples)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    earth_radius CONSTANT double precision := 6371;
BEGIN
    examples.scale := examples.scale / earth_radius;
    examples.cap := examples.cap / earth_radius;
    RETURN cdr._with_points(examples, ARRAY(
        SELECT CASE WHEN place IS NOT NULL
            THEN ARRAY[cosd(lat) * cosd(lon), cosd(lat) * sind(lon), sind(lat)]::vector END
        FROM unnest(examples.spellings) AS place,
            cdr._number_value((place ->> 0)::numeric) AS lat, cdr._number_value((place ->> 1)::numeric) AS lon),
        NULL);
END $$;

-- One field's examples. An embedding's come from column `slot` of the marks' vectors.
CREATE OR REPLACE FUNCTION cdr._field_examples(
    space cdr._space, field cdr._field, given jsonb, ids text[], vectors vector[], slot integer, others jsonb[])
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    examples cdr._examples;
BEGIN
    IF NOT field.fitted THEN
        field.fit := cdr._measure_field(space.home, field);
    END IF;
    examples.name := field.name;
    examples.kind := field.kind;
    examples.scale := cdr._field_scale(field);
    examples.spellings := given || ARRAY(SELECT nullif(mark -> field.name, 'null') FROM unnest(others) AS mark);
    CASE
        WHEN field.kind IN ('l2', 'cosine') THEN
            RETURN cdr._with_points(examples, array_prepend(
                CASE WHEN given IS NOT NULL THEN cdr._query_embedding(field, given) END,
                ARRAY(SELECT unnest(vectors[:][slot:slot]))), ids);
        WHEN field.kind IN ('number', 'log', 'count', 'time') THEN
            RETURN cdr._number_examples(examples, field);
        WHEN field.kind IN ('category', 'tags') THEN
            RETURN cdr._label_examples(examples, field);
        WHEN field.kind = 'geo' THEN
            RETURN cdr._place_examples(examples);
    END CASE;
END $$;

CREATE OR REPLACE FUNCTION cdr._examples_in_space(
    table_name regclass, name text, liked jsonb, disliked jsonb, query jsonb,
    OUT ids text[], OUT likes boolean[], OUT fields cdr._examples[])
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    space cdr._space := cdr._usable_space(table_name, name);
    -- Embeddings are read as vectors, which is far quicker than through JSON.
    embeddings text[];
    the_rest cdr._space := space;
    field cdr._field;
    slots integer[];
    marks record;
BEGIN
    IF jsonb_strip_nulls(query) NOT IN ('{}', 'null') THEN
        PERFORM cdr.space_query(table_name, name, query);  -- for its checks
    END IF;
    the_rest.fields := '{}';
    FOREACH field IN ARRAY space.fields LOOP
        IF field.kind IN ('l2', 'cosine') THEN
            embeddings := embeddings || cdr._usable_value_sql(
                field, CASE WHEN field.fitted THEN cardinality((field.fit).center::real[]) END);
        ELSE
            the_rest.fields := the_rest.fields || field;
        END IF;
        slots := slots || cardinality(embeddings);
    END LOOP;
    marks := cdr._read_marks(
        table_name, liked, disliked,
        coalesce('ARRAY[' || array_to_string(embeddings, ', ') || ']', 'cdr._embedding_value(NULL::real[])'),
        coalesce(cdr._row_as_query_sql(the_rest), 'NULL::jsonb'));
    ids := marks.ids;
    likes := true || marks.likes;
    FOR place IN 1 .. cardinality(space.fields) LOOP
        field := space.fields[place];
        fields := fields || cdr._field_examples(
            space, field, nullif(query -> field.name, 'null'), ids, marks.vectors, slots[place], marks.others);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION cdr._to_digits(x double precision, digits integer)
RETURNS numeric
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN trim_scale(CASE WHEN x = 0 THEN 0 ELSE round(x::numeric, digits - 1 - floor(log(abs(x)))::integer) END);

-- A number stays within the examples' range, so that no push leads to a price below 0.
CREATE OR REPLACE FUNCTION cdr._number_at(field cdr._examples, point vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET timezone = 'UTC' AS $$
DECLARE
    step double precision := (
        SELECT least(greatest((point::real[])[1], min(example)), max(example)) * field.unit * field.number_unit
        FROM unnest(field.points) AS own, unnest(own::real[]) AS example);
    number double precision := field.number_origin + step;
BEGIN
    RETURN CASE field.kind
        WHEN 'number' THEN to_jsonb(trim_scale(field.number_origin::numeric + cdr._to_digits(step, 6)))
        WHEN 'log' THEN to_jsonb(cdr._to_digits(exp(cdr._within(number, 700)), 9))
        WHEN 'count' THEN to_jsonb(cdr._to_digits(greatest(exp(least(number, 700)) - 1, 0), 9))
        ELSE to_jsonb(to_timestamp(round((number * 86400)::numeric, 3)))
    END;
END $$;

-- The set of tags that is nearest to a vector: its heaviest labels, for as long as they raise the cosine.
CREATE OR REPLACE FUNCTION cdr._tags_at(field cdr._examples, value vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN (
        SELECT jsonb_agg(label) OVER heaviest
        FROM unnest(field.labels, value::real[]) WITH ORDINALITY AS tag (label, height, place)
        WINDOW heaviest AS (ORDER BY height DESC, place)
        ORDER BY sum(height) OVER heaviest / sqrt(count(*) OVER heaviest) DESC, place LIMIT 1);
END $$;

-- A point as the value that a query gives for its field, or as a vector column's query.
CREATE OR REPLACE FUNCTION cdr._value_at(field cdr._examples, point vector)
RETURNS jsonb
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- An example's own value is given back as it came.
    spelled jsonb := field.spellings[array_position(field.points, point)];
    value vector := cdr._vector_at(field, point);
    xyz double precision[];
BEGIN
    IF spelled IS NOT NULL THEN
        RETURN spelled;
    ELSIF field.number_origin IS NOT NULL THEN
        RETURN cdr._number_at(field, point);
    ELSIF field.kind = 'tags' THEN
        RETURN cdr._tags_at(field, value);
    ELSIF field.kind IN ('cosine', 'geo') AND vector_norm(value) = 0 THEN
        value := field.origin;  -- opposite examples have no mean direction
    END IF;
    IF field.kind = 'geo' THEN
        xyz := value::real[];
        RETURN jsonb_build_array(
            round(atan2d(xyz[3], sqrt(xyz[1] ^ 2 + xyz[2] ^ 2))::numeric, 6), round(atan2d(xyz[2], xyz[1])::numeric, 6));
    END IF;
    RETURN value::text::jsonb;
END $$;
