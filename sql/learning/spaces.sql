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
    IF cdr._family(field.kind) = 'embedding' THEN
        examples.points := array_prepend(
            cdr._query_embedding(field, given), ARRAY(SELECT unnest(vectors[:][slot:slot])));
    ELSE
        examples := cdr._kind_examples(examples, field);
    END IF;
    RETURN cdr._with_points(examples, examples.points, ids);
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
BEGIN
    -- An example's own value is given back as it came.
    RETURN coalesce(
        field.spellings[array_position(field.points, point)],
            cdr._kind_value(field, point, cdr._vector_at(field, point)));
END $$;
