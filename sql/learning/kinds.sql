-- A space's values as points, and back. Two points are as far apart as the kind's d (docs/spaces.md).

-- Numbers are measured from the first, in float64, so that large ones keep their differences. Under a
-- bound, each counts by how far it lies outside.
CREATE OR REPLACE FUNCTION cdr._number_examples(examples cdr._examples, field cdr._field)
RETURNS cdr._examples
LANGUAGE plpgsql STABLE PARALLEL UNSAFE SET search_path FROM CURRENT AS $$
DECLARE
    given jsonb := examples.spellings[1];
    is_bound boolean := jsonb_typeof(given) = 'object';
    least_allowed double precision := cdr._query_number(field, given -> 'at_least');
    most_allowed double precision := cdr._query_number(field, given -> 'at_most');
    number double precision;
    vectors vector[];
BEGIN
    examples.is_fixed := is_bound;
    examples.number_unit := examples.scale;
    FOR place IN 1 .. cardinality(examples.spellings) LOOP
        number := CASE WHEN place = 1 AND is_bound THEN coalesce(least_allowed, most_allowed)
            ELSE cdr._query_number(field, examples.spellings[place]) END;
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
    spelled jsonb;
    sets jsonb[];
    own text[];
    label text;
    coordinates double precision[];
    vectors vector[];
BEGIN
    FOREACH spelled IN ARRAY examples.spellings LOOP
        sets := sets || to_jsonb(CASE
            WHEN field.kind = 'category' THEN array_remove(ARRAY[cdr._query_label(field, spelled)], NULL)
            WHEN jsonb_typeof(spelled) = 'array' THEN cdr._tags_value(spelled)
            ELSE cdr._tags_value(jsonb_build_array(spelled))
        END);
    END LOOP;
    examples.labels := ARRAY(
        SELECT member COLLATE "C" FROM unnest(sets) AS members, jsonb_array_elements_text(members) AS member
        GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT most_labels);
    FOR place IN 1 .. cardinality(sets) LOOP
        own := ARRAY(SELECT jsonb_array_elements_text(sets[place]));
        vectors[place] := NULL;
        CONTINUE WHEN own = '{}';
        coordinates := array_fill(0, ARRAY[cardinality(examples.labels)]);
        FOREACH label IN ARRAY own LOOP
            CONTINUE WHEN label <> ALL (examples.labels);
            coordinates[array_position(examples.labels, label)] :=
                1 / sqrt(CASE field.kind WHEN 'category' THEN 2 ELSE cardinality(own) END);
        END LOOP;
        vectors[place] := coordinates;
    END LOOP;
    RETURN cdr._with_points(examples, vectors, NULL);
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
    IF given IS NOT NULL THEN
        PERFORM cdr._checked_value(field, given, cdr._point_unit(field, cdr._field_scale(field)));
    END IF;
    examples.name := field.name;
    examples.kind := field.kind;
    examples.scale := cdr._field_scale(field);
    examples.cap := field.cap;
    examples.spellings := given || ARRAY(SELECT nullif(unnest(others) -> field.name, 'null'));
    CASE cdr._family(field.kind)
        WHEN 'number' THEN
            RETURN cdr._number_examples(examples, field);
        WHEN 'category', 'tags' THEN
            RETURN cdr._label_examples(examples, field);
        WHEN 'embedding' THEN
            vectors := array_prepend(cdr._query_embedding(field, given), ARRAY(SELECT unnest(vectors[:][slot:slot])));
        WHEN 'place' THEN
            vectors := ARRAY(
                SELECT cdr._place_value(
                    cdr._number_value((place ->> 0)::numeric), cdr._number_value((place ->> 1)::numeric))::vector
                FROM unnest(examples.spellings) AS place);
    END CASE;
    RETURN cdr._with_points(examples, vectors, ids);
END $$;

CREATE OR REPLACE FUNCTION cdr._examples_in_space(
    target cdr._target, liked jsonb, disliked jsonb, query jsonb,
    OUT ids text[], OUT likes boolean[], OUT fields cdr._examples[])
LANGUAGE plpgsql STABLE PARALLEL UNSAFE AS $$
DECLARE
    space cdr._space := cdr._usable_space(target.relation, target.name);
    -- Embeddings are read as vectors, which is far quicker than through JSON.
    embeddings text[];
    the_rest cdr._space := space;
    field cdr._field;
    slots integer[];
    marks record;
BEGIN
    PERFORM cdr._check_field_names(
        space.name, ARRAY(SELECT name FROM unnest(space.fields)), 'the query', query);
    the_rest.fields := '{}';
    FOREACH field IN ARRAY space.fields LOOP
        IF cdr._family(field.kind) = 'embedding' THEN
            embeddings := embeddings || cdr._usable_value_sql(
                field, CASE WHEN field.fitted THEN cardinality((field.fit).center::real[]) END);
        ELSE
            the_rest.fields := the_rest.fields || field;
        END IF;
        slots := slots || cardinality(embeddings);
    END LOOP;
    marks := cdr._read_marks(
        target, liked, disliked,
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
