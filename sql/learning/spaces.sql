-- A space's values as points, and back. Two points are as far apart as the kind's d (docs/spaces.md).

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
